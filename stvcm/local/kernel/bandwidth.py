"""Choose the bandwidth with the least AICc or cross-validation score.

The score can have several dips, and is ragged when a bandwidth counts rows, so a golden-section
search may stop in the wrong one. Here a coarse grid runs from the widest bandwidth down until the
windows give out. Then every promising dip is narrowed until both its neighbours have been tried,
and last every count of rows near the best is tried.
"""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from stvcm.errors import DataError, check_choice
from stvcm.local.families import Array
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.scores import BandwidthScore, score
from stvcm.local.kernel.weights import REACH, WindowKernel
from stvcm.local.status import Status
from stvcm.runtime import Progress

_CRITERIA = ("aicc", "cv")

# A separated or collinear window has a fitted value but no estimates. A few are tolerated, or one
# uniform district, or one remote row, would force a wide bandwidth on the whole map.
_MOST_FLAGGED = 0.1

_FINE = 1.0001  # the ratio of neighbouring fixed bandwidths
_AT_ONCE = 4  # values of the grid in one pass
_SWEEP_PAIRS = 10_000_000  # of focal point and row, to spend on each side of the best count
_PROMISING = 0.005  # a dip this near the best one, in deviance per row, could still overtake it


def read_kernel(
    name: Any, bandwidth: Any, adaptive: Any
) -> tuple[WindowKernel | None, float | str]:
    """Check the three arguments of `fit_local`."""
    check_choice("kernel", name, (None, *REACH))
    check_choice("adaptive", adaptive, (True, False))
    if isinstance(bandwidth, str):
        check_choice("bandwidth", bandwidth, _CRITERIA)
    elif (
        isinstance(bandwidth, bool)
        or not isinstance(bandwidth, Real)
        or not 0 < float(bandwidth) < 1e100
    ):
        raise ValueError(f"bandwidth={bandwidth!r} must be a positive number, 'aicc' or 'cv'.")
    if name is None:
        if bandwidth != "aicc" or not adaptive:
            raise ValueError("bandwidth= and adaptive= need a kernel. Add kernel='bisquare'.")
        return None, bandwidth
    width = bandwidth if isinstance(bandwidth, str) else float(bandwidth)
    return WindowKernel(name, adaptive), width


def choose(
    model: KernelModel,
    bandwidth: float | str,
    executor: Executor | None = None,
    progress: bool | None = False,
) -> tuple[BandwidthScore, BandwidthScore | None]:
    """Score a given bandwidth, or search by a criterion.

    If the search was stopped by unusable windows, the first bandwidth with them is returned too.
    """
    if isinstance(bandwidth, str):
        return _search(model, bandwidth, executor, progress)
    n = len(model.points)
    if model.kernel.adaptive:
        if bandwidth % 1 or not 2 <= bandwidth <= n:
            raise DataError(
                f"bandwidth={bandwidth:g} counts the nearest rows, so it must be a whole number "
                f"from 2 to {n:,}. For a distance, pass adaptive=False."
            )
        bandwidth = int(bandwidth)
    return score(model, [bandwidth], executor, progress)[0], None


def _candidates(model: KernelModel) -> Array:
    """Every bandwidth that could be chosen, widest first."""
    n, k = model.design.shape
    if model.kernel.adaptive:
        return np.arange(n, min(k + 1, n - 1) if model.kernel.name == "bisquare" else 1, -1)
    places = np.unique(model.points, axis=0)
    widest = 2 * np.hypot(*np.ptp(places, axis=0))
    narrowest = max(KDTree(places).query(places, k=[2])[0].min() / 4, 1e-6 * widest)
    return widest / _FINE ** np.arange(np.log(widest / narrowest) / np.log(_FINE))


def _loss(model: KernelModel, found: BandwidthScore, criterion: str) -> float:
    """The criterion as a deviance per row, or infinity for a bandwidth that may not be chosen."""
    collinear, separated = found.shares[Status.COLLINEAR], found.shares[Status.SEPARATED]
    # No row is remote for an adaptive kernel, so its windows must all have full rank.
    refused = found.shares[Status.FAILED] or (collinear and model.kernel.adaptive)
    if refused or collinear + separated > _MOST_FLAGGED or np.isinf(found.aicc):
        return np.inf
    if criterion == "aicc":
        return found.aicc / len(model.points)
    return found.cv if model.problem.shift is None else np.log(found.cv)


def _next_trials(known: np.ndarray, losses: Array, logs: Array) -> set[int]:
    """Positions among the candidates, whose `logs` are given, beside the best that are `known`."""
    padded = np.pad(losses, 1, constant_values=np.inf)
    dips = np.flatnonzero((losses < padded[:-2]) & (losses <= padded[2:]))
    trials: set[int] = set()
    for i in dips[losses[dips] < losses.min() + _PROMISING]:
        left, middle, right = trio = known[np.clip([i - 1, i, i + 1], 0, len(known) - 1)]
        guesses = set()
        if np.isfinite(heights := padded[i : i + 3]).all():
            # Bracket the lowest point of the parabola through the three.
            a, b, _ = np.polyfit(logs[trio] - logs[middle], heights - heights[1], 2)
            vertex = left + np.abs(logs[left:right] - logs[middle] + b / (2 * a)).argmin()
            step = max((right - left) // 20, 1)
            guesses = set(np.clip([vertex - step, vertex, vertex + step], left, right))
        trials |= guesses.difference(known) or {(left + middle) // 2, (middle + right + 1) // 2}
    return trials.difference(known)


def _sweep(model: KernelModel, best: int, counts: Array) -> set[int]:
    """The positions around the best count of rows: more of them where windows are cheap."""
    n = len(model.points)
    pairs = n * min(counts[best] * REACH[model.kernel.name] ** 2, n)
    half = int(np.clip(_SWEEP_PAIRS / pairs, 3, 12))
    return set(range(max(best - half, 0), min(best + half + 1, len(counts))))


def _search(
    model: KernelModel, criterion: str, executor: Executor | None, progress: bool | None
) -> tuple[BandwidthScore, BandwidthScore | None]:
    """See `choose`. If no bandwidth is usable, the answer is the widest."""
    options = _candidates(model)
    logs = np.log(options)
    # Few rows make the score more ragged, and each trial cheaper.
    ratio = 1.25 if len(model.points) < 1000 else 2
    steps = np.floor((logs[0] - logs) / np.log(ratio))
    grid = np.union1d(np.unique(steps, return_index=True)[1], len(options) - 1)
    tried: dict[int, BandwidthScore] = {}

    with Progress(None, "Bandwidths tried", progress) as bar:

        def attempt(positions: Iterable[int]) -> None:
            ordered = sorted(positions)
            found = score(model, options[ordered].tolist(), executor)
            tried.update(zip(ordered, found, strict=True))
            bar.update(len(ordered))

        for first in range(0, len(grid), _AT_ONCE):
            attempt(grid[first : first + _AT_ONCE])
            if np.isinf(_loss(model, tried[max(tried)], criterion)):
                break
        while True:
            known = np.array(sorted(tried))
            losses = np.array([_loss(model, tried[position], criterion) for position in known])
            trials = _next_trials(known, losses, logs)
            if not trials and model.kernel.adaptive and np.isfinite(losses.min()):
                trials = _sweep(model, known[losses.argmin()], options).difference(known)
            if not trials:
                break
            attempt(trials)

    winner = losses.argmin()
    blocked = winner + 1 < len(known) and np.isinf(losses[winner + 1])
    return tried[known[winner]], tried[known[winner + 1]] if blocked else None
