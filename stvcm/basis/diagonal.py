"""Rotations that make a penalty diagonal, so that the coefficients are independent.

Each takes columns X and a penalty S, and returns R and the diagonal of R'SR up to a factor: zeros
for the unpenalized columns, then precisions that rise from 1.
"""

from __future__ import annotations

import numpy as np

from stvcm.basis.parameterization import Parameterization
from stvcm.basis.signs import fixed_signs
from stvcm.errors import DataError

Diagonal = tuple[np.ndarray, np.ndarray]


def demmler_reinsch(own: Parameterization) -> Diagonal:
    """The columns X R are also orthonormal over the data, and have mean zero."""
    known, allowed = own.null_dimension and own.null_dimension - 1, _centring(own)
    free, rough = _split(allowed.T @ own.penalty @ allowed, known)
    free, rough = allowed @ free, allowed @ rough
    count = free.shape[1]

    # One QR makes the free columns orthonormal and removes them from the rough ones.
    weighted = np.sqrt(own.shares)[:, None] * own.columns
    triangle = np.asarray(np.linalg.qr(weighted @ np.hstack([free, rough]), mode="r"))
    corner = triangle[:count, :count]
    if count:
        _check_fixed(corner)
    free = free @ np.linalg.inv(corner)
    rough, precision = _orthonormal(
        rough - free @ triangle[:count, count:], triangle[count:, count:]
    )

    # Decompositions leave signs and the free columns' rotation open. Fix both, so that seeded
    # draws do not change with the units.
    if count:
        trends = (own.columns @ free).T @ (own.shares[:, None] * own.points)
        free = free @ np.linalg.qr(trends, mode="complete")[0]
    return _signed(own, np.hstack([free, rough])), np.append(np.zeros(count), precision)


def null_space_apart(own: Parameterization, centred: bool) -> Diagonal:
    """The rough coefficients stay orthogonal to the null space, as in mgcv.

    That decides what select= penalizes, what ML integrates out, and what nested smooths share.
    """
    allowed = own.centring() if centred else np.eye(len(own.penalty))
    known = own.null_dimension and own.null_dimension - centred
    free, rough = _split(allowed.T @ own.penalty @ allowed, known)
    free, weighted = allowed @ np.linalg.qr(free)[0], np.sqrt(own.shares)[:, None] * own.columns
    rough = allowed @ rough - free @ (free.T @ allowed @ rough)
    rough, precision = _orthonormal(rough, weighted @ rough)
    if free.size:
        _check_fixed(weighted @ free)
        free = _constant_first(own, free) if not centred else free
        free = free / np.linalg.norm(weighted @ free, 2)
    return _signed(own, np.hstack([free, rough])), np.append(np.zeros(free.shape[1]), precision)


def eigenvectors(own: Parameterization, constant_first: bool) -> Diagonal:
    """R is orthogonal but for one factor, so that in a tensor product S x I is diagonal too."""
    values, vectors = own.eigen()
    size = np.sqrt((own.shares @ own.columns**2).mean())
    if constant_first:
        vectors[:, values == 0] = _constant_first(own, vectors[:, values == 0])
        size = abs(own.columns[0] @ vectors[:, 0])
    return _signed(own, vectors / size), values / values[values > 0][0]


def _check_fixed(root: np.ndarray) -> None:
    """root'root is X'X for the unpenalized columns."""
    spread = np.linalg.svd(root, compute_uv=False)
    if len(root) < root.shape[1] or spread[-1] <= 1e-7 * spread[0]:
        raise DataError(
            "its points do not fix the unpenalized part of the basis, as when they all lie on "
            "one line. Smooth over one of the variables alone."
        )


def _constant_first(own: Parameterization, free: np.ndarray) -> np.ndarray:
    """The null space, turned so that its first function is constant."""
    one = np.linalg.lstsq(own.columns @ free, np.ones(len(own.points)), rcond=None)[0]
    return free @ np.linalg.qr(one[:, None], mode="complete")[0]


def _orthonormal(rough: np.ndarray, root: np.ndarray) -> Diagonal:
    """Directions with an identity penalty, rotated and scaled; root'root is their X'X."""
    _, size, directions = np.linalg.svd(root, full_matrices=False)
    if not len(size) or size[0] == 0:
        raise DataError("its penalty leaves nothing to smooth at these points. Raise k.")
    seen = size > 1e-13 * size[0]
    return rough @ directions[seen].T / size[seen], (size[0] / size[seen]) ** 2


def _signed(own: Parameterization, rotation: np.ndarray) -> np.ndarray:
    return rotation * fixed_signs(own.columns @ rotation)


def _centring(own: Parameterization) -> np.ndarray:
    """Combinations of the columns that have mean zero, by solving for one coefficient."""
    means = own.means()
    identity = np.eye(len(means))
    if not means.any():
        return identity
    # The least penalized column, since its penalty spreads to all the others.
    pivot = np.argmax(np.abs(means) / np.sqrt(np.abs(np.diag(own.penalty)) + 1e-100))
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
