"""The outer search, over all parameters but the smooths' variances.

Those variances are the cheap inner block: each point of this search has fitted them already
(`search`). A point gives the criterion, its gradient g and a curvature B, and the step d minimises

    g'd + d'Bd / 2

within the bounds and a trust region. The region shrinks whenever the criterion falls by much less
than this promised, as it does on the curved ridges of an error model. B is only an approximation,
so the changes in g over the last few steps correct it (the BFGS update).
"""

from __future__ import annotations

from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from stvcm.engine.parameters import Parameters
from stvcm.engine.quadratic import bounded_step

MOST_STEPS = 100
_NEAR = 10.0  # a promised fall below which the criterion is about quadratic over a step
_REMEMBERED = 4  # steps, for the BFGS update
_NEGLIGIBLE = 1e-3  # a fall that leaves the parameters a thirtieth of a standard error off


class Point(Protocol):
    """The model at one vector of parameters. Derivatives cost more, so they come on request."""

    x: np.ndarray
    unsettled: float  # how far the criterion may yet move, since the inner fit stopped early
    variances: np.ndarray

    @property
    def criterion(self) -> float: ...

    @property
    def parameters(self) -> Parameters: ...

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """g and B."""

    def moved(self, x: np.ndarray, within: float) -> Self:
        """The point at another x, found from this one. It may be unsettled by up to `within`."""


P = TypeVar("P", bound=Point)


class Optimum(NamedTuple, Generic[P]):
    point: P
    trace: list[dict[str, float]]  # a row for each point: the criterion, the variances, then x
    converged: bool
    stopped: str  # why, in words
    last_move: np.ndarray  # the step that was too short to try


class Proposal(NamedTuple):
    move: np.ndarray
    promised: float  # the fall of the criterion
    used: float  # the share of the trust region


def optimize(point: P, tolerance: float) -> Optimum[P]:
    """Go on from `point` until a step promises a smaller fall than `tolerance`."""
    trace, region, stride, parameters = [_row(point)], 1.0, 0 * point.x, point.parameters
    history: list[tuple[np.ndarray, np.ndarray]] = []  # steps, and their changes in g
    for _ in range(MOST_STEPS):
        gradient, curvature = point.derivatives()
        for move, change in history[-_REMEMBERED:]:
            curvature = bfgs_update(curvature, move, change)
        step = propose(point.x, gradient, curvature, parameters, region)
        if max(step.promised, point.unsettled) < tolerance:
            # A region that has shrunk to nothing promises nothing, wherever it lies.
            wider = propose(point.x, gradient, curvature, parameters, max(region, 0.05))
            if wider.promised < max(20 * tolerance, _NEGLIGIBLE):
                return Optimum(point, trace, True, "a further step would gain nothing", step.move)
            return Optimum(point, trace, False, "no step lowered the criterion", 0 * point.x)

        x = parameters.clipped(point.x + step.move * _lengthening(step.move, stride, curvature))
        try:
            trial = point.moved(x, max(step.promised / 100, tolerance / 4))
            # A trial whose inner fit is far from settled has gone astray, and is no excuse.
            slack = point.unsettled + min(trial.unsettled, step.promised + tolerance)
            fall = point.criterion - trial.criterion
        except np.linalg.LinAlgError:
            fall, slack = -np.inf, 0.0
        if not fall + slack > step.promised / 4:
            region, history = region * step.used / (1.5 if history else 3), []
        elif fall > 0.7 * step.promised:
            region = min(2 * region, 1.0)
        stride = (x - point.x) * (fall - slack > 1.2 * step.promised)
        if fall + slack > 0:
            long = step.promised > _NEAR and step.used * region > 0.2
            if long or (np.abs(stride) > 0.7)[~parameters.is_variance].any():
                history = []
            elif step.promised > 5 * slack:  # else the change in g may be the inner fit's
                history.append((x - point.x, trial.derivatives()[0] - gradient))
            point = trial
            trace.append(_row(point))
    settled = max(step.promised, point.unsettled) < _NEGLIGIBLE and region > 0.05
    return Optimum(
        point, trace, settled, f"it reached the limit of {MOST_STEPS} steps", 0 * point.x
    )


def _row(point: Point) -> dict[str, float]:
    variances = {f"variance {a}": v for a, v in enumerate(point.variances)}
    x = dict(zip(point.parameters.names, point.x, strict=True))
    return {"criterion": point.criterion} | variances | x


def propose(
    x: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    parameters: Parameters,
    region: float = 1.0,
) -> Proposal:
    """The step is found in standard errors, since the parameters' own units differ widely."""
    low, high = parameters.step_limits(x, curvature, region)
    size, move = np.sqrt(np.abs(np.diag(curvature))), np.zeros(len(x))
    free = (size > 0) & (low * size < high * size)  # a field without variance has no range
    if not free.any():
        return Proposal(move, 0.0, 1.0)
    size, low, high = size[free], low[free], high[free]
    scaled = curvature[np.ix_(free, free)] / np.outer(size, size)
    found, promised = bounded_step(gradient[free] / size, scaled, low * size, high * size, 1e-6)
    move[free] = np.select([found <= low * size, found >= high * size], [low, high], found / size)
    used = np.abs(move[free]) / np.maximum(np.where(found < 0, -low, high), 1e-300)
    return Proposal(move, promised, max(float(used.max()), 1e-6))


def _lengthening(move: np.ndarray, stride: np.ndarray, curvature: np.ndarray) -> float:
    """On a tail that flattens toward a bound, steps gain more than they promise, and never shorten.

    So a `move` that repeats such a `stride` is made twice as long as that.
    """
    own, across, last = (
        a @ curvature @ b for a, b in [(move, move), (move, stride), (stride,) * 2]
    )
    repeats = min(own, last) > 0 and across > 0.9 * np.sqrt(own * last)
    onward = repeats and np.abs(move).max() > 0.9 * min(np.abs(stride).max(), 1)
    return max(2 * float(np.sqrt(last / own)), 1) if onward else 1.0


def bfgs_update(B: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """B, corrected so that this move gives this change in g, or as near as keeps B positive."""
    assumed = B @ move
    if not (bend := move @ assumed) > 0:
        return B
    if move @ change < 0.2 * bend:
        share = 0.8 * bend / (bend - move @ change)
        change = share * change + (1 - share) * assumed
    return B + np.outer(change, change) / (move @ change) - np.outer(assumed, assumed) / bend
