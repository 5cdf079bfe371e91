"""The covariance of errors that are correlated in space and time: the sum of its `parts`.

For two cells whose places s and u are a distance d apart, and whose times are j steps apart,

    lasting = variance k(d / range) + own [d = 0]
    passing = m(s) m(u) (variance k(d / range) + own [d = 0]) + broad k(d / range) + common
    V       = lasting + passing rho^j + date [j = 0].

Here k is the kernel and m a place's multiplier. Between different groups, each of the three terms
is multiplied by the share that groups have in common. So V is a sum of three products, (table of
places) * (table of occasions). The solvers add the noise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from stvcm.correlation.cells import Patch
from stvcm.correlation.kernels import KERNELS, Kernel, persistence, persistence_slope
from stvcm.correlation.parts import FIELDS, PARTS, SHARED, VARIANCES
from stvcm.linalg.columns import summing

Sums = defaultdict[str, float]  # by parameter
RIDGE = 1e-9  # of the diagonal, so that places which nearly coincide stay apart
_ONE = np.ones((1, 1))  # a table of one number stands for that number everywhere


class Differentiable(NamedTuple):
    """A matrix, with its derivative in each parameter that it depends on."""

    value: np.ndarray
    slopes: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Covariance:
    """A part exists if its variance is among the `values`."""

    values: dict[str, float]
    sd: np.ndarray | None = None  # m(s), by place
    smoothness: float = 0.5
    dormant: tuple[str, ...] = ()  # parts at zero, which the search and the solvers pass over
    shortest_broad: float = 0.0  # the least range of the broad field
    first_knot: int | None = None  # the places from this one on have no own parts

    def __getitem__(self, name: str) -> float:
        return self.values.get(name, 0.0)

    def moved(self, **changes: float) -> Covariance:
        return replace(self, values=self.values | changes)

    def scaled(self, factor: float) -> Covariance:
        return self.moved(**{k: v * factor for k, v in self.values.items() if k in VARIANCES})

    def only(self, parts: Collection[str]) -> Covariance:
        """With the other parts dormant."""
        others = [name for name in VARIANCES if name not in parts]
        return replace(self, dormant=(*self.dormant, *others))

    def with_knots(self, places: int, total: int) -> Covariance:
        """For the `places` that it has, and then knots up to a `total`."""
        sd = None if self.sd is None else np.pad(self.sd, (0, total - places), constant_values=1)
        return replace(self, sd=sd, first_knot=places)

    @cached_property
    def active(self) -> list[str]:
        """The parameters that it has derivatives for."""
        idle = {*self.dormant, *(FIELDS.get(name) for name in self.dormant)}
        return [name for name in self.values if name not in idle]

    @cached_property
    def kinds(self) -> list[str]:
        """Its kernels in time."""
        return list(dict.fromkeys(PARTS[name].time for name in self.active if name in PARTS))

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.smoothness]

    @property
    def total(self) -> float:
        """The variance of the error at a typical place."""
        return sum(self[name] for name in VARIANCES)

    def isotropic(self, points: np.ndarray) -> np.ndarray:
        """Points turned and stretched so that the fields are the same in all directions."""
        if "anisotropy_ratio" not in self.values:
            return points
        cos, sin = np.cos(self["anisotropy_direction"]), np.sin(self["anisotropy_direction"])
        return (
            points @ [[cos, -sin], [sin, cos]] * self["anisotropy_ratio"] ** np.array([-0.5, 0.5])
        )

    def in_space(
        self, points: np.ndarray, rows: np.ndarray, columns: np.ndarray, derivatives: bool
    ) -> dict[str, Differentiable]:
        """For each kernel in time, the covariance between two sets of distinct places."""
        one, other = self.isotropic(points[rows]), self.isotropic(points[columns])
        distance = cdist(one, other)
        turns = self._turns(one, other, distance) if derivatives else {}
        sizes = None if self.sd is None else np.outer(self.sd[rows], self.sd[columns])
        tables = {kind: Differentiable(0 * _ONE, {}) for kind in self.kinds}
        for name in filter(PARTS.__contains__, self.active):
            part, variance, (total, slopes) = PARTS[name], self[name], tables[PARTS[name].time]
            if not (variance or derivatives):
                continue
            own = {name: _ONE}
            if part.space == "own":
                own[name] = (
                    1.0 * (rows[:, None] == columns) * (columns < (self.first_knot or np.inf))
                )
            elif part.range:
                factor = variance / self[part.range] * derivatives
                own[name], slope = self.kernel.table(
                    distance, self[part.range], factor, rows is columns
                )
                own |= {part.range: slope} if factor else {}
            if part.scaled and sizes is not None:
                own = {key: slope * sizes for key, slope in own.items()}
            if part.range in own:
                for key, turn in turns.items():
                    own[key] = slopes.get(key, 0) - own[part.range] * (self[part.range] * turn)
            value = variance * own[name]
            tables[part.time] = Differentiable(
                value + total if total.size > 1 or total else value, slopes | own
            )
        return tables

    def _turns(self, one: np.ndarray, other: np.ndarray, d: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives of log d in the anisotropy."""
        if "anisotropy_ratio" not in self.values:
            return {}
        along, across = ((one[:, j, None] - other[:, j]) / (d + 1e-100) for j in (0, 1))
        ratio = self["anisotropy_ratio"]
        return {
            "anisotropy_ratio": (across**2 - along**2) / (2 * ratio),
            "anisotropy_direction": along * across * (1 / ratio - ratio),
        }

    def in_time(
        self, kind: str, rows: np.ndarray, columns: np.ndarray, derivatives: bool
    ) -> Differentiable:
        """The factor between two sets of occasions, each a (group, time) pair."""
        value, slopes, one, other = _ONE, {}, rows[:, 1:], columns[:, 1]
        if kind == "instant":
            value = 1.0 * (one == other)
        elif kind == "passing":
            value = persistence(self["rho"], one, other)
            slopes = {"rho": persistence_slope(self["rho"], one, other)} if derivatives else {}
        if (shared := SHARED[kind]) in self.values:
            apart = rows[:, :1] != columns[:, 0]
            kept = np.where(apart, self[shared], 1.0)
            slopes = {name: s * kept for name, s in slopes.items()} | {shared: value * apart}
            value = value * kept
        return Differentiable(value, slopes)

    def on(
        self,
        points: np.ndarray,
        rows: Patch,
        columns: Patch | None = None,
        derivatives: bool = False,
    ) -> CovarianceBlock:
        """Between the cells of two patches, or of one with itself."""
        columns = columns or rows
        space = self.in_space(points, rows.places, columns.places, derivatives)
        terms = {
            kind: (table, self.in_time(kind, rows.occasions, columns.occasions, derivatives))
            for kind, table in space.items()
        }
        return CovarianceBlock(rows, columns, terms)


