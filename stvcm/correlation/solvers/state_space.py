"""An exact solver whose cost is linear in the number of times: a Kalman filter.

The *state* x holds each series' lasting error and its passing one. It moves on as x <- F x + shock,
where the diagonal F is 1 or a power of rho. Take the cells in stretches of time. A stretch's errors
then depend on all earlier ones only through the state at the end of the last stretch, as Z x. Let J
be the covariance of that state's prediction, and W the covariance of the stretch with the next
state. Each stretch has

    L L' = V - Z J Z',        K = (W - F J Z') L^-T,        J <- F J F + K K',

and whitens values y by   w = L^-1 (y - Z x),   x <- F x + K w.

The backward pass (de Jong 1989) carries N, the information about the state in all later stretches.
The stretch's own block of V^-1 is then  D = L^-T (I + K'N K) L^-1.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, pinvh

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import RIDGE, Covariance, Sums
from stvcm.correlation.kernels import persistence
from stvcm.correlation.solvers.solver import ErrorDerivatives, Exact, Kriging, Noise
from stvcm.linalg.blas import cholesky
from stvcm.linalg.columns import summing

FEWEST_CELLS = 40  # in a stretch, since a step costs Python as much as the algebra of so many
_SAMPLE = 3500  # cells
_STEP = 1e-6  # of rho, in a difference


class Stretch(NamedTuple):
    cells: np.ndarray
    series: np.ndarray  # each cell's
    by_series: sparse.csc_matrix  # sums the cells of each series
    times: np.ndarray  # the last stretch's end, each cell's time, and this one's end


def stretches(cells: Cells, sampled: bool = False) -> list[Stretch]:
    """Whole times, in order. A sample has a few runs of times, from all along a long table."""
    order, (series, number) = np.argsort(cells.time, kind="stable"), cells.series
    if sampled and (stride := min(len(cells) // _SAMPLE, len(cells.times) // 50)) > 1:
        run = np.searchsorted(cells.times, cells.time[order]) * 8 * stride // len(cells.times)
        order = order[run % stride == 0]
    edges, found = [0], []
    for stop in np.unique(cells.time[order], return_counts=True)[1].cumsum():
        edges += [stop] * bool(stop - edges[-1] >= FEWEST_CELLS or stop == len(order))
    for start, stop in pairwise(edges):
        own = order[start:stop]
        times = cells.time[order[np.r_[max(start - 1, 0), start:stop, stop - 1]]]
        by_series = summing(number[own], len(series), np.ones(len(own)))
        found.append(Stretch(own, number[own], by_series, times))
    return found


class _Step(NamedTuple):
    """One stretch of the filter. The state has a run of all the series for each kernel in time."""

    stretch: Stretch
    since: np.ndarray  # how much of each run reaches each cell: (runs, cells)
    until: np.ndarray  # and of each cell's errors the next state
    F: np.ndarray  # (state, 1)
    root: np.ndarray  # L^-1
    K: np.ndarray

    def Z(self, x: np.ndarray) -> np.ndarray:
        runs, series = x.reshape(len(self.since), -1, x.shape[1]), self.stretch.series
        if self.stretch.times[1] == self.stretch.times[-1]:  # so the runs can be added first
            return (self.since[:, 0] @ runs.reshape(len(runs), -1)).reshape(runs.shape[1:])[series]
        return np.einsum("ri,rij->ij", self.since, runs[:, series])

    def Zt(self, a: np.ndarray) -> np.ndarray:
        if self.stretch.times[1] == self.stretch.times[-1]:
            return (self.since[:, :1, None] * (self.stretch.by_series @ a)).reshape(-1, a.shape[1])
        return np.vstack([self.stretch.by_series @ (run[:, None] * a) for run in self.since])


class StateSpace(Exact):
    def __init__(
        self, cells: Cells, covariance: Covariance, noise: Noise, order: list[Stretch]
    ) -> None:
        super().__init__(cells, covariance, noise)
        self.order, self.series = order, cells.series[0]
        block = covariance.on(cells.points, self.series.patch(), derivatives=True)
        self.tables = {kind: block.term(kind) for kind in covariance.kinds}  # between series
        self.runs = [kind for kind in self.tables if kind != "instant"]
        self.size = len(self.runs) * len(self.series)
        self.width = 4 * self.size + FEWEST_CELLS
        self.count = sum(len(stretch.cells) for stretch in order)
        self.steps = list(self._filter(covariance["rho"]))
        self.logdet = -2 * sum(np.log(np.diag(step.root)).sum() for step in self.steps)

    def _in_time(self, kind: str, one: np.ndarray, other: np.ndarray, rho: float) -> np.ndarray:
        if kind == "passing":
            return persistence(rho, one, other)
        return 1.0 * ((one == other) | (kind == "lasting"))

    def _reach(self, one: np.ndarray, other: np.ndarray, rho: float) -> np.ndarray:
        """For each run."""
        return np.array([self._in_time(kind, one, other, rho) for kind in self.runs])

    def _reaches(self, rho: float) -> Iterator[tuple[np.ndarray, ...]]:
        """Each stretch's `since`, `until` and F."""
        times = np.concatenate([stretch.times for stretch in self.order])
        ends = np.cumsum(sizes := [len(stretch.times) for stretch in self.order])
        since, until = (
            self._reach(times, times[at].repeat(sizes), rho) for at in (ends - sizes, ends - 1)
        )
        for start, stop in pairwise([0, *ends]):
            F = since[:, stop - 1].repeat(len(self.series))[:, None]
            yield since[:, start + 1 : stop - 1], until[:, start + 1 : stop - 1], F

    def _within(self, kind: str, times: np.ndarray, rho: float) -> np.ndarray | float:
        if kind == "lasting" or times[1] == times[-1]:
            return 1.0
        return self._in_time(kind, times[1:-1, None], times[1:-1], rho)

    def _filter(self, rho: float) -> Iterator[_Step]:
        J = np.zeros((self.size, self.size))
        for stretch, (since, until, F) in zip(self.order, self._reaches(rho), strict=True):
            own, series, _, times = stretch
            rows = {kind: table.value[series] for kind, table in self.tables.items()}
            V = reduce(
                np.add, (row[:, series] * self._within(k, times, rho) for k, row in rows.items())
            )
            np.fill_diagonal(V, (np.diag(V) + self.noise.variance[own]) * (1 + RIDGE))
            W = np.hstack([rows[k] * u[:, None] for k, u in zip(self.runs, until, strict=True)])
            step = _Step(stretch, since, until, F, V, W)
            ZJ = step.Z(J)
            root = lapack.dtrtri(cholesky(V - step.Z(ZJ.T))[0], lower=True, overwrite_c=True)[0]
            K = (root @ (W - ZJ * F.T)).T
            J *= F * F.T
            J += K @ K.T
            yield step._replace(root=root, K=K)

    def _forward(
        self, steps: Iterator[_Step] | list[_Step], values: np.ndarray
    ) -> Iterator[tuple[_Step, np.ndarray, np.ndarray]]:
        """Each step, with the state before it and its whitened values."""
        x = np.zeros((self.size, values.shape[1]))
        for step in steps:
            w = step.root @ (values[step.stretch.cells] - step.Z(x))
            yield step, x, w
            x = step.F * x + step.K @ w

    def _backward(self, white: np.ndarray) -> Iterator[tuple[_Step, np.ndarray, np.ndarray]]:
        """Each step, with the later stretches' score for the next state, and its part of V^-1 y."""
        score = np.zeros((self.size, white.shape[1]))
        for step in reversed(self.steps):
            a = step.root.T @ (white[step.stretch.cells] - step.K.T @ score)
            yield step, score, a
            score = step.F * score + step.Zt(a)

    def _information(self) -> Iterator[tuple[_Step, np.ndarray, np.ndarray, np.ndarray]]:
        """Backward, each step with N, N K L^-1 and D."""
        N = np.zeros((self.size, self.size))
        for step in reversed(self.steps):
            gain = step.K @ step.root
            NK = N @ gain
            D = step.root.T @ step.root + gain.T @ NK
            yield step, N, NK, D
            half = step.Zt((step.Zt(D) / 2 - step.F * NK).T)
            half += (step.F * step.F.T / 2) * N
            N = half + half.T

    def whiten(self, values: np.ndarray) -> np.ndarray:
        white = np.zeros(values.shape)
        for step, _, w in self._forward(self.steps, values):
            white[step.stretch.cells] = w
        return white

    def solve(self, values: np.ndarray) -> np.ndarray:
        solved = self.whiten(values)
        for step, _, a in self._backward(solved):
            solved[step.stretch.cells] = a
        return solved

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        errors, x = rng.standard_normal((len(self.cells), count)), np.zeros((self.size, count))
        for step in self.steps:
            w = errors[step.stretch.cells]
            errors[step.stretch.cells] = step.Z(x) + lapack.dtrtrs(step.root, w, lower=True)[0]
            x = step.F * x + step.K @ w
        return errors

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = np.empty(len(self.cells))
        for step, _, _, D in self._information():
            diagonal[step.stretch.cells] = np.diag(D)
        return diagonal

    def derivatives(self, R: np.ndarray) -> ErrorDerivatives:
        """The tables of the series enter through each stretch's V and W. Rho is differenced."""
        white, rho, count = self.whiten(R), self.covariance["rho"], len(self.series)
        weights = {kind: np.zeros((count, count)) for kind in self.tables}
        sums, first = Sums(float), np.zeros(len(R))
        passes = zip(self._information(), self._backward(white), strict=True)
        for (step, _, NK, D), (_, score, a) in passes:
            own, _, by_series, times = step.stretch
            G, first[own] = D - a @ a.T, a[:, 0]
            later = dict(zip(self.runs, np.split(NK + score @ a.T, len(self.runs)), strict=True))
            sums["noise"] += np.diag(G) @ self.noise.slope[own]
            for kind, total in weights.items():
                half = by_series @ (G * self._within(kind, times, rho))
                if kind in later:
                    half -= 2 * later[kind] * step.until[self.runs.index(kind)]
                total += by_series @ half.T

        products = {"noise": self.noise.slope * first}
        for kind, table in self.tables.items():
            smoothed = self._over_time(kind, first, rho)
            for name, slope in table.slopes.items():
                sums[name] += np.vdot(weights[kind], slope)
                products[name] = products.get(name, 0) + self._at_cells(smoothed @ slope)
        if "passing" in self.tables:
            move = _STEP * (1 - rho**2) * (1 if (self.cells.times % 1 == 0).all() else rho)
            moved = self._forward(self._filter(rho + move), R)
            there = sum(np.vdot(w, w) - 2 * np.log(np.diag(s.root)).sum() for s, _, w in moved)
            sums["rho"] = (there - self.logdet - np.vdot(white, white)) / move
            change = self._over_time("passing", first, rho + move) - self._over_time(
                "passing", first, rho
            )
            products["rho"] = self._at_cells(change @ self.tables["passing"].value / move)
        h = self.side_by_side(products, first.shape)
        return ErrorDerivatives(self.in_order(sums), h.T @ (solved := self.solve(h)), solved)

    def _at_cells(self, grid: np.ndarray) -> np.ndarray:
        return grid[np.searchsorted(self.cells.times, self.cells.time), self.cells.series[1]]

    def _over_time(self, kind: str, values: np.ndarray, rho: float) -> np.ndarray:
        """The kernel in time, times each series' values: (times, series)."""
        times = self.cells.times
        grid = np.zeros((len(times), len(self.series)))
        grid[np.searchsorted(times, self.cells.time), self.cells.series[1]] = values
        # The sums over the past and over the future each solve a bidiagonal system.
        links = np.append(self._in_time(kind, times[1:], times[:-1], rho), 0)
        band = np.array([np.ones(len(times)), -links])
        return sum(lapack.dtbtrs(band, grid, "L", way)[0] for way in "NT") - grid

    def kriging(self, covariance: Covariance, both: Cells) -> Kriging:
        """A new cell is a combination of the series, plus a part that no observed cell shares.

        So it has a row z of Z and a column of W, and is taken as one more cell of its stretch.
        """
        count, rho = len(self.cells), covariance["rho"]
        new, first = np.arange(count, len(both)), np.unique(self.cells.series[1], True)[1]
        timeless = both.take(np.append(first, new))
        timeless.time[:] = 0
        old, rest = np.split(np.arange(len(timeless)), [len(first)])
        block = covariance.on(both.points, timeless.patch(rest), timeless.patch(old))
        cross = {kind: block.term(kind).value for kind in self.tables}  # with the series
        mix = [cross[kind] @ pinvh(self.tables[kind].value, rtol=1e-13) for kind in self.runs]
        ends = [stretch.times[-1] for stretch in self.order]
        number = np.minimum(np.searchsorted(ends, both.time[new]), len(ends) - 1)

        found, J, explained = {}, np.zeros((self.size, self.size)), np.zeros(len(new))
        for i, step in enumerate(self.steps):
            if len(own := np.flatnonzero(number == i)):
                _, series, _, times = step.stretch
                when = both.time[new[own]]
                since, until = (self._reach(when, end, rho) for end in times[[0, -1]])
                z = np.hstack([m[own] * s[:, None] for m, s in zip(mix, since, strict=True)]).T
                W = np.hstack(
                    [cross[k][own] * u[:, None] for k, u in zip(self.runs, until, strict=True)]
                )
                C: Any = sum(
                    table[own][:, series] * self._in_time(kind, when[:, None], times[1:-1], rho)
                    for kind, table in cross.items()
                )
                w = step.root @ (C.T - step.Z(Jz := J @ z))
                found[id(step)] = own, z, w, W.T - step.F * Jz - step.K @ w
                explained[own] = (z * Jz).sum(axis=0) + (w**2).sum(axis=0)
            J = step.F * J * step.F.T + step.K @ step.K.T

        def predict(values: np.ndarray) -> np.ndarray:
            result, white = np.empty((len(new), values.shape[1])), np.empty(values.shape)
            for step, x, whitened in self._forward(self.steps, values):
                white[step.stretch.cells] = whitened
                if id(step) in found:
                    own, z, w, _ = found[id(step)]
                    result[own] = z.T @ x + w.T @ whitened
            for step, score, _ in self._backward(white):
                if id(step) in found:
                    result[found[id(step)][0]] += found[id(step)][3].T @ score
            return result

        def with_later() -> np.ndarray:
            total = explained.copy()
            for step, N, _, _ in self._information():
                if id(step) in found:
                    own, *_, left = found[id(step)]
                    total[own] += (left * (N @ left)).sum(axis=0)
            return total

        return Kriging(predict, with_later)
