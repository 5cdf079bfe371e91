"""A search over one further parameter, such as a correlation, with the variances profiled out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stvcm.engine.solution import Solution

_MOST_FITS = 40

# From the parameter, starting variances (None at first) and a tolerance to a fit.
Fitter = Callable[[float, np.ndarray | None, float], Solution]


def profile_search(
    fit: Fitter,
    start: float,
    stride: float,
    bounds: tuple[float, float],
    variances: np.ndarray | None = None,
    tolerance: float = 1e-9,
    costly: bool = False,
) -> tuple[float, Solution]:
    """Minimise the criterion by successive parabolas, each fit starting from its neighbours.

    Every value costs a whole fit, so the search stops on the criterion's own scale: when the last
    parabola promises less than 1e-4, which is a hundredth of a standard error. Where fits are
    `costly`, they stop early and it may promise 0.03; its vertex is then a few hundredths off.
    """
    within, enough, reach = (0.5, 0.03, 25) if costly else (1e-4, 1e-4, 1)
    seen: dict[float, tuple[float, np.ndarray]] = {}
    steps = 0
    at, done = start, False
    while not done and len(seen) < _MOST_FITS:
        solution = fit(at, _warm_start(seen, at) if seen else variances, within)
        seen[at] = solution.criterion, solution.variances
        steps += solution.steps
        del solution  # its cross-products are large
        criteria = {x: value[0] for x, value in seen.items()}
        at, done = _next_value(criteria, stride, bounds, enough, reach)
    solution = fit(at, _warm_start(seen, at), tolerance)
    if not done:
        stopped = f"it reached the limit of {_MOST_FITS} fits"
        solution = solution.amended(converged=False, stopped=stopped)
    return at, solution.amended(steps=steps + solution.steps)


def _warm_start(seen: dict[float, tuple[float, np.ndarray]], at: float) -> np.ndarray:
    """The variances at `at`, from the line through the log variances of the two nearest fits."""
    near = sorted(seen, key=lambda x: abs(x - at))[:2]
    first, second = seen[near[0]][1], seen[near[-1]][1]
    if len(near) == 1:
        return first
    ratio = np.divide(second, first, out=np.ones(len(first)), where=(first > 0) & (second > 0))
    return first * ratio ** np.clip((at - near[0]) / (near[1] - near[0]), -1, 1)


def _next_value(
    values: dict[float, float],
    stride: float,
    bounds: tuple[float, float],
    enough: float,
    reach: float,
) -> tuple[float, bool]:
    """The value to try next, and whether it is the answer."""
    points = sorted(values)
    best = min(points, key=values.__getitem__)
    position = points.index(best)
    if position in (0, len(points) - 1):  # not yet bracketed: walk on, with growing strides
        upward = position == len(points) - 1 and (best < bounds[1] or len(points) > 1)
        gap = stride if len(points) == 1 else abs(best - points[-2 if upward else 1])
        gap *= 2 if len(points) > 2 else 1
        onward = float(np.clip(best + (gap if upward else -gap), *bounds))
        if onward != best:
            return onward, False
        inward = points[-2 if upward else 1]  # at a bound: the minimum may lie just inside
        return ((best + inward) / 2, False) if abs(best - inward) > stride / 4 else (best, True)

    low, high = points[position - 1], points[position + 1]
    near = np.array(sorted(points, key=lambda x: abs(x - best))[:3])
    curvature, slope, _ = np.polyfit(near - best, [values[x] - values[best] for x in near], 2)
    if max(values[low], values[high]) - values[best] < enough:
        return best, True
    if curvature > 0 and low < (vertex := float(best - slope / (2 * curvature))) < high:
        if slope**2 / (4 * curvature) >= enough:
            return vertex, False
        # A parabola through distant points can agree with the best one by chance. It is trusted
        # only if the criterion at its points is within about `reach` of the best.
        spread = curvature * np.prod(np.sort(np.abs(near - best))[1:])
        if spread < reach and np.abs(near - best).max() < stride:
            return vertex, True
        return float(best + np.clip(1 / np.sqrt(curvature), 0, (high - best) / 3)), False
    return (best + (low if best - low > high - best else high)) / 2, False
