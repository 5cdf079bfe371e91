"""The search for the variances that minimise the REML criterion.

1. Start where each term keeps about a third of its freedom, and leap to the best point of a cheap
   scan along each variance (`scan`).
2. Take Newton steps, with the criterion's exact derivatives (`newton`, `reml`).
3. Scan again. If a variance has a separate, lower minimum, move there and go back to 2.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stvcm.engine.levels import build_system
from stvcm.engine.newton import TOLERANCE, Search, minimise
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import GaussianMode, Mode
from stvcm.engine.solution import Solution
from stvcm.linalg.products import CrossProducts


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
) -> Search[Mode]:
    held = penalty.held if held is None else held | penalty.held
    limits = penalty.ceiling(diagonal), held, tolerance, on_step
    if start is None:
        start = penalty.with_given(starting_variances(penalty, diagonal))
        search = minimise(evaluate, _leap(evaluate, start, held), *limits)
    else:
        search = minimise(evaluate, evaluate(penalty.with_given(start)), *limits)
    if tolerance >= 1:  # a rough fit, for starting values, need not look for a better optimum
        return search
    for _ in range(np.count_nonzero(~held)):
        mode = search.trial
        rivals = ({a: scan.best} for a, scan in mode.scans(held).items() if scan.rival)
        better = next(filter(None, (_if_lower(evaluate, mode, move) for move in rivals)), None)
        if better is None:
            break
        onward = minimise(evaluate, better, *limits)
        search = replace(onward, trace=[*search.trace, *onward.trace[1:]])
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
    known_scale: bool = False,
    start: np.ndarray | None = None,
    held: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    on_step: Callable[[], object] | None = None,
) -> Solution:
    """Estimate the variances by REML (or ML); those marked in `held` stay at their start."""
    system = build_system(products.gram)
    search = search_variances(
        lambda variances: GaussianMode(
            products, system, penalty, variances, restricted, known_scale
        ),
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
        trace=np.array(search.trace),
        stopped=search.stopped,
    ).reusing(mode.factor)
