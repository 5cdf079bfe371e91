"""Margins as mgcv has them: in the data's own units, centred over the rows (Wood 2017, ch. 5)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stvcm.basis import diagonal
from stvcm.basis.catalogue import Knots, build_basis
from stvcm.basis.knots import fair_sample
from stvcm.basis.margin import Margin, parameterize, standard_units
from stvcm.basis.parameterization import Parameterization
from stvcm.basis.splines import CubicSplines


class Role(NamedTuple):
    """What a margin is for."""

    centred: bool
    use: str  # "alone", in a "tensor" product, or for each of a factor's "levels"


class Norms(NamedTuple):
    """What relates a margin to mgcv's sp, which multiplies S |X|_inf^2 / |S|_1."""

    penalty: float  # S / |S|_1, as a multiple of the margin's precisions
    identity: float  # the identity, as a multiple of the margin's
    rows: np.ndarray  # the sum of |X| at each distinct point

    @classmethod
    def of(cls, own: Parameterization, rotation: np.ndarray, precision: np.ndarray) -> Norms:
        smoothest = rotation[:, np.flatnonzero(precision)[0]]
        penalty = smoothest @ own.penalty @ smoothest / np.linalg.norm(own.penalty, 1)
        return cls(penalty, rotation[:, 0] @ rotation[:, 0], np.abs(own.columns).sum(axis=1))


def mgcv_margin(
    points: np.ndarray,
    counts: np.ndarray,
    bs: str,
    k: int | None,
    knots: Knots,
    m: tuple[int, ...],
    role: Role,
) -> tuple[Margin, Norms]:
    """For sorted distinct points (n by d), each of which stands in `counts` rows."""
    centre = counts @ points / counts.sum()
    # In an even dimension the kernel holds log r, and its leading eigenvectors depend on the unit.
    scale = standard_units(points)[1] if points.shape[1] % 2 else 1.0
    if isinstance(knots, np.ndarray):
        knots = (knots - centre) / scale
    points = (points - centre) / scale
    basis, k = build_basis(points, bs, k, knots, m, fair_sample)
    own = parameterize(basis, bs, points, counts)

    if role.use == "tensor":
        constant = bool(own.null_dimension) and not role.centred  # if it is there, unpenalized
        own = own.centred() if role.centred else own
        if points.shape[1] == 1 and not isinstance(basis, CubicSplines):
            own = own.by_values()
        rotation, precision = diagonal.eigenvectors(own, constant)
    elif role.use == "levels":
        constant, (rotation, precision) = True, diagonal.demmler_reinsch(own)
    else:
        constant, (rotation, precision) = False, diagonal.null_space_apart(own, role.centred)
    norms = Norms.of(own, rotation, precision)
    if constant and role.use == "tensor":  # with_constant() puts it back
        rotation, precision = rotation[:, 1:], precision[1:]
    margin = Margin(basis, k, centre, scale, own.transform @ rotation, precision)
    return margin.with_constant() if constant else margin, norms


def norms_of(margin: Margin, bs: str | None, points: np.ndarray) -> Norms:
    """The same norms for any other margin, from its basis."""
    assert margin.basis is not None
    own = parameterize(margin.basis, bs, (points - margin.centre) / margin.scale)
    rotation = np.linalg.solve(own.transform, margin.rotation)
    return Norms.of(own, rotation, margin.precision[int(margin.constant) :])._replace(identity=1.0)
