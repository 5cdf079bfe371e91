"""A basis at the data, and the changes of its coefficients that keep its functions.

With new coefficients c, where b = M c, the columns X become X M and the penalty S becomes M'SM.
Such a change leaves a smooth as it is. But a shrinkage penalty, select=, sp= and mgcv's tensor
products all treat the coefficients as being of one size, so for them the choice matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from stvcm.basis.protocol import Basis
from stvcm.basis.radial import ThinPlate

_CHUNK = 4096


def basis_columns(basis: Basis, points: np.ndarray, transform: np.ndarray) -> np.ndarray:
    # In chunks, since a basis may pass through far more kernels than it has columns.
    columns = np.empty((len(points), transform.shape[1]))
    for start in range(0, len(points), _CHUNK):
        columns[start : start + _CHUNK] = basis.design(points[start : start + _CHUNK]) @ transform
    return columns


@dataclass(frozen=True, eq=False)
class Parameterization:
    basis: Basis
    points: np.ndarray  # (n, d), distinct
    shares: np.ndarray  # (n,): each point's weight in a mean
    transform: np.ndarray  # from these q coefficients to the basis's own
    columns: np.ndarray  # X, (n, q)
    penalty: np.ndarray  # S, (q, q)
    null_dimension: int | None  # of S, if it is known

    @classmethod
    def of(
        cls, basis: Basis, points: np.ndarray, counts: np.ndarray | None = None
    ) -> Parameterization:
        """The basis's own coefficients; thin-plate columns get a mean square of 1."""
        penalty = basis.penalty()
        identity = np.eye(len(penalty))
        counts = np.ones(len(points)) if counts is None else counts
        columns = basis_columns(basis, points, identity)
        known = getattr(basis, "null_dimension", None)
        own = cls(basis, points, counts / counts.sum(), identity, columns, penalty, known)
        if not isinstance(basis, ThinPlate):
            return own
        size = np.sqrt(own.shares @ columns**2)
        return own.changed(identity / np.where(size > 0, size, 1))

    def changed(self, matrix: np.ndarray) -> Parameterization:
        return replace(
            self,
            transform=self.transform @ matrix,
            columns=self.columns @ matrix,
            penalty=matrix.T @ self.penalty @ matrix,
        )

    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's eigenvalues, rising from exact zeros, and its orthonormal eigenvectors."""
        values, vectors = np.linalg.eigh(self.penalty)
        values = np.maximum(values, 1e-15 * values[-1])
        values[: self.null_dimension] = 0
        return values, vectors

    def shrunk(self, share: float) -> Parameterization:
        """With a `share` of the least positive eigenvalue on the null space (Marra, Wood 2011)."""
        values, vectors = self.eigen()
        null = vectors[:, values == 0]
        added = share * values[values > 0][0] * null @ null.T
        return replace(self, penalty=self.penalty + added, null_dimension=0)

    def means(self) -> np.ndarray:
        """The columns' means; exactly 0 where only rounding is left, which keeps zeros in S."""
        means = self.shares @ self.columns
        return np.where(np.abs(means) < 1e-10 * np.abs(self.columns).max(axis=0), 0, means)

    def centring(self) -> np.ndarray:
        """An orthonormal basis of the coefficients whose functions have mean zero, (q, q - 1)."""
        return qr(self.means()[:, None])[0][:, 1:]

    def centred(self) -> Parameterization:
        known = self.null_dimension
        return replace(self.changed(self.centring()), null_dimension=known and known - 1)

    def by_values(self) -> Parameterization:
        """The coefficients are the function's values at evenly spaced points (Wood 2006)."""
        even = np.linspace(self.points.min(), self.points.max(), len(self.penalty))[:, None]
        values = basis_columns(self.basis, even, self.transform)
        # Values that hardly tell the functions apart would only add rounding.
        return self.changed(np.linalg.inv(values)) if np.linalg.cond(values) < 2e10 else self
