"""Laplace-approximate REML, for responses that are not Gaussian (Wood 2011).

At given variances, Newton's method finds the mode b of the penalized likelihood. With the score
u = X' dl/d(eta), (p,), and the information G = X'WX, (p, p), whose weights are W = -d2l/d(eta)2,
each step is

    b  <-  (G + L)^-1 (G b + u).

A normal approximation at the mode integrates b out, and gives the criterion

    C = (deviance + b'Lb) / scale - 2 saturated + log det(G + L) - log det L - M log(2 pi scale).

A `gamma` divides the first two terms. The derivatives are those in `reml`, plus a term for the
way that W moves with b:

    d log det(G + L) / db = X' (dW/d(eta) * h),      h_i = x_i' (G + L)^-1 x_i.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from stvcm.engine.generalized.passes import (
    Leverages,
    deviance_and_score,
    information,
    logdet_gradient,
    rows_moved,
    saturated_likelihood,
    working_products,
)
from stvcm.engine.large.columns import is_large
from stvcm.engine.newton import TOLERANCE, Search
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import Mode
from stvcm.engine.search import search_variances
from stvcm.engine.solution import Solution, count_fixed
from stvcm.engine.systems.levels import build_system
from stvcm.engine.systems.system import Factorization, System
from stvcm.errors import DataError
from stvcm.families import Family, Saturated
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows, Sample

_MOST_STEPS = 200


class SeparationError(DataError):
    """The likelihood keeps rising along `direction`, which moves some `rows` without end."""

    def __init__(self, direction: np.ndarray, rows: int) -> None:
        super().__init__("The outcome is predicted perfectly in some rows (separation).")
        self.direction, self.rows = direction, rows


class LaplaceMode(Mode):
    def __init__(self, search: Modes, variances: np.ndarray) -> None:
        self.sample, self.family, self.nobs = search.sample, search.family, search.first.nobs
        self.variances, self.penalty = variances, search.penalty
        self.coefficients, self.sums = search.coefficients, search.sums
        penalized = self._find_mode(search.near(variances), 3 if search.large else 20)
        self.deviance = float(self.sums[0])
        self.integrate(search.restricted)
        fixed = search.restricted * count_fixed(self.penalty, search.first.layout)
        gamma = self.penalty.gamma
        self.dispersion = search.saturated.best_scale(penalized, gamma * fixed)
        self.scale = gamma * self.dispersion  # as the derivatives see it
        self.dof = np.inf if self.family.known_scale else self.nobs / gamma - fixed
        self.criterion = (
            penalized / self.scale
            - 2 * search.saturated(self.dispersion) / gamma
            + self.integrated.logdet
            - fixed * np.log(2 * np.pi * self.scale)
        )

    @property
    def products(self) -> CrossProducts:  # type: ignore[override]
        """The working model at the latest weights. Its sum of squares at b is the deviance."""
        b, u = self.coefficients, self.sums[1:]
        rhs = self.factor.system.multiply(b) + u
        return CrossProducts(self.gram, rhs, self.deviance + b @ (rhs + u), self.nobs, 0.0)

    def _factor(self, system: System) -> Factorization:
        return system.factor(self.penalty.precision(self.variances, system.diagonal))

    def refresh(self, observed: bool) -> Factorization:
        self.gram = self.sample.total(
            partial(information, self.family, self.coefficients, observed)
        )
        return self._factor(build_system(self.gram))

    def _find_mode(self, factor: Factorization, pace: float) -> float:
        """Newton's method with step halving; returns the penalized deviance.

        A score costs far less than the information, so an old information matrix serves for as
        long as each step leaves `pace` times less to gain.
        """
        self.factor, fresh, previous = factor, False, np.inf
        for _ in range(_MOST_STEPS):
            b, u, system = self.coefficients, self.sums[1:], self.factor.system
            L = self.penalty.precision(self.variances, system.diagonal)
            penalized = self.sums[0] + L @ b**2
            target = self.factor.solve(system.multiply(b) + u + (self.factor.precision - L) * b)
            unit = 1 if self.family.known_scale else self.sums[0] / self.nobs + 1e-300
            fall = (target - b) @ (u - L * b) / unit
            if fresh and fall < 1e-8:
                # At a true mode the steps vanish; under separation only their gain does.
                moved = self.family.reaches_edge and self.sample.total(
                    partial(rows_moved, target - b)
                )
                if moved and not self.family.floor:
                    raise SeparationError(target - b, moved)
                if not moved and (fall < 1e-14 or fall > previous / 2):
                    self.coefficients = target
                    return penalized
            elif not fresh and (fall < 1e-15 or fall > previous / pace):
                try:
                    self.factor = self.refresh(observed=True)
                except np.linalg.LinAlgError:
                    if fall < 1e-8:
                        raise
                    self.factor = self.refresh(observed=False)  # far from the mode
                fresh = True
                continue
            for halvings in range(40):
                trial = target if not halvings else b + (target - b) / 2**halvings
                sums = self.sample.total(partial(deviance_and_score, self.family, trial))
                if sums[0] + L @ trial**2 <= penalized + 1e-10 * (penalized + unit):
                    break
            else:
                break
            self.coefficients, self.sums, fresh, previous = trial, sums, False, fall
        raise np.linalg.LinAlgError("the search for the penalized mode did not converge")

    @cached_property
    def leverages(self) -> Leverages:
        """Rows in memory have theirs worked out once."""
        covariance = self.integrated.covariance()
        if not isinstance(self.sample, Rows):
            return partial(Rows.quadratic, matrix=covariance)
        h = self.sample.quadratic(covariance)
        return lambda rows: h

    def through_weights(self) -> np.ndarray:
        return self._logdet_gradient

    @cached_property
    def _logdet_gradient(self) -> np.ndarray:
        gradient = partial(logdet_gradient, self.family, self.coefficients, self.leverages)
        return self.sample.total(gradient)


class Modes:
    """What the trials of one fit share. Each starts from the best mode so far."""

    def __init__(
        self,
        sample: Sample,
        family: Family,
        penalty: Penalty,
        restricted: bool,
        start: Solution | LaplaceMode,
    ) -> None:
        self.sample, self.family, self.penalty, self.restricted = (
            sample,
            family,
            penalty,
            restricted,
        )
        self.first: CrossProducts = start.products
        self.large = is_large(self.first.layout)
        self.factor: Factorization | None = start.factor
        self.system: System = start.factor.system
        self.saturated: Saturated = sample.total(partial(saturated_likelihood, family))
        self.coefficients: np.ndarray = start.coefficients
        self.best = np.inf
        self.sums: np.ndarray = sample.total(partial(deviance_and_score, family, self.coefficients))
        if not np.isfinite(self.sums[0]):  # outside the range of a link such as the inverse
            flat = sample.total(partial(working_products, family, True))
            self.system, self.factor = build_system(flat.gram), None
            precision = penalty.precision(0 * start.variances, self.system.diagonal)
            self.coefficients = self.system.factor(precision).solve(flat.rhs)
            self.sums = sample.total(partial(deviance_and_score, family, self.coefficients))
        if not np.isfinite(self.sums[0]):
            raise DataError(
                f"No starting values keep the mean in range for the family ({family}). "
                "Use the log link, or the logit for a binomial response."
            )

    def near(self, variances: np.ndarray) -> Factorization:
        """A factorization to start from: the best mode's own, if its penalty is much the same."""
        L = self.penalty.precision(variances, self.system.diagonal)
        best = self.factor if self.large else None
        alike = best is not None and np.allclose(L, best.precision, rtol=0.3, atol=0)
        return best if best is not None and alike else self.system.factor(L)

    def evaluate(self, variances: np.ndarray) -> LaplaceMode:
        mode = LaplaceMode(self, variances)
        if mode.criterion < self.best:
            self.best, self.system, self.factor = mode.criterion, mode.factor.system, mode.factor
            self.coefficients, self.sums = mode.coefficients, mode.sums
        return mode


