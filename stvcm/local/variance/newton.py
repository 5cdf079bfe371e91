"""Damped Newton steps on the profile likelihood of g, for a batch of focal points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.local.families import Array
from stvcm.local.variance.likelihood import BOUND, Distances, LocalLikelihood

_LONGEST_STEP = 1.0  # in g: short enough not to leap from one peak of the profile to another
_MOST_STEPS = 400


@dataclass(frozen=True, eq=False)
class Peaks:
    """Where each climb ended."""

    theta: Array  # (focal points, k + 1): b, then g
    value: Array  # the objective
    slope: Array  # of the profile in g
    drift: Array  # (focal points, k): how the best b moves with g
    converged: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> Peaks:
        return Peaks(**{name: field[rows] for name, field in vars(self).items()})

    def __setitem__(self, rows: slice | np.ndarray, other: Peaks) -> None:
        for name, field in vars(self).items():
            field[rows] = getattr(other, name)


def _direction(
    g: Array, gradient: Array, hessian: Array, free: bool, least: float
) -> tuple[Array, Array, Array]:
    """A step that leads uphill, the profile's slope, and the drift of b with g.

    For a fixed g the objective is concave in b, so b can be eliminated. What is left is one
    dimension, where a wrong curvature or a bound is easy to deal with.
    """
    inner, cross = hessian[:, :-1, :-1], hessian[:, :-1, -1]
    ridge = 1e-14 * np.einsum("ijj->i", inner) + 1e-100  # a flat direction must not stop the batch
    solved = np.linalg.solve(
        inner + ridge[:, None, None] * np.eye(inner.shape[1]),
        np.stack([gradient[:, :-1], -cross], axis=2),
    )
    inner_step, drift = solved[:, :, 0], solved[:, :, 1]
    slope = gradient[:, -1] - (cross * inner_step).sum(axis=1)
    step = np.zeros_like(g)
    if free:
        curvature = hessian[:, -1, -1] + (cross * drift).sum(axis=1)
        step = slope / np.maximum(curvature, np.abs(slope) / _LONGEST_STEP + 1e-100)
        step = np.clip(g + step, least, BOUND) - g
    return np.column_stack([inner_step + drift * step[:, None], step]), slope, drift


def climb(
    problem: LocalLikelihood,
    distances: Distances,
    start: Array,
    *,
    free: bool,
    tolerance: float = 1e-11,
) -> Peaks:
    """Go uphill from each row of `start`, moving g too if `free`.

    A step that lowers the objective is shortened and tried again. A point leaves the batch when
    its next step promises less than `tolerance` times the objective's size.
    """
    count, size = start.shape
    theta, step = start.copy(), np.zeros_like(start)
    value, slope = np.full(count, -np.inf), np.zeros(count)
    drift, converged = np.zeros((count, size - 1)), np.zeros(count, dtype=bool)
    if problem.shift is None:
        # From a start worse than a coin toss, fall back towards b = 0, which is one.
        step[:, :-1], theta[:, :-1] = start[:, :-1], 0
        value[:] = len(problem.rows) * np.log(0.5)

    active = np.arange(count)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        trial = theta[active] + step[active]
        with np.errstate(all="ignore"):  # a wild trial overflows, and is refused just below
            height, gradient, hessian = problem.evaluate(trial, distances[active])
        better = height >= value[active] * (1 + 1e-13)  # values are negative: allow for rounding
        better &= np.isfinite(hessian).all(axis=(1, 2))
        step[active[~better]] *= 0.25

        moved, gradient = active[better], gradient[better]
        theta[moved], value[moved] = trial[better], height[better]
        step[moved], slope[moved], drift[moved] = _direction(
            theta[moved, -1], gradient, hessian[better], free, problem.least_g
        )
        promise = (gradient * step[moved]).sum(axis=1)
        converged[moved] = promise <= tolerance * np.abs(value[moved])
        active = active[~converged[active]]

    # The last step is too small to change the objective, but doubles the correct digits.
    small = converged & (np.abs(step).max(axis=1) <= 0.01 * (1 + np.abs(theta).max(axis=1)))
    theta[small] += step[small]
    return Peaks(theta, value, slope, drift, converged)


def climb_global(problem: LocalLikelihood) -> Peaks:
    """Fit the model with constant sigma."""
    n, k = problem.rows.shape
    return climb(problem, Distances.none(n), np.zeros((1, k + 1)), free=False)
