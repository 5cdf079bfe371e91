"""A large model's starting variances: those of the model without its weak columns (`columns`)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from stvcm.engine.large.columns import FewerColumns, strong_columns
from stvcm.engine.penalty import Penalty
from stvcm.engine.search import search_variances
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts

_ROUGH = 3.0  # a promised fall at which it is time to look for more strong columns
_CLOSE = 0.02  # how near their optimum the search ends, since the weak columns move that by more


class StrongFit(NamedTuple):
    """The model without its weak columns, whose coefficients are zero."""

    variances: np.ndarray
    coefficients: np.ndarray
    scale: float
    edf: float


def fit_strong(
    products: CrossProducts,
    penalty: Penalty,
    start: np.ndarray | None,
    held: np.ndarray | None,
    restricted: bool,
    known_scale: bool,
    on_step: Callable[[], object] | None,
) -> StrongFit:
    """Search on the strong columns, and take in more for as long as the variances ask for them."""
    layout, diagonal = products.layout, build_system(products.gram).diagonal
    kept = strong_columns(penalty, start, diagonal, layout)
    while True:
        fewer = FewerColumns(products, penalty, kept, restricted, known_scale)
        search_from = partial(search_variances, fewer, fewer.penalty, fewer.system.diagonal)
        search = search_from(start, held, _ROUGH, on_step)
        start = search.aim
        strong = strong_columns(penalty, start, diagonal, layout)
        if np.count_nonzero(strong & ~kept) < 0.05 * np.count_nonzero(kept):
            break
        kept |= strong  # more columns matter at these variances
    if search.model_error > _CLOSE:
        search = search_from(start, held, 0.3, on_step)
        start = search.aim
    mode, coefficients = search.trial, np.zeros(layout.size)
    coefficients[fewer.own] = mode.coefficients
    return StrongFit(start, coefficients, mode.scale, float(mode.factor.edf.sum()))
