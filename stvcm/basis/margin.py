"""A basis made ready for fitting: centred, orthonormal, and with a diagonal penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from stvcm.basis.catalogue import SHRINKAGE, Knots, build_basis, check_k
from stvcm.basis.diagonal import demmler_reinsch
from stvcm.basis.markov import MarkovField, default_rank
from stvcm.basis.parameterization import Parameterization, basis_columns
from stvcm.basis.protocol import Basis, UserBasis
from stvcm.basis.signs import fixed_signs
from stvcm.basis.splines import CubicSplines
from stvcm.inputs.limits import check_memory


@dataclass(frozen=True, eq=False)
class Margin:
    """Columns with mean 0 and mean square 1 over the distinct points, smoothest first.

    This is the Demmler-Reinsch form. With `precision` as a diagonal penalty, the coefficients
    are independent random effects, and products of margins have diagonal penalties too. The
    margins in `mgcv.py` have a diagonal penalty as well, but other means and sizes.
    """

    basis: Basis | None  # None if the points number a factor's levels
    k: int
    centre: np.ndarray  # the basis sees (points - centre) / scale
    scale: float
    rotation: np.ndarray  # from the basis's columns to the margin's
    precision: np.ndarray  # 0 for unpenalized columns, then rising from 1
    constant: bool = False  # whether a column of ones comes first, as in a full tensor product

    @classmethod
    def learn(
        cls,
        points: np.ndarray,
        bs: str | None = None,
        k: int | None = None,
        knots: Knots = None,
        m: tuple[int, ...] = (),
    ) -> Margin:
        """A built-in basis for sorted distinct points (n by d), in their own units."""
        centre, scale = standard_units(points)
        if isinstance(knots, np.ndarray):
            knots = (knots - centre) / scale
        points = (points - centre) / scale
        basis, k = build_basis(points, bs or "radial", k, knots, m)
        own = parameterize(basis, bs, points)
        rotation, precision = demmler_reinsch(own)
        return cls(basis, k, centre, scale, own.transform @ rotation, precision)

    @classmethod
    def of_user(cls, basis: UserBasis) -> Margin:
        origin, own = np.zeros(basis.points.shape[1]), Parameterization.of(basis, basis.points)
        return cls(basis, basis.k, origin, 1.0, *demmler_reinsch(own))

    @classmethod
    def of_areas(cls, field: MarkovField, k: int | None) -> Margin:
        """A value for every area, or for a smaller k the field's smoothest patterns."""
        areas = len(field.observed)
        k = default_rank(areas) if k is None else k
        check_k(k, field.null_dimension + 1, areas)
        remedy = f"Lower k, to under {areas // 4:,}, or smooth the areas' centroids with s(x, y)."
        what = f"A field of k={k:,} on {areas:,} areas"
        if areas > 1000 and 4 * k < areas:
            check_memory(50 * areas * k, what, "Lower k.")
            values, vectors = field.smoothest(k)
            vectors *= fixed_signs(vectors) * np.sqrt(areas)
            return cls(
                field, k, np.zeros(1), 1.0, vectors[:, 1:], values[1:] / values[values > 0][0]
            )
        check_memory(80 * areas**2, what, remedy)
        own = Parameterization.of(field, np.arange(areas, dtype=float)[:, None])
        rotation, precision = demmler_reinsch(own)
        return cls(field, k, np.zeros(1), 1.0, rotation[:, : k - 1].copy(), precision[: k - 1])

    @classmethod
    def of_levels(cls, columns: np.ndarray, precision: np.ndarray | None = None) -> Margin:
        """A factor's indicators or contrasts, (levels, columns)."""
        precision = np.ones(columns.shape[1]) if precision is None else precision
        return cls(None, len(columns), np.zeros(1), 1.0, columns, precision)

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
        if self.basis is None or isinstance(self.basis, MarkovField):
            number = points[:, 0].astype(int)  # negative for a level that has not been seen
            columns = self.rotation[np.maximum(number, 0)] * (number >= 0)[:, None]
        else:
            columns = basis_columns(self.basis, (points - self.centre) / self.scale, self.rotation)
        return np.column_stack([np.ones(len(points)), columns]) if self.constant else columns

    def with_constant(self) -> Margin:
        return replace(self, precision=np.append(0, self.precision), constant=True)


def standard_units(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The points' centre, and one scale for all axes, so that distances keep their proportions."""
    centre = points.mean(axis=0)
    return centre, float(np.sqrt(((points - centre) ** 2).sum(axis=1).mean())) or 1.0


def parameterize(
    basis: Basis, bs: str | None, points: np.ndarray, counts: np.ndarray | None = None
) -> Parameterization:
    own = Parameterization.of(basis, points, counts)
    return own.shrunk(SHRINKAGE[bs][1]) if bs in SHRINKAGE else own
