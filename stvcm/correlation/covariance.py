"""The covariance of errors that are correlated in space and time.

    error(s, t) = a(s) + b(s, t) + noise

The lasting part a(s) stays with a place. The passing part b(s, t) is AR(1) in time, driven by
shocks. Each is a spatial field plus an independent part, so for places a distance d apart

    cov of a       = variance_a exp(-d / range_a) + own_a [d = 0]
    cov of shocks  = sd(s) sd(s') (variance_b exp(-d / range_b) + own_b [d = 0]) + common
    cov of b       = cov of shocks * rho^lag / (1 - rho^2).

Between different groups, each part is multiplied by the share that the groups have in common. So
the covariance is a sum of two products, (table of places) * (table of moments), and a diagonal.

Data fix a field's variance over its range far better than either alone. So a field is held by its
semivariance at distance 1, variance (1 - exp(-1 / range)), and its log range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from stvcm.correlation.sites import Patch, Sites

PARTS = ("lasting", "passing")
VARIANCES = ("lasting_field", "lasting_own", "passing_field", "passing_own", "common", "noise")
_STRIP = 60_000  # entries of a map's covariance at a time, so that they stay in the cache
_FAINTEST = -40.0  # the log of a correlation; smaller ones underflow, which is very slow
_RIDGE = 1e-9  # of the diagonal, so that places which nearly coincide stay apart


class Differentiable(NamedTuple):
    """A matrix, with its derivative in each parameter that it depends on."""

    value: np.ndarray
    slopes: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Covariance:
    """A part of the model exists if its parameters are among `values`; rho is tanh(angle)."""

    values: dict[str, float]
    sd: np.ndarray | None = None  # sd(s), by place

    def __getitem__(self, name: str) -> float:
        return self.values.get(name, 0.0)

    def moved(self, **changes: float) -> Covariance:
        return replace(self, values=self.values | changes)

    def scaled(self, factor: float) -> Covariance:
        return self.moved(**{k: v * factor for k, v in self.values.items() if k in VARIANCES})

    @property
    def parts(self) -> list[str]:
        names = {name.partition("_")[0] for name in self.values}
        return [part for part in PARTS if ("angle" if part == "passing" else part) in names]

    @property
    def rho(self) -> float:
        return float(np.tanh(self["angle"]))

    def range(self, part: str) -> float:
        return float(np.exp(self[f"{part}_range"]))

    def field_variance(self, part: str) -> float:
        return self[f"{part}_field"] / -float(np.expm1(-1 / self.range(part)))

    @property
    def total(self) -> float:
        """The variance of the error at a typical place."""
        shocks = self.field_variance("passing") + self["passing_own"] + self["common"]
        lasting = self.field_variance("lasting") + self["lasting_own"]
        return lasting + shocks / (1 - self.rho**2) + self["noise"]

    def in_space(
        self, part: str, distance: np.ndarray, places: np.ndarray, derivatives: bool
    ) -> Differentiable:
        """A part's covariance between distinct places."""
        value, slopes = np.zeros((1, 1)), {}
        field, own = f"{part}_field", f"{part}_own"
        if field in self.values:
            rate = 1 / self.range(part)
            decay = np.maximum(distance * -rate, _FAINTEST)
            shape = np.exp(decay - np.log(-np.expm1(-rate)))
            value = self[field] * shape
            if derivatives:
                slopes[field] = shape
                slopes[f"{part}_range"] = value * (rate / np.expm1(rate) - decay)
        if own in self.values:
            slopes[own] = np.eye(len(places))
            value = value + self[own] * slopes[own]
        if part == "passing" and self.sd is not None:
            sizes = np.outer(self.sd[places], self.sd[places])
            value, slopes = value * sizes, {name: s * sizes for name, s in slopes.items()}
        if part == "passing" and "common" in self.values:
            value, slopes["common"] = value + self["common"], np.ones((1, 1))
        return Differentiable(value, slopes)

    def in_time(self, part: str, moments: np.ndarray, derivatives: bool) -> Differentiable:
        """A part's factor between distinct (group, time) pairs."""
        value, slopes = np.ones((1, 1)), {}
        group, time = moments.T
        if part == "passing":
            lag = np.abs(time[:, None] - time)
            rho = np.copysign(max(abs(self.rho), 1e-6), self.rho)
            value = np.exp(np.maximum(np.log(abs(rho)) * lag, _FAINTEST)) / (1 - rho**2)
            if rho < 0:  # (-1)^lag, in a form that is a covariance at fractional lags too
                value *= np.cos(np.pi * lag)
            if derivatives:
                slopes["angle"] = value * (lag * ((1 - rho**2) / rho) + 2 * rho)
        if (shared := f"{part}_shared") in self.values:
            apart = group[:, None] != group
            kept = np.where(apart, self[shared], 1.0)
            slopes = {name: s * kept for name, s in slopes.items()} | {shared: value * apart}
            value = value * kept
        return Differentiable(value, slopes)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A covariance at given sites. Row i's noise has variance known_i + noise * loading_i."""

    covariance: Covariance
    sites: Sites
    known: np.ndarray
    loading: np.ndarray

    def noise(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.known[rows] + self.covariance["noise"] * self.loading[rows]

    def in_time(self, part: str, patch: Patch, derivatives: bool) -> Differentiable:
        return self.covariance.in_time(part, self.sites.moments[0][patch.moments], derivatives)

    def slopes_times(self, values: np.ndarray) -> np.ndarray:
        """dV times a vector, for each parameter: (n, parameters). It goes through a whole map."""
        sites, covariance = self.sites, self.covariance
        moments, moment = sites.moments
        grid = np.zeros((len(sites.points), len(moments)))
        np.add.at(grid, (sites.place, moment), values)
        found: dict[str, np.ndarray] = {}
        for part in covariance.parts:
            time = covariance.in_time(part, moments, True)
            tables = np.hstack([_times(t, grid.T).T for t in (time.value, *time.slopes.values())])
            value, slopes = self._in_space_times(part, tables)
            found |= {name: slope[:, : len(moments)] for name, slope in slopes.items()}
            found |= dict(
                zip(time.slopes, np.split(value, 1 + len(time.slopes), 1)[1:], strict=True)
            )
        by_row = {name: table[sites.place, moment] for name, table in found.items()}
        by_row["noise"] = self.loading * values
        return np.column_stack([by_row[name] for name in covariance.values])

    def _in_space_times(self, part: str, values: np.ndarray) -> Differentiable:
        """`Covariance.in_space` for the whole map, times `values`, a strip at a time."""
        covariance, points = self.covariance, self.sites.points
        field, reach, own = (f"{part}_{name}" for name in ("field", "range", "own"))
        sd = covariance.sd[:, None] if part == "passing" and covariance.sd is not None else 1.0
        slopes = {own: sd**2 * values}
        if field in covariance.values:
            rate, scaled = 1 / covariance.range(part), sd * values
            near, bent = np.empty((2, *values.shape))
            for first in range(0, len(points), strip := _STRIP // len(points) + 1):
                decay = cdist(points[first : first + strip] * rate, points * rate)
                shape = np.exp(np.maximum(-decay, _FAINTEST))
                near[first : first + strip] = shape @ scaled
                bent[first : first + strip] = (shape * decay) @ scaled
            slopes[field] = sd * near / -np.expm1(-rate)
            bent *= sd / -np.expm1(-rate)
            slopes[reach] = covariance[field] * (bent + slopes[field] * rate / np.expm1(rate))
        if part == "passing":
            slopes["common"] = np.broadcast_to(values.sum(axis=0), values.shape)
        value = sum(covariance[name] * slope for name, slope in slopes.items() if name != reach)
        return Differentiable(np.asarray(value), slopes)

    def on(self, patch: Patch, derivatives: bool = False) -> PatchCovariance:
        points = self.sites.points[patch.places]
        distance = cdist(points, points)
        products = [
            (
                self.covariance.in_space(part, distance, patch.places, derivatives),
                self.in_time(part, patch, derivatives),
            )
            for part in self.covariance.parts
        ]
        return PatchCovariance(self, patch, products)


class PatchCovariance(NamedTuple):
    """The covariance A of a patch's M rows, kept as its small tables."""

    kernel: Kernel
    patch: Patch
    products: list[tuple[Differentiable, Differentiable]]

    def _product(self, in_space: np.ndarray, in_time: np.ndarray) -> np.ndarray:
        if in_time.size == 1:
            return _spread(in_space * in_time, self.patch.place)
        return _spread(in_space, self.patch.place) * _spread(in_time, self.patch.moment)

    def matrix(self) -> np.ndarray:
        shape = (len(self.patch.rows),) * 2
        A, *others = [self._product(s.value, t.value) for s, t in self.products] or [np.zeros(1)]
        A = A if A.shape == shape else np.full(shape, A)
        for other in others:
            A += other
        np.fill_diagonal(A, (np.diag(A) + self.kernel.noise(self.patch.rows)) * (1 + _RIDGE))
        return A

    def slopes(self) -> Iterator[tuple[str, np.ndarray]]:
        """dA for each parameter."""
        shape = (len(self.patch.rows),) * 2
        for space, time in self.products:
            for name, slope in space.slopes.items():
                yield name, np.broadcast_to(self._product(slope, time.value), shape)
            for name, slope in time.slopes.items():
                yield name, np.broadcast_to(self._product(space.value, slope), shape)
        if "noise" in self.kernel.covariance.values:
            yield "noise", np.diag(self.kernel.loading[self.patch.rows])

    def contracted(self, G: np.ndarray) -> Iterator[tuple[str, float]]:
        """The sum of G * dA for each parameter, without forming any dA."""
        place, moment = self.patch.place, self.patch.moment
        for space, time in self.products:
            for table, index, other in (
                (space, place, (time.value, moment)),
                (time, moment, (space.value, place)),
            ):
                if table.slopes:
                    if other[0].size == 1:
                        sums = _gathered(G, index) * other[0]
                    else:
                        sums = _gathered(G * _spread(*other), index)
                    for name, slope in table.slopes.items():
                        whole = slope.shape == sums.shape
                        yield name, np.vdot(sums, slope) if whole else sums.sum() * slope.item()
        if "noise" in self.kernel.covariance.values:
            yield "noise", np.diag(G) @ self.kernel.loading[self.patch.rows]


def _times(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """table @ values, where a table of one number stands for that number everywhere."""
    return (
        np.broadcast_to(table * values.sum(axis=0), values.shape)
        if table.size == 1
        else table @ values
    )


def _spread(table: np.ndarray, index: np.ndarray | None) -> np.ndarray:
    """From distinct places or moments to rows."""
    return table if index is None or table.size == 1 else table.take(index, 1).take(index, 0)


def _gathered(matrix: np.ndarray, index: np.ndarray | None) -> np.ndarray:
    """The transpose of `_spread`."""
    if index is None:
        return matrix
    sums = np.eye(index.max() + 1)[index]
    return sums.T @ matrix @ sums
