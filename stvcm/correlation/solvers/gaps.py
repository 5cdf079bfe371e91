"""A panel that lacks a few of its cells keeps the shortcut of a balanced one.

Fill the gaps with unknown values, and integrate them out. With P the inverse covariance of the
whole panel, and E the gaps' indicators, the cells that are there have

    V^-1 = P - P E (E'PE)^-1 E'P,        log det V = -log det P + log det E'PE.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.solvers.kronecker import Kronecker, Maps
from stvcm.correlation.solvers.solver import ErrorDerivatives, Noise, Solver
from stvcm.linalg.blas import cholesky, cross_product
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows


class Gaps(Solver):
    """In the whole panel, the gaps follow the m cells that are there."""

    def __init__(
        self, cells: Cells, covariance: Covariance, noise: Noise, maps: Maps, given: int
    ) -> None:
        super().__init__(cells, covariance, noise)
        absent = np.ones((cells.groups, len(cells.points), len(cells.times)), dtype=bool)
        absent[cells.group, cells.place, np.searchsorted(cells.times, cells.time)] = False
        group, place, time = np.nonzero(absent)
        filled = replace(
            cells,
            place=np.append(cells.place, place),
            time=np.append(cells.time, cells.times[time]),
            group=np.append(cells.group, group),
        )
        self.whole, m = Kronecker(filled, covariance, noise, maps, given), len(cells)
        PE = self.whole.solve(np.eye(len(filled), cells.gaps, -m))
        L, logdet = cholesky(PE[m:].copy())
        self.root = lapack.dtrtri(L, lower=True)[0].T  # (E'PE)^-1 = root root'
        self.Q, self.logdet = PE[:m] @ self.root, self.whole.logdet + logdet

    def solve(self, values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, len(self.root)), (0, 0)))
        return self.whole.solve(padded)[: len(values)] - self.Q @ (self.Q.T @ values)

    def gram(self, X: Rows) -> Blocks:
        if X.layout.groups > 1:
            return super().gram(X)
        filled = X.transposed_by_group(self.Q)[0]
        return Blocks.of_dense(self.whole.gram(X).dense - cross_product(filled.T))

    def derivatives(self, R: np.ndarray) -> ErrorDerivatives:
        """With each gap at its predicted value, and its uncertainty beside it."""
        predicted = -self.root @ (self.Q.T @ R)
        whole = self.whole.derivatives(np.block([[R, 0 * self.Q], [predicted, self.root]]))
        taken = self.root.T @ whole.solved[len(R) :]
        solved = whole.solved[: len(R)] - self.Q @ taken
        return ErrorDerivatives(whole.gradient, whole.information - taken.T @ taken, solved)
