"""Most columns of a large model carry almost nothing, and a search can do without them.

A column is weak when its information G_ii is small beside its prior precision L_i. Its part in the
criterion's gradient is its edf less its roughness, and these are small and equal on average. So
the model without the weak columns has nearly the same best variances. With a third of the columns
its equations cost a twenty-seventh as much. The search runs there (`start`), and the whole model
then needs only a step or two (`finish`).
"""

from __future__ import annotations

import numpy as np

from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import GaussianMode
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts, Layout

_MANY_COLUMNS = 600  # of one group; below this, a factorization costs too little to matter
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


class FewerColumns:
    """The linear model with only the `kept` columns. Call it for its mode at some variances."""

    def __init__(
        self,
        products: CrossProducts,
        penalty: Penalty,
        kept: np.ndarray,
        restricted: bool,
        known_scale: bool,
    ) -> None:
        columns = np.flatnonzero(kept)
        self.own = products.layout.coefficients_of(columns)  # among the whole model's coefficients
        self.products, self.penalty = products.on(columns), penalty.on(self.own)
        self.system = build_system(self.products.gram)
        self.restricted, self.known_scale = restricted, known_scale

    def __call__(self, variances: np.ndarray) -> GaussianMode:
        return GaussianMode(
            self.products, self.system, self.penalty, variances, self.restricted, self.known_scale
        )
