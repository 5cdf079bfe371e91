"""A basis made ready for fitting: centred, orthonormal, and with a diagonal penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stvcm.basis.catalogue import Knots, build_basis, check_k
from stvcm.basis.markov import MarkovField, default_rank
from stvcm.basis.protocol import Basis, UserBasis
from stvcm.basis.splines import CubicSplines
from stvcm.errors import DataError

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Margin:
    """Columns with mean 0 and mean square 1 over the distinct points, smoothest first.

    This is the Demmler-Reinsch form. With `precision` as a diagonal penalty, the coefficients
    are independent random effects, and products of margins have diagonal penalties too.
    """

    basis: Basis
    k: int
    centre: np.ndarray  # the basis sees (points - centre) / scale
    scale: float
    rotation: np.ndarray  # from the basis's columns to the margin's
    precision: np.ndarray  # 0 for unpenalized columns, then rising from 1
    constant: bool = False  # whether a column of ones comes first, as in a full tensor product

    @classmethod
    def learn(
        cls, points: np.ndarray, bs: str | None = None, k: int | None = None, knots: Knots = None
    ) -> Margin:
        """A built-in basis for sorted distinct points (n by d), in their own units."""
        centre = points.mean(axis=0)
        # One factor for all axes, so that distances keep their proportions.
        scale = float(np.sqrt(((points - centre) ** 2).sum(axis=1).mean())) or 1.0
        if isinstance(knots, np.ndarray):
            knots = (knots - centre) / scale
        points = (points - centre) / scale
        basis, k = build_basis(points, bs or "radial", k, knots)
        return cls(basis, k, centre, scale, *_diagonalise(basis, points))

    @classmethod
    def of_user(cls, basis: UserBasis) -> Margin:
        origin = np.zeros(basis.points.shape[1])
        return cls(basis, basis.k, origin, 1.0, *_diagonalise(basis, basis.points))

    @classmethod
    def of_areas(cls, field: MarkovField, k: int | None) -> Margin:
        """A value for every area, or for a smaller k the field's smoothest patterns."""
        areas = len(field.observed)
        k = default_rank(areas) if k is None else k
        check_k(k, field.null_dimension + 1, areas)
        rotation, precision = _diagonalise(field, np.arange(areas, dtype=float)[:, None])
        return cls(field, k, np.zeros(1), 1.0, rotation[:, : k - 1].copy(), precision[: k - 1])

    @property
    def width(self) -> int:
        return len(self.precision)

    @property
    def period(self) -> np.ndarray | None:
        """The two ends of a cyclic basis, in the points' own units."""
        if not (isinstance(self.basis, CubicSplines) and self.basis.cyclic):
            return None
        return self.basis.knots[[0, -1]] * self.scale + self.centre

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The columns at points (n by d) in their own units."""
        if isinstance(self.basis, MarkovField):
            columns = self.rotation[points[:, 0].astype(int)]
        else:
            columns = _design(self.basis, (points - self.centre) / self.scale, self.rotation)
        return np.column_stack([np.ones(len(points)), columns]) if self.constant else columns

    def with_constant(self) -> Margin:
        return replace(self, precision=np.append(0, self.precision), constant=True)


def _design(basis: Basis, points: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    # In chunks, since a basis may pass through far more kernels than it has columns.
    columns = np.empty((len(points), rotation.shape[1]))
    for start in range(0, len(points), _CHUNK):
        columns[start : start + _CHUNK] = basis.design(points[start : start + _CHUNK]) @ rotation
    return columns


def _diagonalise(basis: Basis, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotation to Demmler-Reinsch columns, and their precisions."""
    penalty = basis.penalty()
    columns = _design(basis, points, np.eye(len(penalty)))
    centring = _centring(columns, penalty)
    known = getattr(basis, "null_dimension", None)
    free, rough = _split(centring.T @ penalty @ centring, None if known is None else known - 1)
    free, rough = centring @ free, centring @ rough
    count = free.shape[1]

    # One QR makes the free columns orthonormal and removes them from the rough ones.
    triangle = np.linalg.qr(columns @ np.hstack([free, rough]), mode="r") / np.sqrt(len(points))
    corner = triangle[:count, :count]
    spread = np.linalg.svd(corner, compute_uv=False)
    if len(corner) < count or (count and spread[-1] <= 1e-7 * spread[0]):
        raise DataError(
            "its points do not fix the unpenalized part of the basis, as when they all lie on "
            "one line. Smooth over one of the variables alone."
        )
    free = free @ np.linalg.inv(corner)
    rough = rough - free @ triangle[:count, count:]

    # The rough columns have an identity penalty, which rotating them leaves as it is.
    _, size, directions = np.linalg.svd(triangle[count:, count:], full_matrices=False)
    if not len(size) or size[0] == 0:
        raise DataError("its penalty leaves nothing to smooth at these points. Raise k.")
    seen = size > 1e-13 * size[0]
    rough = rough @ directions[seen].T / size[seen]

    # Decompositions leave signs and the free columns' rotation open. Fix both, so that seeded
    # draws do not change with the units.
    if count:
        free = free @ np.linalg.qr((columns @ free).T @ points, mode="complete")[0]
    rotation = np.hstack([free, rough])
    rotation *= np.where(np.cos(np.arange(len(points))) @ columns @ rotation < 0, -1, 1)
    return rotation, np.concatenate([np.zeros(count), (size[0] / size[seen]) ** 2])


def _centring(columns: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Combinations of the columns that have mean zero, by solving for one coefficient."""
    means = columns.mean(axis=0)
    means[np.abs(means) < 1e-10 * np.abs(columns).max(axis=0)] = 0
    identity = np.eye(len(means))
    if not means.any():
        return identity
    # The least penalized column, since its penalty spreads to all the others.
    pivot = np.argmax(np.abs(means) / np.sqrt(np.abs(np.diag(penalty)) + 1e-100))
    identity[pivot] = -means / means[pivot]
    return np.delete(identity, pivot, axis=1)


def _split(penalty: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The penalty's null space, and directions in which the penalty is the identity."""
    # Scaling to a unit diagonal keeps small eigenvalues accurate when knots are uneven.
    diagonal = np.diag(penalty)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(penalty * np.outer(scale, scale))
    vectors *= scale[:, None]
    if count is None:
        count = int((values <= 1e-11 * values[-1]).sum())
    rough = (np.arange(len(values)) >= count) & (values > 1e-15 * values[-1])
    return vectors[:, :count], vectors[:, rough] / np.sqrt(values[rough])
