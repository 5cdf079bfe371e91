"""Radial bases: a kernel centred on each knot, plus polynomials that carry no penalty."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.spatial.distance import cdist


def spline_order(dimension: int) -> int:
    """The order m of the penalized derivative: the least with 2m > d + 1."""
    return (dimension + 1) // 2 + 1


def polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Every monomial up to `degree`, the constant first."""
    axes = range(points.shape[1])
    powers = [c for d in range(degree + 1) for c in combinations_with_replacement(axes, d)]
    return np.column_stack([points[:, list(power)].prod(axis=1) for power in powers])


def thin_plate_kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """r^3 on a line, r^2 log r in the plane; signed so that the penalty is positive."""
    dimension = knots.shape[1]
    power = 2 * spline_order(dimension) - dimension
    sign = (-1) ** (power // 2 + 1)
    squared = cdist(points, knots, "sqeuclidean")
    if power % 2:
        return sign * squared * np.sqrt(squared)
    return (sign / 2) * squared * np.log(np.maximum(squared, 1e-300))


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """Thin-plate splines on knots."""

    knots: np.ndarray
    combinations: np.ndarray  # columns: the combinations of kernels that the basis allows

    @classmethod
    def on(cls, knots: np.ndarray, rank: int | None = None) -> ThinPlate:
        """All kernels, or only the `rank` leading eigenvectors of their matrix (Wood 2003)."""
        kept = np.eye(len(knots))
        if rank is not None and rank < len(knots):
            values, vectors = np.linalg.eigh(thin_plate_kernel(knots, knots))
            kept = vectors[:, np.argsort(-np.abs(values))[:rank]]
        # The side condition: kernel coefficients are orthogonal to the polynomials at the knots.
        trend = polynomials(knots, spline_order(knots.shape[1]) - 1)
        return cls(knots, kept @ null_space(trend.T @ kept))

    @property
    def null_dimension(self) -> int:
        return self._trend(self.knots[:1]).shape[1]

    def _trend(self, points: np.ndarray) -> np.ndarray:
        return polynomials(points, spline_order(points.shape[1]) - 1)

    def design(self, points: np.ndarray) -> np.ndarray:
        kernels = thin_plate_kernel(points, self.knots) @ self.combinations
        return np.hstack([self._trend(points), kernels])

    def penalty(self) -> np.ndarray:
        energy = self.combinations.T @ thin_plate_kernel(self.knots, self.knots) @ self.combinations
        return block_diag(np.zeros((self.null_dimension,) * 2), energy)


@dataclass(frozen=True, eq=False)
class Matern:
    """Kriging on knots with the Matern 3/2 covariance, whose range is the knots' diameter."""

    knots: np.ndarray

    @property
    def null_dimension(self) -> int:
        return self.knots.shape[1] + 1

    def _covariance(self, points: np.ndarray) -> np.ndarray:
        distance = cdist(points, self.knots) / cdist(self.knots, self.knots).max()
        return (1 + distance) * np.exp(-distance)

    def design(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([polynomials(points, 1), self._covariance(points)])

    def penalty(self) -> np.ndarray:
        return block_diag(np.zeros((self.null_dimension,) * 2), self._covariance(self.knots))
