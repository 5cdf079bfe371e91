"""From rows to cells, so that a solver never sees two rows with one place, time and group.

Rows of a cell differ only by their covariates and their own noise, of variances d. Their weighted
mean M y has the noise D = 1 / sum(1 / d), and is independent of their departures from it. So, with
V the covariance of the cells' means,

    the rows' inverse covariance = (I - E M) / d + M' V^-1 M,
    its log determinant          = sum of log d - sum of log D + log det V,

where E hands a cell's value to its rows. This is exact.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from stvcm.correlation.covariance import Covariance
from stvcm.correlation.solvers.solver import Build, ErrorDerivatives, Noise, Sequential, Solver
from stvcm.linalg.columns import chunks, summing
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows


class Reduction:
    """The covariance of the rows. Values are (rows, columns)."""

    def __init__(
        self,
        cell: np.ndarray,
        covariance: Covariance,
        known: np.ndarray,
        build: Build,
    ) -> None:
        """Row i's noise has the variance `known`[i], plus the covariance's own."""
        self.cell, self.covariance, self._build = cell, covariance, build
        self.d = known + covariance["noise"] + 1e-100
        D = 1 / np.bincount(cell, 1 / self.d)
        self.share = D[cell] / self.d
        self.noise = Noise(D, np.bincount(cell, self.share**2))
        self.M = summing(cell, len(D), self.share).tocsr()
        self.precision = (np.bincount(cell) > 1)[cell] / self.d  # of a row's departure

    @cached_property
    def solver(self) -> Solver:
        return self._build(self.covariance, self.noise)

    def release(self) -> None:
        """Free the solver's factors, which are large. It is built again if it is wanted."""
        vars(self).pop("solver", None)

    @property
    def sequential(self) -> Sequential:
        assert isinstance(self.solver, Sequential)
        return self.solver

    @property
    def logdet(self) -> float:
        return float(self.solver.logdet + np.log(self.d).sum() - np.log(self.noise.variance).sum())

    def _departures(self, values: np.ndarray) -> np.ndarray | float:
        """Over their variances."""
        if len(self.cell) == self.M.shape[0]:
            return 0.0
        return self.precision[:, None] * (values - (self.M @ values)[self.cell])

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.M.T @ self.solver.solve(self.M @ values) + self._departures(values)

    def inverse_diagonal(self) -> np.ndarray:
        of_cells = self.sequential.inverse_diagonal()[self.cell]
        return self.precision * (1 - self.share) + self.share**2 * of_cells

    def leverages(self, rows: Rows, root: np.ndarray, M: np.ndarray) -> np.ndarray:
        """The diagonal of V^-1 X M M'X'V^-1: what fitting the regression takes from V^-1's."""
        taken = np.zeros(len(root))
        for own in chunks(M.shape[1], len(root)):
            taken += (self.solve(root[:, None] * rows.multiply_many(M[:, own])) ** 2).sum(axis=1)
        return taken

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Each row keeps its departure, and takes its share of the cell's whitened mean."""
        of_cells = self.sequential.whiten(self.M @ values)[self.cell]
        return (
            self.d[:, None] ** 0.5 * self._departures(values)
            + self.share[:, None] ** 0.5 * of_cells
        )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        own = self.d[:, None] ** 0.5 * rng.standard_normal((len(self.d), count))
        return self.sequential.draw(rng, count)[self.cell] + self.d[:, None] * self._departures(own)

    def derivatives(self, R: np.ndarray) -> ErrorDerivatives:
        """Only the noise reaches the departures. Where d varies, it also moves M."""
        means, names = self.M @ R, self.covariance.active
        gradient, information, solved = self.solver.derivatives(means)
        solved = self.M.T @ solved
        if "noise" in names and self.precision.any():
            j, a = names.index("noise"), np.asarray(self._departures(R))
            between = self.M.T @ self.solver.solve(means)
            gradient[j] += self.precision @ (1 - self.share) - np.vdot(a, a + 2 * between)
            within = np.asarray(self._departures(a[:, :1]))[:, 0]
            information[j, j] += a[:, 0] @ within
            solved[:, j] += within
        return ErrorDerivatives(gradient, information, solved)

    def means(self, rows: Rows, root: np.ndarray) -> Rows:
        """The cells' rows of X, whose rows are first scaled by `root`."""
        return rows.summed(self.cell, self.share * root)

    def gram(self, rows: Rows, root: np.ndarray) -> Blocks:
        """X'V^-1 X."""
        gram = self.solver.gram(means := self.means(rows, root))
        if self.precision.any():
            of_means = means.gram(np.bincount(self.cell, self.precision)).dense
            gram = replace(
                gram, dense=gram.dense + rows.gram(root**2 * self.precision).dense - of_means
            )
        return gram
