"""A weak prior that keeps the errors from taking the place of a family's own variance.

With one row at a place, errors that differ from one neighbour to the next look like the family's
own randomness. The likelihood is then nearly flat along a ridge. On it a gamma's scale can fall to
zero, and a binary model's errors and coefficients can grow together without end. So the search adds

    k log(1 + u / s)

to the criterion, where u is the variance of the errors' difference between neighbours, and s that
of the family on the link scale. At k = 2 the prior is proportional to the family's share of the two
(after Chung and others 2013). REML's flat prior rewards a binary model's growth by 1 for each fixed
effect, so k is larger by their number.
"""

from __future__ import annotations

import numpy as np

from stvcm.correlation.coordinates import SearchScale
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.parts import PARTS
from stvcm.engine.errors.gls import ErrorState, Regression
from stvcm.engine.solution import count_fixed
from stvcm.families import Family


class NoisePrior:
    def __init__(self, model: Regression, family: Family) -> None:
        rows, cells, cell = model.rows, model.errors.cells, model.errors.cell
        binary, self.alone = family.counts_trials, {}
        self.k = 2 + binary * model.restricted * count_fixed(model.penalty, rows.layout)
        amounts = family.has_likelihood and not (family.known_scale or family.reaches_edge)
        if family.linear or not (binary or amounts):
            return
        # A part counts as far as rows are alone in having one of its values.
        trials = rows.weights if binary else np.ones(len(cell))
        for name, part in PARTS.items():
            unit = cells.series[1] if part.time == "lasting" else np.arange(len(cells))
            unit = (cells.occasions[1] if part.space == "all" else unit)[cell]
            self.alone[name] = float(np.mean(np.bincount(unit, trials)[unit] <= 1))
        usual = np.array([0.5 if binary else np.median(rows.y)])
        weight = np.ones(1) if binary else np.median(rows.weights, keepdims=True)
        self.precision = family.expected_weights(weight, family.starting_eta(usual, weight)).item()

    def acts_on(self, covariance: Covariance) -> bool:
        return any(share and covariance[name] for name, share in self.alone.items())

    def __call__(self, coordinates: SearchScale, state: ErrorState) -> float:
        if not self.alone:
            return 0.0
        covariance = state.covariance
        u = 2 * sum(
            share * covariance[name] * coordinates.factor(name, covariance)
            for name, share in self.alone.items()
            if covariance[name]
        )
        return self.k * float(np.log1p(max(u, 0) * self.precision / state.scale))
