"""Find the highest peak of the profile likelihood at every focal point.

The profile can have several peaks, so a climb from gamma = 0 is not enough: the safe way is to
trace the whole profile on a grid and climb each peak. But nearby focal points have nearly the
same profile. A few well-spread *scouts* trace theirs. A point whose nearest scouts all saw the
same single, clear peak climbs from there; any other point traces its own profile. Scouts lend
only starting values: every result is a maximum of the point's own likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stvcm.local.families import Array
from stvcm.local.variance.likelihood import BOUND, Distances, LocalLikelihood
from stvcm.local.variance.newton import Peaks, climb

_OUTWARD = BOUND * np.array([0.06, 0.13, 0.22, 0.33, 0.46, 0.62, 0.8, 1])
_GRID = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])
_SCOUTS = 32
_CONSULTED = 3  # scouts that a focal point listens to
_AGREEMENT = 2.0  # how far apart in g their peaks may be


def _trace(
    problem: LocalLikelihood, distances: Distances, constant: Peaks
) -> tuple[Array, Array, Array]:
    """The profile on the grid: parameters, values and slopes, by focal point and grid point."""
    count, middle = len(distances), len(_OUTWARD)
    theta = np.empty((count, len(_GRID), constant.theta.shape[1]))
    value, slope = np.empty((2, count, len(_GRID)))

    # Walk outwards from the global model, both ways at once, each fit starting the next.
    sides = [-1, 1] if problem.least_g < 0 else [1]
    point, side = np.tile(np.arange(count), len(sides)), np.repeat(sides, count)
    here = climb(problem, distances, np.tile(constant.theta, (count, 1)), free=False)[point]
    for position in range(middle + 1):
        column = middle + side * position
        if position:
            change = _GRID[column] - here.theta[:, -1]
            b = here.theta[:, :-1] + here.drift * change[:, None]
            start = np.column_stack([b, _GRID[column]])
            here = climb(problem, distances[point], start, free=False, tolerance=1e-6)
        theta[point, column], value[point, column] = here.theta, here.value
        slope[point, column] = here.slope
    allowed = problem.least_g <= _GRID
    return theta[:, allowed], value[:, allowed], slope[:, allowed]


def _summits(value: Array, slope: Array) -> np.ndarray:
    """Grid points beside a peak: those that rise towards a neighbour which is no higher."""
    padded = np.pad(value, ((0, 0), (1, 1)), constant_values=-np.inf)
    summits = value >= np.where(slope > 0, padded[:, 2:], padded[:, :-2])
    summits[np.arange(len(value)), value.argmax(axis=1)] = True
    return summits


def search_fully(
    problem: LocalLikelihood, distances: Distances, constant: Peaks
) -> tuple[Peaks, np.ndarray]:
    """The highest peak of each profile, and whether it stands clear of any rival."""
    theta, value, slope = _trace(problem, distances, constant)
    owner, column = np.nonzero(_summits(value, slope))
    peaks = climb(problem, distances[owner], theta[owner, column], free=True)
    order = np.lexsort((-peaks.value, owner))
    best = peaks[order[np.searchsorted(owner, np.arange(len(distances)))]]

    # At a point nearby another peak could overtake this one, or a flat tail could turn upwards.
    profile, top = problem.loglik(value), problem.loglik(best.value)
    margin = 8 + 0.2 * (top - profile.min(axis=1))
    rival = problem.loglik(peaks.value) > (top - margin)[owner]
    rival &= np.abs(peaks.theta[:, -1] - best.theta[owner, -1]) > 0.01
    clear = (profile[:, [0, -1]].max(axis=1) < top - margin / 3) & best.converged
    clear[owner[rival]] = False
    return best, clear


def _spread(points: Array, count: int) -> np.ndarray:
    """Positions of up to `count` points, each as far as can be from those chosen before it."""
    gap = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    chosen = []
    for _ in range(min(count, len(points))):
        chosen.append(gap.argmax())
        new = ((points - points[chosen[-1]]) ** 2).sum(axis=1)
        gap = new if len(chosen) == 1 else np.minimum(gap, new)
    return np.array(chosen)


@dataclass(frozen=True, eq=False)
class Hints:
    """What the scouts tell each focal point."""

    start: Array  # the nearest scout's peak
    trusted: np.ndarray  # whether one climb from there is enough

    def __getitem__(self, rows: slice) -> Hints:
        return Hints(self.start[rows], self.trusted[rows])


def scout(problem: LocalLikelihood, focal: Array, distances: Distances, constant: Peaks) -> Hints:
    """Search a few of the distinct `focal` points fully, and pass on what they find."""
    scouts = _spread(focal, _SCOUTS)
    best, clear = search_fully(problem, distances[scouts], constant)
    ranks = np.arange(min(_CONSULTED, len(scouts))) + 1
    nearest = KDTree(focal[scouts]).query(focal, k=ranks)[1]
    trusted = clear[nearest].all(axis=1) & (np.ptp(best.theta[nearest, -1], axis=1) < _AGREEMENT)
    trusted[scouts] = True
    return Hints(best.theta[nearest[:, 0]], trusted)


def search(problem: LocalLikelihood, distances: Distances, constant: Peaks, hints: Hints) -> Peaks:
    """The maximum over b and g at each focal point."""
    peaks = constant[np.zeros(len(distances), dtype=np.intp)]
    quick = np.flatnonzero(hints.trusted)
    peaks[quick] = climb(problem, distances[quick], hints.start[quick], free=True)
    doubtful = np.flatnonzero(~hints.trusted | ~peaks.converged | (peaks.value < constant.value))
    if len(doubtful):
        peaks[doubtful] = search_fully(problem, distances[doubtful], constant)[0]
    return peaks
