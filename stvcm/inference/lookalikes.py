"""Random covariates that have a real one's values, and its dependence over space and time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from stvcm.correlation.cells import Cells
from stvcm.correlation.model import ErrorModel
from stvcm.correlation.parts import parameter_names
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import Problem, linear_products
from stvcm.engine.solution import Solution
from stvcm.families import Family
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.rows import Rows

# Whether a covariate changes with the place, the time and the group: the simplest first.
_PATTERNS = [(1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)]


@dataclass(frozen=True, eq=False)
class Lookalikes:
    """The error model, fitted to a covariate's normal scores. A draw takes its values by rank."""

    problem: Problem
    solution: Solution
    values: np.ndarray  # those that differ
    position: np.ndarray  # each row's among them

    @classmethod
    def learn(cls, cells: Cells, cell: np.ndarray, values: np.ndarray) -> Lookalikes:
        """`cell` and `values` are by row."""
        from scipy.stats import rankdata

        keys, position = (
            np.column_stack([cells.place, cells.time, cells.group])[cell],
            np.arange(len(cell)),
        )
        for pattern in _PATTERNS:
            distinct, number = distinct_rows(keys * pattern)
            if len(distinct_rows(np.column_stack([number, values]))[0]) == len(distinct):
                keys, position = distinct, number
                break
        own = np.empty(len(keys))
        own[position] = values
        cells, cell = Cells.of_rows(
            cells.points[keys[:, 0].astype(int)], keys[:, 1], keys[:, 2], cells.extent
        )
        errors = ErrorModel(cells, cell, parameter_names(cells, len(cell), True), True)
        rows = Rows.of_mean(ndtri(rankdata(own) / (len(keys) + 1)))
        problem = Problem(rows, Family.read("gaussian"), linear_products(rows), errors)
        return cls(
            problem, problem.solve(Penalty.of(np.zeros((0, 1))), tolerance=0.01), own, position
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        ranks = np.argsort(np.argsort(self.problem.resampled(self.solution, rng).rows.y))
        return np.sort(self.values)[ranks][self.position]