class CovarianceBlock(NamedTuple):
    """The covariance between two patches, kept as its small tables."""

    rows: Patch
    columns: Patch
    terms: dict[
        str, tuple[Differentiable, Differentiable]
    ]  # in space and in time, for each kernel in time

    def _product(self, in_space: np.ndarray, in_time: np.ndarray) -> np.ndarray:
        places, occasions = (self.rows.place, self.columns.place), self._occasions
        if in_time.size == 1:
            return _spread(in_space * in_time, *places)
        return _spread(in_space, *places) * _spread(in_time, *occasions)

    @property
    def _occasions(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return self.rows.occasion, self.columns.occasion

    def _whole(self, table: np.ndarray) -> np.ndarray:
        shape = len(self.rows.cells), len(self.columns.cells)
        return table if table.shape == shape else np.full(shape, table)

    def matrix(self, noise: np.ndarray | None = None) -> np.ndarray:
        """With `noise` added to the diagonal, if it is given."""
        V, *others = [self._product(s.value, t.value) for s, t in self.terms.values()] or [0 * _ONE]
        V = self._whole(V)
        for other in others:
            V += other
        if noise is not None:
            np.fill_diagonal(V, (np.diag(V) + noise) * (1 + RIDGE))
        return V

    def term(self, kind: str) -> Differentiable:
        """One of the products, written out."""
        space, time = self.terms[kind]
        slopes = {name: self._product(slope, time.value) for name, slope in space.slopes.items()}
        slopes |= {name: self._product(space.value, slope) for name, slope in time.slopes.items()}
        value = self._product(space.value, time.value)
        return Differentiable(
            self._whole(value), {name: self._whole(s) for name, s in slopes.items()}
        )

    def _sides(
        self,
    ) -> Iterator[tuple[Differentiable, np.ndarray | None, np.ndarray, np.ndarray | None]]:
        """Each table that has slopes with its index, and then the other table with its own."""
        place, occasion = self.rows.place, self.rows.occasion
        for space, time in self.terms.values():
            yield from [(space, place, time.value, occasion)] * bool(space.slopes)
            yield from [(time, occasion, space.value, place)] * bool(time.slopes)

    def derivatives(self, G: np.ndarray, vectors: np.ndarray) -> tuple[Sums, dict[str, np.ndarray]]:
        """For each parameter, the sum of G * dV and the product dV vectors. No dV is formed."""
        sums, products = Sums(float), dict[str, np.ndarray]()
        for table, index, other, other_index in self._sides():
            other = _spread(other, other_index, other_index)
            if table.value.size == 1 < other.size:
                total, product = float(np.vdot(G, other)), other @ vectors
                for name, slope in table.slopes.items():
                    sums[name] += total * slope.item()
                    products[name] = slope.item() * product + products.get(name, 0)
                continue
            if other.size == 1:
                weights, summed = _gathered(G, index) * other, _summed(vectors, index) * other
            else:  # (vectors, cells, distinct)
                weights = _gathered(G * other, index)
                summed = np.array([_summed(other * v[:, None], index).T for v in vectors.T])
            for name, slope in table.slopes.items():
                slope = slope if slope.size > 1 else np.full(weights.shape, slope.item())
                sums[name] += float(np.vdot(weights, slope))
                if other.size == 1:
                    own = _spread(slope @ summed, index, None)
                else:
                    own = np.einsum("cij,ij->ic", summed, _spread(slope, index, None))
                products[name] = own + products.get(name, 0)
        return sums, products


def _spread(table: np.ndarray, rows: np.ndarray | None, columns: np.ndarray | None) -> np.ndarray:
    """From distinct places or occasions to cells."""
    table = table if columns is None or table.shape[1] == 1 else table.take(columns, 1)
    return table if rows is None or len(table) == 1 else table.take(rows, 0)


def _summed(matrix: np.ndarray, index: np.ndarray | None) -> np.ndarray:
    """The sums of the rows that share an index."""
    if index is None:
        return matrix
    if (count := index.max() + 1) <= 32:  # BLAS is then the quicker
        return np.eye(count)[index].T @ matrix
    return summing(index, count, np.ones(len(index))) @ matrix


def _gathered(matrix: np.ndarray, index: np.ndarray | None) -> np.ndarray:
    """The transpose of `_spread`, up to a transpose that no symmetric slope feels."""
    return matrix if index is None else _summed(_summed(matrix, index).T, index)
