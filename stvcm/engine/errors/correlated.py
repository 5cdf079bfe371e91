"""A model with correlated errors, ready to be fitted under any penalty. It mirrors `problem`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stvcm.correlation.covariance import Covariance, Kernel
from stvcm.correlation.parts import parameter_names
from stvcm.correlation.route import Route
from stvcm.correlation.sites import Sites
from stvcm.correlation.vecchia import Vecchia
from stvcm.engine.errors.error_search import ErrorSearch
from stvcm.engine.errors.gls import FixedResiduals, Regression
from stvcm.engine.errors.large_errors import fit_large, is_costly, null_of_large
from stvcm.engine.errors.working import Working
from stvcm.engine.newton import TOLERANCE
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import Problem
from stvcm.engine.solution import Solution
from stvcm.errors import DataError
from stvcm.families import Family
from stvcm.families.density import DensityFamily
from stvcm.families.extended import ExtendedFamily
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows


@dataclass(frozen=True, eq=False)
class CorrelatedProblem:
    sample: Rows
    family: Family
    products: CrossProducts  # with independent errors, to start from
    route: Route
    names: list[str]  # of the covariance's parameters
    varying: np.ndarray | None = None  # which coefficients belong to smooths of a covariate
    restricted: bool = True
    frozen: Working | None = None  # a working model that is no longer renewed

    @classmethod
    def of(
        cls,
        rows: Rows,
        family: Family,
        products: CrossProducts,
        sites: Sites,
        without: Collection[str] = (),
        varying: np.ndarray | None = None,
    ) -> CorrelatedProblem:
        """`without` names parameters that a term of the formula replaces."""
        if isinstance(family, DensityFamily) or (
            isinstance(family, ExtendedFamily) and family.estimate_shape and family.instead
        ):
            raise DataError(
                f"correlation= cannot be used with this family ({family}), whose own parameters "
                f"its working model cannot estimate. Use {family.instead}."
            )
        binary = family.counts_trials and rows.weights.max() <= 1
        names = parameter_names(sites, noisy=family.linear or (family.known_scale and not binary))
        names += ["noise"] * (family.estimate_shape and "noise" not in names)
        names = [name for name in names if name not in without]
        route = Route.choose(sites, rows, names, family.linear)
        return cls(rows, family, products, route, names, varying)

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
        model = Regression(self.sample, self.family, self.route, penalty, self.restricted, zero)
        renews = self.frozen is None and not self.family.linear
        search = ErrorSearch(model, self.names, renews, tolerance, on_step)
        if near is not None:
            return search.from_near(near, self.working_at(near))
        if self.family.reaches_edge:  # the fixed effects alone reveal separation; PQL would not
            plain = Problem(self.sample, replace(self.family, estimate_shape=False), self.products)
            plain.solve(Penalty(penalty.weights[:0], ~penalty.fixed))
        if is_costly(self.sample):
            return fit_large(search, self.products, self.varying)
        return search.afresh(self.products, self.varying)

    def without(self, full: Solution, zero: np.ndarray, tolerance: float) -> Solution:
        """A test's null fit. In a costly model, only its criterion follows the errors."""
        if not is_costly(self.sample):
            return self.solve(full.penalty, full, zero, tolerance)
        model = Regression(
            self.sample, self.family, self.route, full.penalty, self.restricted, zero
        )
        search = ErrorSearch(model, self.names, False, tolerance, None)
        assert full.errors is not None
        if (covariance := full.errors.covariance) not in self._at_full:
            working = self.working_at(full)
            R = model.moments(full, working)
            self._at_full[covariance] = FixedResiduals(self.route, covariance, working, R)
        return null_of_large(search, full, self._at_full[covariance])

    @cached_property
    def _at_full(self) -> dict[Covariance, FixedResiduals]:
        """What the tests of one fit share."""
        return {}

    def working_at(self, solution: Solution) -> Working:
        assert solution.errors is not None
        latent = solution.errors.latent
        eta = None if latent is None else self.sample.predictor(solution.coefficients) + latent
        return self.frozen or Working.at(self.sample, self.family, eta)

    def kernel_at(self, solution: Solution) -> Kernel:
        assert solution.errors is not None
        return self.working_at(solution).kernel(solution.errors.covariance, self.route.sites)

    def at(self, solution: Solution) -> CorrelatedProblem:
        """The problem in which to test `solution`: likelihoods compare only for one response."""
        return self if self.family.linear else replace(self, frozen=self.working_at(solution))

    def whitened_residuals(self, solution: Solution) -> np.ndarray:
        """Each row's residual given its earlier neighbours'. They have the variance `scale`."""
        working = self.working_at(solution)
        residuals = working.root * (working.z - self.sample.multiply(solution.coefficients))
        return Vecchia(self.kernel_at(solution), self.route.blocks).whiten(residuals)

    def log_likelihood(self, solution: Solution) -> float:
        """Given the coefficients, with the errors integrated out."""
        if not self.family.has_likelihood:
            return np.nan
        products, b, scale = solution.products, solution.coefficients, solution.scale
        squares = products.yy - products.rhs @ b - solution.factor.precision @ b**2
        of_z = squares / scale + products.nobs * np.log(2 * np.pi * scale) - products.log_weights
        correction = self.working_at(solution).to_response(self.sample, solution.family, scale)
        return -float(of_z + correction) / 2

    def resampled(self, truth: Solution, rng: np.random.Generator) -> CorrelatedProblem:
        """The same problem, with a response drawn from a fitted model."""
        assert truth.errors is not None
        rows, ones, covariance = self.sample, np.ones(len(self.sample.y)), truth.errors.covariance
        if self.family.estimate_shape:  # the family draws that part itself
            covariance = covariance.moved(noise=0.0)
        kernel = Kernel(covariance, self.route.sites, 1e-12 * ones, ones)
        errors = np.sqrt(truth.scale) * self.route.by_blocks(kernel).draw(rng)
        eta = rows.predictor(truth.coefficients)
        if self.family.linear:
            y = eta + errors / np.sqrt(rows.weights)
        else:
            y = truth.family.draw(rng, eta + errors, rows.weights, truth.scale)
        return replace(self, sample=replace(rows, y=y), frozen=None)
