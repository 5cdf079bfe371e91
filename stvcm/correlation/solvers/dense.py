"""The covariance as one matrix: the plain case, which the other solvers must match."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.solvers.solver import ErrorDerivatives, Exact, Kriging, Noise
from stvcm.linalg.blas import cholesky, product, symmetric_inverse


class Dense(Exact):
    def __init__(self, cells: Cells, covariance: Covariance, noise: Noise) -> None:
        super().__init__(cells, covariance, noise)
        V = covariance.on(cells.points, cells.patch()).matrix(noise.variance)
        self.L, self.logdet = cholesky(V)
        self.width = len(cells)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.L, values, lower=True)[0]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return blas.dtrsm(1.0, self.L, values, lower=True)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return product(self.L, rng.standard_normal((len(self.L), count)))

    @cached_property
    def _inverse(self) -> np.ndarray:
        return symmetric_inverse(self.L)

    def inverse_diagonal(self) -> np.ndarray:
        return np.diag(self._inverse)

    def derivatives(self, R: np.ndarray) -> ErrorDerivatives:
        """With a = V^-1 R, the gradient is the sum of (V^-1 - a a') * dV."""
        a = self.solve(R)
        G = self._inverse - product(a, a.T)
        block = self.covariance.on(self.cells.points, self.cells.patch(), derivatives=True)
        sums, products = block.derivatives(G, a[:, :1])
        sums["noise"] = np.diag(G) @ self.noise.slope
        products["noise"] = self.noise.slope[:, None] * a[:, :1]
        h = self.side_by_side(products, (len(a), 1))[:, 0]
        return ErrorDerivatives(self.in_order(sums), h.T @ (solved := self.solve(h)), solved)

    def kriging(self, covariance: Covariance, both: Cells) -> Kriging:
        old, new = np.split(np.arange(len(both)), [len(self.cells)])
        C = covariance.on(both.points, both.patch(new), both.patch(old)).matrix()
        return Kriging(
            lambda values: product(C, self.solve(values)),
            lambda: (self.whiten(C.T) ** 2).sum(axis=0),
        )
