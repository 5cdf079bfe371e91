"""The search for the variances that minimise the REML criterion.

1. Start where each term keeps about a third of its freedom, and leap to the best point of a cheap
   scan along each variance (`scan`).
2. Take Newton steps, with the criterion's exact derivatives (`newton`, `reml`).
3. Scan again. If a variance has a separate, lower minimum, move there and go back to 2.

A `large` model starts close to its answer, and leaves its last steps to `large/finish`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from stvcm.engine.large.finish import LAST_STEP, finish
from stvcm.engine.newton import LARGEST_MOVE, Search, minimise
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import Mode

_SHORT_MOVE = 0.7  # in a large model, where a longer step comes only from a poor Hessian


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
    large: bool = False,
) -> Search[Mode]:
    """`evaluate` gives the mode at some variances. Those in `held` stay at their `start`."""
    held = penalty.held if held is None else held | penalty.held
    longest, ceiling = _SHORT_MOVE if large else LARGEST_MOVE, penalty.ceiling(diagonal)
    newton = partial(minimise, ceiling=ceiling, held=held, on_step=on_step, longest=longest)
    descend = partial(newton, evaluate, tolerance=max(tolerance, LAST_STEP * large))

    def approach() -> Search[Mode]:
        if start is None:
            first = penalty.with_given(starting_variances(penalty, diagonal))
            search = descend(_leap(evaluate, first, held))
        else:
            search = descend(evaluate(penalty.with_given(start)))
        # A rough fit, for starting values, need not look for a better optimum.
        for _ in range(np.count_nonzero(~held) if tolerance < 1 else 0):
            if (better := _rival(evaluate, search.trial, held)) is None:
                break
            search = descend(better).after(search.trace)
        return search

    return finish(approach, evaluate, newton, tolerance) if large else approach()


def _rival(evaluate: Callable[[np.ndarray], Mode], mode: Mode, held: np.ndarray) -> Mode | None:
    """A separate and lower minimum along one variance, if the scans reveal one."""
    moves = ({a: scan.best} for a, scan in mode.scans(held).items() if scan.rival)
    return next(filter(None, (_if_lower(evaluate, mode, move) for move in moves)), None)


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
