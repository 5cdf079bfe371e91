"""Random covariates that have a real one's values, and its dependence over space and time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from stvcm.correlation.lowrank import SplitWhitening
from stvcm.correlation.sites import Sites
from stvcm.engine.errors.correlated import CorrelatedProblem
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import linear_products
from stvcm.families import Family
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.rows import Rows

# Whether a covariate changes with the place, the time and the group: the simplest first.
_PATTERNS = [(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)]


@dataclass(frozen=True, eq=False)
class Lookalikes:
    """The error model, fitted to a covariate's normal scores. A draw takes its values by rank."""

    whitening: SplitWhitening
    values: np.ndarray  # by cell
    cell: np.ndarray  # each row's

    @classmethod
    def learn(cls, sites: Sites, values: np.ndarray) -> Lookalikes:
        from scipy.stats import rankdata

        keys, cell = np.column_stack([sites.place, sites.time, sites.group]), np.arange(len(sites))
        for pattern in _PATTERNS:
            cells, number = distinct_rows(keys * pattern)
            if len(distinct_rows(np.column_stack([number, values]))[0]) == len(cells):
                keys, cell = cells, number
                break
        by_cell = np.empty(len(keys))
        by_cell[cell] = values
        points, place = distinct_rows(sites.points[keys[:, 0].astype(int)])
        own = Sites(points, place, keys[:, 1], keys[:, 2].astype(int))
        rows = Rows.of_mean(ndtri(rankdata(by_cell) / (len(keys) + 1)))
        problem = CorrelatedProblem.of(rows, Family.read("gaussian"), linear_products(rows), own)
        solution = problem.solve(Penalty.of(np.zeros((0, 1))), tolerance=0.01)
        return cls(problem.route.by_blocks(problem.kernel_at(solution)), by_cell, cell)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        ranks = np.argsort(np.argsort(self.whitening.draw(rng)))
        return np.sort(self.values)[ranks][self.cell]
