"""One model's data and error structure, ready to be fitted under any penalty."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.model import ErrorModel, Sites
from stvcm.correlation.solvers.choice import Plan
from stvcm.engine.errors.fitting import fit_errors, refit_errors
from stvcm.engine.errors.gls import ErrorState, Regression
from stvcm.engine.errors.serial import fit_serial
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.generalized.laplace import laplace_solution, search_laplace
from stvcm.engine.generalized.passes import working_products
from stvcm.engine.generalized.shape import fit_shape
from stvcm.engine.generalized.warm_start import warm_start
from stvcm.engine.large.columns import is_large
from stvcm.engine.newton import TOLERANCE
from stvcm.engine.penalty import Penalty
from stvcm.engine.search import starting_variances
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.families import Family
from stvcm.families.density import DensityFamily
from stvcm.families.extended import ExtendedFamily
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows, Sample

_OVERWHELMING = 200.0  # a likelihood ratio statistic that needs only three digits


def linear_products(rows: Rows) -> CrossProducts:
    return rows.products(rows.weights, rows.y - rows.offset)


def first_products(sample: Sample, family: Family) -> CrossProducts:
    """The cross-products that a fit starts from: for a linear model, all that it needs."""
    return sample.total(
        linear_products if family.linear else partial(working_products, family, False)
    )


@dataclass(frozen=True, eq=False)
class Problem:
    sample: Sample | None  # not needed for a linear model with independent errors
    family: Family
    products: CrossProducts
    errors: ErrorModel | AR1 | None = None
    restricted: bool = True
    varying: np.ndarray | None = None  # which coefficients belong to smooths of a covariate
    frozen: bool = False  # whether a refit with errors keeps the sites of the fit that is near

    @one_thread_pool()
    def solve(
        self,
        penalty: Penalty,
        near: Solution | None = None,
        zero: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
        on_step: Callable[[], object] | None = None,
    ) -> Solution:
        """Fit, starting from `near` if given, with the components in `zero` held at zero."""
        start = None if near is None else near.variances
        if start is not None and zero is not None:
            start = np.where(zero, 0, start)

        if isinstance(self.errors, ErrorModel):
            return self._with_errors(self.regression(penalty, zero, on_step), near, tolerance)
        options: dict[str, Any] = {
            "restricted": self.restricted,
            "tolerance": tolerance,
            "on_step": on_step,
        }
        if self.errors is not None:
            options |= {"products": self.products, "near": near, "zero": zero}
            return fit_serial(self.rows, self.errors, penalty, **options)
        if self.family.linear:
            screen = zero is not None  # the other variances may have far to go
            return fit_reml(
                self.products, penalty, start=start, held=zero, screen=screen, **options
            )

        first = near or self._first(penalty, on_step)
        family = first.family if self.family.estimate_shape else self.family
        problem = replace(self, family=family)
        attempt = partial(problem._by_laplace, penalty, start, zero, tolerance, on_step)
        if family.concave:
            return attempt(first)
        # The likelihood can have several modes, and the approximation fails where two meet. Then
        # start again from a constant mean, with smooths that are stiffer each time.
        found = None
        for stiffness in (None, 1.0, 1e-2, 0.0):
            if stiffness is not None:
                first = problem._from_constant(penalty, stiffness, zero)
            with suppress(np.linalg.LinAlgError):
                found = attempt(first) if stiffness is None else attempt(first, first.variances)
                if found.converged:
                    break
        return found or attempt(first)

    @property
    def rows(self) -> Rows:
        assert isinstance(self.sample, Rows)
        return self.sample

    def regression(
        self,
        penalty: Penalty,
        zero: np.ndarray | None = None,
        on_step: Callable[[], object] | None = None,
    ) -> Regression:
        assert isinstance(self.errors, ErrorModel)
        return Regression(
            self.rows, self.errors, penalty, self.restricted, self.varying, zero, on_step
        )

    def _with_errors(self, model: Regression, near: Solution | None, tolerance: float) -> Solution:
        if near is None:
            independent = replace(self, errors=None, restricted=True)
            return fit_errors(model, independent.solve(model.penalty, tolerance=10.0), tolerance)
        state = self.state(near)
        if model.zero is not None:
            state = state._replace(variances=near.variances * near.scale * ~model.zero)
        return refit_errors(model, near, state, not (self.family.linear or self.frozen), tolerance)

    def state(self, solution: Solution) -> ErrorState:
        """That of a fit with correlated errors, with its variances in their own units."""
        errors, rows, family, scale = solution.errors, self.rows, solution.family, solution.scale
        assert errors is not None
        z, variance = errors.sites or (rows.y - rows.offset, 0 * rows.y)
        if errors.latent is not None:  # the working model of penalized quasi-likelihood
            eta = rows.predictor(solution.coefficients) + errors.latent
            variance = 1 / family.expected_weights(rows.weights, eta)
            z = eta - rows.offset + family.score(rows.y, rows.weights, eta) * variance
        covariance, sites = errors.covariance.scaled(scale), Sites(z, variance * scale)
        return ErrorState(
            covariance, errors.plan or Plan(), sites, family, scale, solution.variances * scale
        )

    def whitened_residuals(self, solution: Solution) -> np.ndarray:
        """Each row's residual given the earlier rows', over its standard deviation."""
        assert self.errors is not None
        covariance, plan, (z, variance), *_ = self.state(solution)
        V = self.errors.reduction(covariance, variance, plan, sequential=True)
        root = np.sqrt(self.rows.weights) if self.family.linear else 1
        return V.whiten((root * (z - self.rows.multiply(solution.coefficients)))[:, None])[:, 0]

    def _first(self, penalty: Penalty, on_step: Callable[[], object] | None) -> Solution:
        """Starting values, from a rough fit of the working model at the data."""
        assert self.sample is not None
        if is_large(self.products.layout):
            return warm_start(self.sample, self.family, penalty, self.products, on_step)
        family, first = self.family, fit_reml(self.products, penalty, tolerance=10.0)
        if isinstance(family, ExtendedFamily) and family.estimate_shape:
            family = family.started(first.scale)
            if isinstance(family, DensityFamily):  # its parameters have taken the scale's place
                first = first.rescaled(1 / first.scale)
        return first.amended(family=family)

    def _from_constant(
        self, penalty: Penalty, stiffness: float, zero: np.ndarray | None
    ) -> Solution:
        assert self.sample is not None
        flat = self.sample.total(partial(working_products, self.family, True))
        variances = stiffness * starting_variances(penalty, build_system(flat.gram).diagonal)
        variances = variances if zero is None else np.where(zero, 0, variances)
        return fit_reml(flat, penalty, start=variances, held=np.ones(len(variances), dtype=bool))

    def _by_laplace(
        self,
        penalty: Penalty,
        start: np.ndarray | None,
        zero: np.ndarray | None,
        tolerance: float,
        on_step: Callable[[], object] | None,
        latest: Solution,
        restart: np.ndarray | None = None,
    ) -> Solution:
        """From the coefficients of `latest`, and the variances `restart` or else `start`."""
        assert self.sample is not None
        search = partial(
            search_laplace,
            sample=self.sample,
            penalty=penalty,
            near=latest,
            restricted=self.restricted,
            start=start if restart is None else restart,
            held=zero,
            on_step=on_step,
        )
        if isinstance(self.family, ExtendedFamily) and self.family.estimate_shape:
            large = is_large(self.products.layout)
            return laplace_solution(fit_shape(search, self.family, tolerance, large))
        return laplace_solution(search(family=self.family, tolerance=tolerance))

    def without(self, full: Solution, zero: np.ndarray, tolerance: float) -> Solution:
        """A test's null fit, in which the components in `zero` are held at zero."""
        if is_large(self.products.layout) and self.family.linear and not self.errors:
            # The strong columns' variances miss the least criterion by a few tenths at most.
            rough = self.solve(full.penalty, full, zero, tolerance=1.0)
            if rough.criterion - full.criterion > _OVERWHELMING:
                return rough
            return fit_reml(
                self.products, full.penalty, start=rough.variances, held=zero, tolerance=tolerance
            )
        return self.solve(full.penalty, full, zero, tolerance)

    def at(self, solution: Solution) -> Problem:
        """The problem in which to test `solution`. Its fits must share their sites."""
        return replace(self, frozen=True) if self.errors and not self.family.linear else self

    def resampled(self, truth: Solution, rng: np.random.Generator) -> Problem:
        """The same problem, with a response drawn from a fitted model."""
        rows, eta = self.rows, self.rows.predictor(truth.coefficients)
        if self.errors is not None:
            covariance, plan, *_ = self.state(truth)
            known = np.full(len(eta), 1e-12 * covariance.total)
            errors = self.errors.reduction(covariance, known, plan, sequential=True).draw(rng, 1)[
                :, 0
            ]
            if self.family.linear:
                return replace(self, sample=replace(rows, y=eta + errors / np.sqrt(rows.weights)))
            eta = eta + errors
        rows = replace(rows, y=truth.family.draw(rng, eta, rows.weights, truth.scale))
        products = self.products
        if self.family.linear:
            weighted = rows.weights * (rows.y - rows.offset)
            products = replace(
                products, rhs=rows.transposed(weighted), yy=weighted @ (rows.y - rows.offset)
            )
        return replace(self, sample=rows, products=products, frozen=False)
