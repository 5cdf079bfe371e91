"""Radial bases: a kernel centred on each knot, plus polynomials that carry no penalty."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag, eigh, qr
from scipy.spatial.distance import cdist

from stvcm.basis.signs import fixed_signs


def spline_order(dimension: int) -> int:
    """The order m of the penalized derivative: the least with 2m > d + 1."""
    return (dimension + 1) // 2 + 1


def polynomials(points: np.ndarray, degree: int, by_axis: bool = False) -> np.ndarray:
    """Every monomial up to `degree`, the constant first: by degree, or with axis 0 fastest."""
    axes = range(points.shape[1])
    powers = [c for d in range(degree + 1) for c in combinations_with_replacement(axes, d)]
    if by_axis:
        powers.sort(key=lambda power: [power.count(axis) for axis in reversed(axes)])
    return np.column_stack([points[:, list(power)].prod(axis=1) for power in powers])


def thin_plate_kernel(
    points: np.ndarray, knots: np.ndarray, order: int | None = None
) -> np.ndarray:
    """r^(2m - d), times log r if d is even; signed so that the penalty is positive."""
    dimension = knots.shape[1]
    power = 2 * (order or spline_order(dimension)) - dimension
    squared = cdist(points, knots, "sqeuclidean")
    kernel = np.sqrt(squared) if power % 2 else np.log(np.maximum(squared, 1e-300))
    for _ in range(power // 2):
        kernel *= squared
    kernel *= (-1) ** (power // 2 + 1) / (1 if power % 2 else 2)
    return kernel


def _leading_eigenvectors(matrix: np.ndarray, rank: int) -> np.ndarray:
    """Those of the `rank` eigenvalues that are largest in size, in falling order of value."""
    block = 2 * rank + 10
    if 6 * block > len(matrix):
        values, vectors = eigh(matrix, driver="evd", check_finite=False)
    else:  # Subspace iteration. Unlike Lanczos's method it finds both of an equal pair.
        image = matrix @ np.random.default_rng(0).standard_normal((len(matrix), block))
        values = np.zeros(block)
        for _ in range(100):
            vectors = qr(image, mode="economic", check_finite=False)[0]
            image, before = matrix @ vectors, np.sort(np.abs(values))[-rank]
            values, turn = np.linalg.eigh(vectors.T @ image)
            sizes = np.sort(np.abs(values))
            if abs(sizes[-rank] - before) < 1e-12 * before + 1e-16 * sizes[-1]:
                break
        vectors = qr(image @ turn[:, np.argsort(-np.abs(values))], mode="economic")[0]
        values = values[np.argsort(-np.abs(values))]
    largest = np.argsort(-np.abs(values))[:rank]
    vectors = vectors[:, largest[np.argsort(-values[largest])]]
    return vectors * fixed_signs(vectors)


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """Thin-plate splines on knots; roughness is the integral of the squared m-th derivatives."""

    knots: np.ndarray
    combinations: np.ndarray  # columns: the combinations of kernels that the basis allows
    order: int | None = None  # m, if it is not the usual one

    @classmethod
    def on(cls, knots: np.ndarray, rank: int | None = None, order: int | None = None) -> ThinPlate:
        """All kernels, or only the `rank` leading eigenvectors of their matrix (Wood 2003)."""
        kept = np.eye(len(knots))
        if rank is not None:
            kept = _leading_eigenvectors(thin_plate_kernel(knots, knots, order), rank)
        # The side condition: kernel coefficients are orthogonal to the polynomials at the knots.
        # Reflecting from the last coefficient back gives the same coefficients as mgcv has.
        trend = polynomials(knots, (order or spline_order(knots.shape[1])) - 1, by_axis=True)
        products = kept.T @ trend  # on an even grid half are zero, and rounding must not steer
        products[np.abs(products) < 1e-9 * np.abs(products).max(axis=0)] = 0
        allowed = qr(products[::-1])[0][:, trend.shape[1] :]
        return cls(knots, kept @ allowed[::-1, ::-1], order)

    @property
    def null_dimension(self) -> int:
        return self._trend(self.knots[:1]).shape[1]

    def _trend(self, points: np.ndarray) -> np.ndarray:
        return polynomials(points, (self.order or spline_order(points.shape[1])) - 1)

    def design(self, points: np.ndarray) -> np.ndarray:
        kernels = thin_plate_kernel(points, self.knots, self.order) @ self.combinations
        return np.hstack([self._trend(points), kernels])

    def penalty(self) -> np.ndarray:
        kernel = thin_plate_kernel(self.knots, self.knots, self.order)
        energy = self.combinations.T @ kernel @ self.combinations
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