def search_laplace(
    sample: Sample,
    family: Family,
    penalty: Penalty,
    near: Solution | LaplaceMode,
    *,
    restricted: bool = True,
    start: np.ndarray | None = None,
    held: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    on_step: Callable[[], object] | None = None,
) -> Search[LaplaceMode]:
    """Estimate the variances, starting from the coefficients of a fit that is `near`."""
    shared = Modes(sample, family, penalty, restricted, near)
    start = near.variances if start is None else start
    search = search_variances(
        shared.evaluate,
        penalty,
        shared.system.diagonal,
        start,
        held,
        tolerance,
        on_step,
        shared.large,
    )
    return cast(Search[LaplaceMode], search)


def laplace_solution(search: Search[LaplaceMode]) -> Solution:
    mode, family = search.trial, search.trial.family
    if not family.canonical:  # inference uses the expected information, as is customary
        mode.factor = mode.refresh(observed=False)
    products = replace(mode.products, yy=np.nan, log_weights=np.nan)
    return Solution(
        products=products,
        penalty=mode.penalty,
        variances=mode.variances,
        coefficients=mode.factor.solve(products.rhs),
        scale=float(mode.dispersion),
        dof=float(mode.dof),
        criterion=float(mode.criterion),
        steps=search.steps,
        converged=search.converged,
        family=family,
        trace=np.array(search.trace),
        stopped=search.stopped,
    ).reusing(mode.factor)
