"""Restricted likelihood for the Gaussian mixed model, from cross-products alone.

With M fixed effects and the error variance at its best value D / (n - M), where D is the
penalized sum of squares, minus twice the restricted log likelihood is

    (n - M) (1 + log(2 pi D / (n - M))) + log det(G + L) - log det L - log det W.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stvcm.design.products import CrossProducts
from stvcm.engine.levels import build_system
from stvcm.engine.newton import TOLERANCE, Search, Slopes, minimise
from stvcm.engine.penalty import Penalty
from stvcm.engine.rivals import rival_variances
from stvcm.engine.solution import Solution, count_fixed
from stvcm.engine.system import Factor, System


class Mode:
    """The penalized estimate at given variances, and the criterion's derivatives there."""

    variances: np.ndarray
    penalty: Penalty
    factor: Factor
    integrated: Factor  # over the coefficients that the likelihood integrates out
    coefficients: np.ndarray
    scale: float
    dof: float  # of the scale; infinite when it is known
    criterion: float

    def integrate(self, restricted: bool) -> None:
        """REML integrates over all coefficients, ML over the random ones only."""
        self.integrated = self.factor
        if not restricted:
            system, random = self.factor.system, self.penalty.without(self.penalty.fixed)
            self.integrated = system.factor(random.precision(self.variances, system.diagonal))

    def through_weights(self) -> np.ndarray | None:
        """The log determinant's gradient in the coefficients, where the weights depend on them."""
        return None

    def slopes(self) -> Slopes:
        diagonal, precision = self.factor.system.diagonal, self.factor.precision
        variances = self.penalty.floored(self.variances, diagonal)
        shares = self.penalty.shares(self.variances, diagonal)
        parts = shares * self.coefficients
        pulls = parts * precision

        # Everything here is multiplied by the variances, and divided by them at the end.
        by_column = self.integrated.edf - precision * self.coefficients**2 / self.scale
        gradient = shares @ by_column
        drift = self.through_weights()
        if drift is not None:
            gradient += pulls @ self.factor.solve(drift)
        roughness = pulls @ self.coefficients / self.scale
        coupling = self.integrated.coupling(shares)
        hessian = (
            2 * pulls @ self.factor.smooth(parts.T) / self.scale
            - coupling
            - np.outer(roughness, roughness) / self.dof
        )
        # Under te() a column's variance is not linear in the components.
        overlap = 2 * (shares * by_column) @ shares.T
        np.fill_diagonal(overlap, 0)
        overlap[np.ix_(self.variances == 0, self.variances == 0)] = 0
        hessian += overlap - np.diag(overlap.sum(axis=1))

        edf = shares @ self.integrated.edf
        detectable = self.penalty.detectable(diagonal)
        informed = (edf > 0) & (np.diag(coupling) > 0)
        reach = variances * edf / np.where(informed, np.diag(coupling), 1)
        return Slopes(
            gradient / variances,
            (hessian + hessian.T) / 2 / np.outer(variances, variances),
            edf,
            np.where(informed, np.minimum(reach, 10 * variances + 1e6 * detectable), detectable),
        )

    def rivals(self, held: np.ndarray) -> Iterator[np.ndarray]:
        """Variances near which the criterion may have a lower minimum than here."""
        diagonal = self.factor.system.diagonal
        for a, variance in rival_variances(
            self.penalty.floored(self.variances, diagonal),
            self.penalty.detectable(diagonal),
            self.penalty.shares(self.variances, diagonal) * ~held[:, None],
            self.integrated.edf,
            self.factor.precision * self.coefficients**2 / self.scale,
        ):
            yield np.where(np.arange(len(held)) == a, variance, self.variances)


class GaussianMode(Mode):
    def __init__(
        self,
        products: CrossProducts,
        system: System,
        penalty: Penalty,
        variances: np.ndarray,
        restricted: bool,
    ) -> None:
        self.variances, self.penalty = variances, penalty
        self.factor = system.factor(penalty.precision(variances, system.diagonal))
        self.integrate(restricted)
        self.coefficients = self.factor.solve(products.rhs)
        # The floor is the rounding error of this difference.
        squares = max(products.yy - products.rhs @ self.coefficients, 1e-14 * products.yy, 1e-300)
        self.dof = products.nobs - restricted * count_fixed(penalty, products.layout)
        self.scale = squares / self.dof
        self.criterion = (
            self.dof * (1 + np.log(2 * np.pi * self.scale))
            + self.integrated.logdet
            - products.log_weights
        )


def starting_variances(penalty: Penalty, diagonal: np.ndarray) -> np.ndarray:
    """Variances that leave each term about a third of its columns' freedom."""
    start = penalty.detectable(diagonal)
    for a, weights in enumerate(penalty.weights):
        own = (weights > 0) & (diagonal > 0)
        if own.any():
            start[a] = np.quantile(weights[own] / diagonal[own], 0.3)
    return start


def search_variances(
    evaluate: Callable[[np.ndarray], Mode],
    penalty: Penalty,
    diagonal: np.ndarray,
    start: np.ndarray | None,
    held: np.ndarray | None,
    tolerance: float,
    on_step: Callable[[], object] | None,
) -> Search[Mode]:
    start = starting_variances(penalty, diagonal) if start is None else start
    held = np.zeros(len(start), dtype=bool) if held is None else held
    detectable = penalty.detectable(diagonal)
    search = minimise(evaluate, start, detectable, held, tolerance, on_step)
    for _ in range(np.count_nonzero(~held)):
        better = _better_start(evaluate, search.trial, held) if tolerance < 1 else None
        if better is None:
            break
        onward = minimise(evaluate, better, detectable, held, tolerance, on_step)
        search = replace(onward, steps=search.steps + onward.steps)
    return search


def _better_start(
    evaluate: Callable[[np.ndarray], Mode], mode: Mode, held: np.ndarray
) -> np.ndarray | None:
    for variances in mode.rivals(held):
        with suppress(np.linalg.LinAlgError):
            if evaluate(variances).criterion < mode.criterion - 1e-3:
                return variances
    return None


def fit_reml(
    products: CrossProducts,
    penalty: Penalty,
    *,
    restricted: bool = True,
    start: np.ndarray | None = None,
    held: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    on_step: Callable[[], object] | None = None,
) -> Solution:
    """Estimate the variances by REML (or ML); those marked in `held` stay at their start."""
    system = build_system(products.gram)
    search = search_variances(
        lambda variances: GaussianMode(products, system, penalty, variances, restricted),
        penalty,
        system.diagonal,
        start,
        held,
        tolerance,
        on_step,
    )
    mode = search.trial
    return Solution(
        products=products,
        penalty=penalty,
        variances=mode.variances,
        coefficients=mode.coefficients,
        scale=mode.scale,
        dof=float(mode.dof),
        criterion=float(mode.criterion),
        steps=search.steps,
        converged=search.converged,
    ).reusing(mode.factor)
