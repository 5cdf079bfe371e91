"""The fit of a linear mixed model, from its cross-products to its `Solution`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stvcm.engine.large.columns import is_large
from stvcm.engine.large.start import fit_strong
from stvcm.engine.newton import TOLERANCE
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import GaussianMode
from stvcm.engine.search import search_variances
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts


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
    screen: bool = False,
) -> Solution:
    """Estimate the variances by REML (or ML); those marked in `held` stay at their start.

    A `start` is taken to be close, unless `screen` asks for the search on the strong columns.
    """
    system, large = build_system(products.gram), is_large(products.layout)
    if large and (start is None or screen):
        strong = fit_strong(products, penalty, start, held, restricted, known_scale, on_step)
        start = strong.variances
        held = np.ones(len(start), dtype=bool) if tolerance >= 1 else held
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
        large,
    )
    mode = search.trial
    return Solution(
        products=products,
        penalty=penalty,
        variances=mode.variances,
        coefficients=mode.coefficients,
        scale=mode.scale,
        dof=float(mode.dof),
        criterion=float(mode.criterion - search.expected_fall),
        steps=search.steps,
        converged=search.converged,
        trace=np.array(search.trace),
        stopped=search.stopped,
    ).reusing(mode.factor)
