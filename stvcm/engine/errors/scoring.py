"""Scoring over the error model's few parameters, within their bounds.

Each step d minimises g'd + d'Bd / 2, where g is the criterion's gradient and B its information,
corrected by the last step's change in g (the BFGS update). The criterion has long curved ridges,
as between a lasting error and a passing one that persists. So steps stay inside a trust region,
which shrinks whenever the criterion falls by less than was promised.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from stvcm.correlation.covariance import VARIANCES, Covariance
from stvcm.engine.quadratic import bounded_step

MOST_STEPS = 60


class Point(Protocol):
    """The model at one covariance."""

    covariance: Covariance

    @property
    def criterion(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...

    @property
    def information(self) -> np.ndarray: ...


P = TypeVar("P", bound=Point)


def descend(
    evaluate: Callable[[Covariance, P], P],
    point: P,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
) -> tuple[P, bool]:
    """The best point, and whether it settled. `evaluate` takes a covariance and the last point."""
    names = list(point.covariance.values)
    variance = np.isin(names, VARIANCES)
    gradient, curvature, region = point.gradient, point.information, 1.0
    for _ in range(MOST_STEPS):
        x = np.array(list(point.covariance.values.values()))
        step, promised, used = _propose(x, variance, bounds, gradient, curvature, region)
        if promised < tolerance:
            # A region that has shrunk to nothing promises nothing, wherever it lies.
            wider = _propose(x, variance, bounds, gradient, curvature, max(region, 0.05))[1]
            return point, wider < max(20 * tolerance, 1e-3)

        moved = np.clip(x + step, *bounds).tolist()
        try:
            trial = evaluate(point.covariance.moved(**dict(zip(names, moved, strict=True))), point)
            fall = point.criterion - trial.criterion
        except np.linalg.LinAlgError:
            fall = -np.inf
        if fall < promised / 4:
            region *= used / 3
        elif fall > promised * 0.7:
            region = min(2 * region, 1.0)
        if fall > 0:
            point, before = trial, gradient
            gradient, curvature = point.gradient, point.information
            if promised < 5:  # farther off, the criterion is not quadratic over a step
                curvature = _updated(curvature, step, gradient - before)
    return point, False


def promised_fall(point: Point, bounds: tuple[np.ndarray, np.ndarray]) -> float:
    """What a first step from `point` would be expected to gain."""
    values = point.covariance.values
    x, variance = np.array(list(values.values())), np.isin(list(values), VARIANCES)
    return _propose(x, variance, bounds, point.gradient, point.information, 1.0)[1]


def _propose(
    x: np.ndarray,
    variance: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    gradient: np.ndarray,
    curvature: np.ndarray,
    region: float,
) -> tuple[np.ndarray, float, float]:
    """A step from x, the fall that it promises, and the share of the region that it uses."""
    # A variance's reach is its own size and a little more, so it gets to zero only from nearby.
    size = x + 0.3 / np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    low = np.maximum(bounds[0] - x, -region * np.where(variance, 0.8 * size, 0.7))
    high = np.minimum(bounds[1] - x, region * np.where(variance, 4 * size, 0.7))
    step = _step(gradient, curvature, low, high)
    used = np.abs(step) / np.maximum(np.where(step < 0, -low, high), 1e-300)
    return step, -float(gradient @ step + step @ curvature @ step / 2), float(used.max())


def _step(
    gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Taken in standard errors, since the parameters' own units differ widely."""
    free = np.diag(curvature) > 0  # the range of a field without variance means nothing
    size, low, high = np.sqrt(np.diag(curvature)[free]), low[free], high[free]
    scaled = curvature[np.ix_(free, free)] / np.outer(size, size)
    found = bounded_step(gradient[free] / size, scaled, low * size, high * size, least=1e-6)[0]
    step = np.zeros(len(gradient))
    step[free] = np.select([found <= low * size, found >= high * size], [low, high], found / size)
    return step


def _updated(B: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """BFGS for a step s and a change y in the gradient, damped so that B stays positive."""
    Bs = B @ s
    if not (sBs := s @ Bs) > 0:
        return B
    if s @ y < 0.2 * sBs:
        share = 0.8 * sBs / (sBs - s @ y)
        y = share * y + (1 - share) * Bs
    return B + np.outer(y, y) / (s @ y) - np.outer(Bs, Bs) / sBs
