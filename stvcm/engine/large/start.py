"""A large model's starting variances: those of the model without its weak columns (`columns`)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from stvcm.engine.large.columns import strong_columns
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import GaussianMode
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
        fewer, own = products.on(np.flatnonzero(kept)), layout.coefficients_of(np.flatnonzero(kept))
        system, weights = build_system(fewer.gram), penalty.on(own)
        evaluate = partial(
            GaussianMode, fewer, system, weights, restricted=restricted, known_scale=known_scale
        )
        search = search_variances(evaluate, weights, system.diagonal, start, held, _ROUGH, on_step)
        start = search.aim
        strong = strong_columns(penalty, start, diagonal, layout)
        if np.count_nonzero(strong & ~kept) < 0.05 * np.count_nonzero(kept):
            break
        kept |= strong  # more columns matter at these variances
    if search.doubt > _CLOSE:
        search = search_variances(evaluate, weights, system.diagonal, start, held, 0.3, on_step)
        start = search.aim
    coefficients = np.zeros(layout.size)
    coefficients[own] = search.trial.coefficients
    mode = search.trial
    return StrongFit(start, coefficients, mode.scale, float(mode.factor.edf.sum()))
