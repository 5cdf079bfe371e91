"""The search for the variances that minimise the REML criterion.

1. Start where each term keeps about a third of its freedom, and leap to the best point of a cheap
   scan along each variance (`scan`).
2. Take Newton steps, with the criterion's exact derivatives (`newton`, `reml`).
3. Scan again. If a variance has a separate, lower minimum, move there and go back to 2.

A large model starts from the answer for its strong columns, and aims its steps with their `cheaper`
criterion (`screening`). Derivatives cost twice as much as the criterion, so its last step goes
without.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from stvcm.engine.newton import LARGEST_MOVE, Search, Trial, minimise
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import Mode

LAST_STEP = 0.9  # a step that promises a smaller fall than this lands next to the optimum
_MISS = 1e-6  # how far above it a large model may end: a thousandth of a standard error
_SHORT_MOVE = 0.7  # it starts close, where a longer step comes only from a poor Hessian

# From a mode, to a criterion that costs less and is nearly the same near it.
Cheaper = Callable[[Mode], Callable[[np.ndarray], Trial]]


def starting_variances(penalty: Penalty, diagonal: np.ndarray) -> np.ndarray:
    """Variances that leave each term about a third of its columns' freedom."""
    start = penalty.detectable(diagonal)
    for a, weights in enumerate(penalty.weights):
        own = (weights > 0) & (diagonal > 0)
        if own.any():
            start[a] = np.quantile(weights[own] / diagonal[own], 0.3)
        if penalty.removed[weights > 0].all():
            start[a] = 0
    return start


def search_variances(
    evaluate: Callable[[np.ndarray], Mode],
    penalty: Penalty,
    diagonal: np.ndarray,
    start: np.ndarray | None,
    held: np.ndarray | None,
    tolerance: float,
    on_step: Callable[[], object] | None,
    cheaper: Cheaper | None = None,
) -> Search[Mode]:
    held = penalty.held if held is None else held | penalty.held
    ceiling, costly = penalty.ceiling(diagonal), cheaper is not None
    longest = _SHORT_MOVE if costly else LARGEST_MOVE
    newton = partial(minimise, ceiling=ceiling, held=held, on_step=on_step, longest=longest)
    descend = partial(newton, evaluate, tolerance=max(tolerance, LAST_STEP * costly))
    if start is None:
        start = penalty.with_given(starting_variances(penalty, diagonal))
        search = descend(_leap(evaluate, start, held))
    else:
        search = descend(evaluate(penalty.with_given(start)))
    # A rough fit, for starting values, need not look for a better optimum.
    for _ in range(np.count_nonzero(~held) if tolerance < 1 else 0):
        if (better := _rival(evaluate, search.trial, held)) is None:
            break
        search = descend(better).after(search.trace)
    if cheaper is None or search.ahead is None:
        return search

    aimed = partial(_aimed_better, cheaper, newton, np.clip(tolerance, _MISS, 1e-3))
    search = aimed(search)
    if tolerance > _MISS and max(search.doubt, search.left / 100) < tolerance:
        return search  # only the criterion is wanted, and the step's promise gives that
    while search.ahead is not None and search.left >= _MISS:
        promised, before, ahead = search.left, search.trial.criterion, search.ahead
        trace, doubt, information = search.trace, search.doubt, _reusable(search.trial, ahead)
        del search  # so that two large factors are not held at once
        search = Search(evaluate(ahead), trace, True, "the last step gained what it promised")
        search.trial.information = information
        trace.append(np.append(search.trial.criterion, search.trial.variances))
        # A step that gains a share e less than it promised leaves about e^2 of that to be gained.
        gain = before - search.trial.criterion
        if max((gain - promised) ** 2 / promised, doubt) < max(tolerance, _MISS):
            return search
        if gain < promised / 2:  # the promises are poor, so go on in the ordinary way
            return descend(search.trial, tolerance=_MISS).after(search.trace)
        search = aimed(descend(search.trial, tolerance=LAST_STEP).after(search.trace))
    return search


def _reusable(mode: Mode, variances: np.ndarray) -> np.ndarray | None:
    """An estimated information is slow and a few per cent off, so it serves after a short step."""
    near = np.allclose(variances, mode.variances, rtol=0.1, atol=0)
    return mode.information if near and mode.integrated.probed else None


def _rival(evaluate: Callable[[np.ndarray], Mode], mode: Mode, held: np.ndarray) -> Mode | None:
    """A separate and lower minimum along one variance, if the scans reveal one."""
    moves = ({a: scan.best} for a, scan in mode.scans(held).items() if scan.rival)
    return next(filter(None, (_if_lower(evaluate, mode, move) for move in moves)), None)


def _aimed_better(
    cheaper: Cheaper, newton: Callable[..., Search[Trial]], allowed: float, search: Search[Mode]
) -> Search[Mode]:
    """With its step ahead going to the minimum of a `cheaper` criterion, if it is in doubt."""
    if search.trial.factor.probed:  # its Hessian's own error would undo a finer aim
        allowed = max(allowed, search.left / 300)
    if search.ahead is None or search.doubt < allowed:
        return search
    near = cheaper(search.trial)
    found = newton(near, near(search.ahead), tolerance=1e-3)
    left = search.trial.criterion - found.trial.criterion + found.left
    if found.ahead is None or not 0 < left < 5 * search.left:
        return search
    return replace(search, ahead=found.ahead, left=left, doubt=search.doubt / 300)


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
