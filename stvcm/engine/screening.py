"""Most columns of a large model carry almost nothing, and a search can do without them.

A column is weak when its information G_ii is small beside its prior precision L_i. Its part in the
criterion's gradient is its edf less its roughness, and these are small and equal on average. So
the model without the weak columns has nearly the same best variances. With a third of the columns
its equations cost a twenty-seventh as much, and the whole model then needs only a step or two.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from stvcm.engine.newton import Trial
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import GaussianMode, Mode
from stvcm.engine.search import search_variances
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts, Layout

_MANY_COLUMNS = 600  # of one group; below this, a factorization costs too little to matter
_ROUGH = 3.0  # a promised fall at which it is time to look for more strong columns
_CLOSE = 0.02  # how near their optimum it ends, since the weak columns move that by more
_WEAK = 0.3  # G_ii / L_i
_FEWEST = 50  # of each component's columns, so that a variance near zero can still rise


def is_large(layout: Layout) -> bool:
    return layout.width >= _MANY_COLUMNS


def strong_columns(
    penalty: Penalty, variances: np.ndarray | None, diagonal: np.ndarray, layout: Layout
) -> np.ndarray:
    """Marks those of one group's columns that are not weak, globally or in some deviation.

    Without `variances` it is a first guess: each component's best-informed columns.
    """
    strong = penalty.fixed
    if variances is not None:
        strong = diagonal >= _WEAK * penalty.precision(variances, diagonal)
    for weights in penalty.weights * ~penalty.removed:
        own = np.flatnonzero(weights)
        count = _FEWEST * len(np.unique(own // layout.width))  # for each copy that it covers
        if len(np.unique(weights[own])) == 1:  # a random effect, whose levels count only together
            count = len(own)
        strong[own[np.argsort(-(diagonal[own] / weights[own]), kind="stable")[:count]]] = True
    return np.asarray(strong[: layout.dense].reshape(layout.copies, -1).any(axis=0))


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


class Corrected:
    """The criterion near an `exact` mode: the strong columns' own, and a parabola for the rest.

    Nearly all of its departure from a parabola comes from the strong columns. So its minimum lies
    about ten times as near the true one as a Newton step from `exact` does.
    """

    def __init__(self, exact: Mode) -> None:
        products, penalty, self.origin = exact.products, exact.penalty, exact.variances
        diagonal, layout = exact.factor.system.diagonal, products.layout
        kept = np.flatnonzero(strong_columns(penalty, self.origin, diagonal, layout))
        fewer = products.on(kept)
        self.strong = partial(
            GaussianMode,
            fewer,
            build_system(fewer.gram),
            penalty.on(layout.coefficients_of(kept)),
            restricted=exact.integrated is exact.factor,
            known_scale=np.isinf(exact.dof),
        )
        own = self.strong(exact.variances)
        whole, part = exact.derivatives(), own.derivatives()
        self.level = exact.criterion - own.criterion
        self.gradient, self.hessian = whole.gradient - part.gradient, whole.hessian - part.hessian

    def __call__(self, variances: np.ndarray) -> Trial:
        own, step = self.strong(variances), variances - self.origin
        part, bend = own.derivatives(), self.hessian @ step
        whole = replace(
            part, gradient=part.gradient + self.gradient + bend, hessian=part.hessian + self.hessian
        )
        criterion = own.criterion + self.level + (self.gradient + bend / 2) @ step
        return SimpleNamespace(variances=variances, criterion=criterion, derivatives=lambda: whole)
