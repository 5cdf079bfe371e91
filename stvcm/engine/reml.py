"""Restricted likelihood for the Gaussian mixed model, from cross-products alone.

With M fixed effects and the error variance at its best value D / (n - M), where D is the
penalized sum of squares, minus twice the restricted log likelihood is

    (n - M) (1 + log(2 pi D / (n - M))) + log det(G + L) - log det L - log det W.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stvcm.design.products import CrossProducts
from stvcm.engine.levels import build_system
from stvcm.engine.newton import TOLERANCE, Search, Slopes, minimise
from stvcm.engine.penalty import Penalty
from stvcm.engine.scan import Scan, scan_variance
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

        # Everything here is multiplied by the variances, and divided by them at the end.
        by_column = self.integrated.edf - precision * self.coefficients**2 / self.scale
        drift = self.through_weights()
        if drift is not None:
            by_column += precision * self.coefficients * self.factor.solve(drift)
        shares = shares * self._movable(shares @ by_column)
        gradient = shares @ by_column
        parts = shares * self.coefficients
        pulls = parts * precision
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

    def _movable(self, gradient: np.ndarray) -> np.ndarray:
        """Which columns each variance can move. Under te(), two zeros must rise together."""
        holds = (self.penalty.weights > 0) & (self.variances == 0)[:, None]
        pinned = (holds.sum(axis=0) > 1) & holds[gradient >= 0].any(axis=0)
        return ~(holds & pinned)

    def scans(self, held: np.ndarray) -> dict[int, Scan]:
        """A scan of each free variance, but for those of te(), whose penalties overlap."""
        system, penalty = self.factor.system, self.penalty
        variances = penalty.floored(self.variances, system.diagonal)
        detectable = penalty.detectable(system.diagonal)
        edf = self.integrated.edf / system.room
        roughness = self.factor.precision * self.coefficients**2 / self.scale / system.room
        shared = np.count_nonzero(penalty.weights, axis=0) > 1
        columns = {a: penalty.columns_of((a,)) for a in np.flatnonzero(~held).tolist()}
        return {
            a: scan_variance(variances[a], detectable[a], edf[own], roughness[own])
            for a, own in columns.items()
            if len(own) and not shared[own].any()
        }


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
    held = np.zeros(len(penalty.weights), dtype=bool) if held is None else held
    limits = penalty.detectable(diagonal), held, tolerance, on_step
    if start is None:
        start = starting_variances(penalty, diagonal)
        search = minimise(evaluate, _leap(evaluate, start, held), *limits)
    else:
        search = minimise(evaluate, evaluate(start), *limits)
    if tolerance >= 1:  # a rough fit, for starting values, need not look for a better optimum
        return search
    for _ in range(np.count_nonzero(~held)):
        mode = search.trial
        rivals = ({a: scan.best} for a, scan in mode.scans(held).items() if scan.rival)
        better = next(filter(None, (_if_lower(evaluate, mode, move) for move in rivals)), None)
        if better is None:
            break
        onward = minimise(evaluate, better, *limits)
        search = replace(onward, steps=search.steps + onward.steps)
    return search


def _leap(evaluate: Callable[[np.ndarray], Mode], start: np.ndarray, held: np.ndarray) -> Mode:
    """Move every variance to the lowest point of its scan, which saves several Newton steps."""
    mode = evaluate(start)
    moves = {a: scan.best for a, scan in mode.scans(held).items()}
    return (_if_lower(evaluate, mode, moves) if moves else None) or mode


def _if_lower(
    evaluate: Callable[[np.ndarray], Mode], mode: Mode, moves: dict[int, float]
) -> Mode | None:
    variances = mode.variances.copy()
    variances[list(moves)] = list(moves.values())
    with suppress(np.linalg.LinAlgError):
        candidate = evaluate(variances)
        if candidate.criterion < mode.criterion - 1e-3:
            return candidate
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
        criterion=float(mode.criterion - search.left),
        steps=search.steps,
        converged=search.converged,
    ).reusing(mode.factor)
