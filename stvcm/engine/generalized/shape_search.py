"""The search for a family's own parameters t, in turn with that for the variances.

A profile search would need a whole fit for each value of t. But the criterion's gradient in t needs
no new cross-products. Hold the mode b, the leverages h and the variances times the scale s0 as they
are in `laplace`, and let the deviance, the weights W, the score u and the scale s follow t:

    S(t) = min over s of  (deviance + s0 c'u) / s - 2 saturated(s) + edf log(h'W / s),

where edf = h'W at the present t, and c = (G + L)^-1 d log det(G + L) / db allows for the way that
b would move. S has the criterion's gradient and nearly its curvature, so that Newton's method on S
takes a few rounds. Both derivatives are differences on a small grid of t.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from stvcm.engine.generalized.laplace import LaplaceMode
from stvcm.engine.generalized.passes import Leverages
from stvcm.engine.newton import Search
from stvcm.engine.quadratic import bfgs_update, bounded_step
from stvcm.families.extended import ExtendedFamily
from stvcm.linalg.rows import Rows

_MOST_ROUNDS = 60
_SPACING = 2e-3  # of the grid
_ENOUGH = 1e-6  # a fall this small is a thousandth of a standard error
_ROUGH = 0.5  # the tolerance of the variances, while t is still far off
_FAR, _LAST = 5.0, 2e-6  # in a large model: the same at first, and the fall of a last step

# From a family, the mode and the variances to start from, and a tolerance, to a finished search.
Refit = Callable[
    [ExtendedFamily, LaplaceMode | None, np.ndarray | None, float], Search[LaplaceMode]
]


def search_shape(
    refit: Refit, family: ExtendedFamily, start: np.ndarray | None, tolerance: float, large: bool
) -> Search[LaplaceMode]:
    """In a `large` model each round takes one step in both, and the last goes unchecked."""
    within, enough = max(_ROUGH, tolerance), max(_ENOUGH, tolerance)
    search = refit(family, None, start, max(within, _FAR * large))
    trace, last, move = search.trace, None, 0 * family.coordinates
    for _ in range(_MOST_ROUNDS):
        mode, at = search.trial, family.coordinates
        gradient, hessian, drift = _derivatives(mode, family)
        if last is not None:
            hessian = _secant(hessian, at - last[0], gradient - last[1])
        last = at, gradient
        step = bounded_step(gradient, hessian, *np.clip(family.bounds - at, -1, 1))
        fall = -float(gradient @ step)
        settled = fall < enough and (within == tolerance or search.expected_fall < enough)
        if not search.converged or (settled and not (large and tolerance < _ENOUGH)):
            return replace(search, trace=trace)

        # On a tail that flattens toward a bound, each step is about 1. Then stride on faster.
        onward = (np.abs(step) > 0.9) & (step * move > 0.8)
        step = np.where(onward, np.clip(2 * move, *(family.bounds - at)), step)
        within = max(min(_ROUGH, fall / 100), tolerance) if fall > 100 * enough else tolerance
        if large:
            within = np.inf if fall + 2 * search.expected_fall < _LAST else _ROUGH
        ahead = search.aim
        for move in (step / 2**halvings for halvings in range(12)):
            moved = family.at(at + move)
            try:
                search = refit(moved, mode, ahead * np.exp(-drift @ move), within)
            except np.linalg.LinAlgError:
                continue
            if search.trial.criterion <= mode.criterion + within + 10 * _ENOUGH:
                break
        else:
            return Search(mode, trace, fall < 1e-3, "no step in the family's parameters helped")
        family, trace = moved, [*trace, *search.trace]
        if np.isinf(within):
            return replace(search, trace=trace)
    return Search(search.trial, trace, False, f"it reached the limit of {_MOST_ROUNDS} rounds")


def _sums(
    families: list[ExtendedFamily], coefficients: np.ndarray, leverages: Leverages, rows: Rows
) -> np.ndarray:
    """For each family: the deviance, h'W, u and the `Saturated`."""
    y, weights, eta = rows.y, rows.weights, rows.predictor(coefficients)
    h = leverages(rows)
    sums = np.zeros((len(families), 4), dtype=object)
    for own, family in zip(sums, families, strict=True):
        own[0] = family.deviance(y, weights, eta)
        own[1] = h @ family.observed_weights(y, weights, eta)
        own[2] = rows.transposed(family.score(y, weights, eta))
        own[3] = family.saturated(y, weights)
    return sums


def _derivatives(mode: LaplaceMode, family: ExtendedFamily) -> tuple[np.ndarray, ...]:
    """The gradient and the Hessian of S, and the gradient of log s."""
    size = len(family.coordinates)
    grid = family.coordinates + _SPACING * np.array(list(product((-1, 0, 1), repeat=size)))
    sums = mode.sample.total(
        partial(_sums, [*map(family.at, grid)], mode.coefficients, mode.leverages)
    )
    c, edf = mode.scale * mode.factor.solve(mode.through_weights()), sums[len(grid) // 2][1]
    # A variance that the user gave cannot give way to s, so the criterion's slope in it counts.
    gamma, given, tied = mode.penalty.gamma, mode.penalty.held, 0.0
    if given.any() and not family.known_scale:
        tied = mode.variances[given] @ mode.derivatives().gradient[given]
    S, log_scale = np.empty((2, len(grid)))
    for i, (deviance, trace, u, saturated) in enumerate(sums):
        scale = saturated.best_scale(deviance + c @ u, gamma * (edf - tied))
        log_scale[i] = np.log(scale)
        S[i] = ((deviance + c @ u) / scale - 2 * saturated(scale)) / gamma + tied * log_scale[i]
        if edf > 1e-6:  # ML may have nothing to integrate out
            S[i] += edf * np.log(trace / scale)

    def slopes(values: np.ndarray) -> np.ndarray:
        """Along each coordinate, at each point of the grid: (size, points)."""
        along = np.gradient(values.reshape((3,) * size), _SPACING, edge_order=2)
        return np.reshape(along, (size, -1))

    middle, first = len(grid) // 2, slopes(S)
    hessian = np.array([slopes(values)[:, middle] for values in first])
    return first[:, middle], hessian, slopes(log_scale)[:, middle]


def _secant(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, by which the last step shows how far the variances give way to t."""
    assumed = hessian @ step
    if np.abs(step).max() > 0.3 or not 0 < step @ assumed / 50 < step @ change < step @ assumed:
        return hessian
    return bfgs_update(hessian, step, change)
