"""The shortcut for a balanced Gaussian panel, where time and space come apart.

With S places and T times, the covariance is

    A (x) 11' + B (x) R + noise I,

where A and B are the lasting and passing parts in space and R is the AR(1) matrix. Contrasts
between the times are free of A. Those that are also eigenvectors of R, with eigenvalues l_t, are
T - 1 independent maps with covariances l_t B + noise I. What is left is one map of levels.

Without noise, the weighted mean that R makes best is independent of the contrasts, and they share
one factor. So a likelihood costs two factors of the places, however many times there are. Noise
ties the levels to the contrasts, nearly all through a few combinations of those. The levels are
then conditioned on these: p(levels | given) = p(levels, given) / p(given).

Groups come apart in the same way, into their mean and the contrasts between them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance, Differentiable
from stvcm.correlation.kernels import persistence
from stvcm.correlation.parts import SHARED
from stvcm.correlation.solvers.lowrank import BY_OCCASION, LowRank, Shared
from stvcm.correlation.solvers.neighbours import Neighbours
from stvcm.correlation.solvers.panel_gram import gram_of_maps, panel_blocks
from stvcm.correlation.solvers.solver import ErrorDerivatives, Noise, Solver
from stvcm.correlation.solvers.vecchia import Vecchia
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows

_POWERS = np.array([0, -1, 1, -2])  # of the eigenvalues, in the summaries
_STEP = 1e-6  # of rho, in differences of the small T by T rotation

# From the number of values at each place, to those cells and their blocks.
Maps = Callable[[int], tuple[Cells, Neighbours]]


class _Combinations(NamedTuple):
    """Of the times, (T, copies, k): copies of k maps, which share a covariance."""

    weights: np.ndarray
    sign: int = 1


def _rotation(
    rho: float, times: np.ndarray, given: int | None
) -> tuple[list[_Combinations], float]:
    """With the log of its Jacobian. `given` is the number of combinations; None without noise."""
    if given is not None and abs(rho) < (least := 1e-3 ** (1 / np.diff(times).min())):
        rho = least  # at zero R would have no eigenvectors of its own
    R, H = persistence(rho, times[:, None], times), helmert(len(times)).T
    levels = np.linalg.solve(R, np.ones(len(times)))
    if given is None:
        L = np.linalg.cholesky(H.T @ R @ H)
        contrasts = H @ np.linalg.inv(L).T * np.exp(np.log(np.diag(L)).mean())
        levels *= len(R) ** 0.5 / levels.sum()
        return [_Combinations(levels[:, None, None]), _Combinations(contrasts[:, :, None])], 0.0
    # The tiny addition keeps equal eigenvalues, and so their vectors, in one order.
    values, vectors = np.linalg.eigh(H.T @ (R + 1e-9 * np.diag(np.arange(len(R)))) @ H)
    contrasts = H @ (vectors * np.sign(np.exp(np.arange(len(vectors)) / len(R)) @ vectors + 1e-300))
    summaries = contrasts @ ((contrasts.T @ levels)[:, None] * values[:, None] ** _POWERS[:given])
    # A short series has fewer to give: the levels are tied only to its symmetric contrasts.
    sizes = np.abs(np.diag(np.linalg.qr(summaries, "r")))[: len(values)]
    count = np.cumprod(sizes > 1e-5 * sizes[0] + 1e-9).sum()
    basis, triangle = np.linalg.qr(np.column_stack([summaries[:, :count], levels]))
    basis = basis * np.sign(np.diag(triangle))
    sets = [_Combinations(basis[:, None])] + [_Combinations(basis[:, None, :-1], -1)] * bool(count)
    sets += [_Combinations(column[:, None, None]) for column in contrasts.T]
    return sets, np.log(abs(basis[:, -1].sum()) / len(R) ** 0.5)


@dataclass(frozen=True, eq=False)
class _Rotated(Covariance):
    """Its occasions are the k maps of one copy, whose tables in time are given."""

    tables: dict[str, Differentiable] | None = None

    def in_time(
        self, kind: str, rows: np.ndarray, columns: np.ndarray, derivatives: bool
    ) -> Differentiable:
        assert self.tables is not None
        value, slopes = self.tables[kind]
        if len(value) == 1:
            return self.tables[kind]
        own = np.ix_(rows[:, 1].astype(int), columns[:, 1].astype(int))
        return Differentiable(value[own], {name: slope[own] for name, slope in slopes.items()})


class _Set(NamedTuple):
    in_time: np.ndarray  # the weights of the times alone
    between_groups: bool
    weights: np.ndarray  # of the groups and times: (G T, copies, k)
    slope: np.ndarray  # theirs in rho
    sign: int
    solver: Vecchia | LowRank


class Kronecker(Solver):
    def __init__(
        self, cells: Cells, covariance: Covariance, noise: Noise, maps: Maps, given: int
    ) -> None:
        super().__init__(cells, covariance, noise)
        self.order = np.lexsort((cells.time, cells.group, cells.place)).reshape(
            len(cells.points), -1
        )
        rho, step = covariance["rho"], _STEP * (1 - covariance["rho"] ** 2)
        step *= 1 if (cells.times % 1 == 0).all() else rho
        (here, jacobian), above, below = (
            _rotation(rho + move, cells.times, given if covariance["noise"] else None)
            for move in (0, step, -step)
        )
        self.sets: list[_Set] = []
        for (weights, sign), up, down in zip(here, above[0], below[0], strict=True):
            slope = (up.weights - down.weights) / (2 * step)
            self.sets += self._over_groups(weights, slope, sign, maps)
        count = -2 * len(cells.points) * cells.groups
        self.logdet = count * jacobian + sum(own.sign * own.solver.logdet for own in self.sets)
        self.jacobian_slope = count * (above[1] - below[1]) / (2 * step)

    def _over_groups(
        self, weights: np.ndarray, slope: np.ndarray, sign: int, maps: Maps
    ) -> Iterator[_Set]:
        G, times, whole = self.cells.groups, self.cells.times, self.covariance
        occasions, F, dF = np.column_stack([0 * times, times]), weights[:, 0], slope[:, 0]
        cells, (extended, blocks) = maps(F.shape[1])
        rotation = helmert(G, full=True)
        for groups, partners in [(rotation[:1], G - 1), (rotation[1:], -1)][:G]:
            tables = {}
            for kind in whole.kinds:
                value, slopes = whole.in_time(kind, occasions, occasions, True)
                half = F.T @ np.broadcast_to(value, (len(times),) * 2)
                change = (
                    half @ dF + (half @ dF).T + (F.T @ slopes["rho"] @ F if "rho" in slopes else 0)
                )
                size = 1 + partners * whole[SHARED[kind]]
                tables[kind] = Differentiable(
                    size * half @ F, {"rho": size * change, SHARED[kind]: partners * half @ F}
                )
            own: Covariance = _Rotated(
                **{f.name: getattr(whole, f.name) for f in fields(Covariance)}, tables=tables
            )
            if np.abs(F.sum(axis=0)).max() < 1e-9:  # contrasts
                own = replace(own, dormant=(*own.dormant, "lasting_field", "lasting_own"))
            noise = Noise(*(np.full(len(cells), values[0]) for values in self.noise))
            copies = len(groups) * weights.shape[1]
            solver: Vecchia | LowRank
            if len(blocks) > 1:
                shared = [Shared.of(BY_OCCASION, cells)] * ("common" in own.active)
                solver = LowRank(cells, own, noise, extended, blocks, shared, copies)
            else:
                solver = Vecchia(cells, own, noise, blocks, copies)
            turned, moved = (
                np.einsum("hg,tck->gthck", groups, w).reshape(G * len(w), copies, -1)
                for w in (weights, slope)
            )
            yield _Set(weights, partners < 0, turned, moved, sign, solver)

    def _rotated(self, grid: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """From (S, columns, G T) to a map's cells: (S k, columns * copies)."""
        S, _, count = grid.shape
        maps = (grid.reshape(-1, count) @ weights.reshape(count, -1)).reshape(
            S, -1, weights.shape[2]
        )
        return maps.transpose(0, 2, 1).reshape(S * weights.shape[2], -1)

    def _back(self, maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The transpose of `_rotated`."""
        S, (count, copies, k) = len(self.order), weights.shape
        flat = maps.reshape(S, k, -1).transpose(0, 2, 1).reshape(-1, copies * k)
        return (flat @ weights.reshape(count, -1).T).reshape(S, -1, count)

    def _on_cells(self, grid: np.ndarray) -> np.ndarray:
        result = np.empty((len(self.cells), grid.shape[1]))
        result[self.order] = grid.transpose(0, 2, 1)
        return result

    def solve(self, values: np.ndarray) -> np.ndarray:
        grid = np.ascontiguousarray(values[self.order].transpose(0, 2, 1))
        solved = np.zeros(grid.shape)
        for *_, weights, _, sign, solver in self.sets:
            solved += self._back(solver.solve(self._rotated(grid, weights)), sign * weights)
        return self._on_cells(solved)

    def gram(self, X: Rows) -> Blocks:
        """Groups that have the same X need one matrix for their mean, and one for all contrasts.

        X may lack the last cells, which then count as zero.
        """
        G, width, first = X.layout.groups, X.layout.width, X.groups[0].columns
        if not all(own.columns.equals(first) for own in X.groups[1:]):
            return super().gram(X)
        row = self.order[:, : len(self.cells.times)]
        blocks, grams = (
            list(panel_blocks(first, np.where(row < len(X.y), row, -1))),
            np.zeros((min(G, 2), width, width)),
        )
        for in_time, contrast, *_, sign, solver in self.sets:
            grams[int(contrast)] += sign * gram_of_maps(solver, in_time, blocks)
        own = Blocks.of_dense(np.broadcast_to(grams[-1], (G, *grams[-1].shape)))
        return replace(own, between=(grams[0] - grams[1]) / G) if G > 1 else own

    def derivatives(self, R: np.ndarray) -> ErrorDerivatives:
        """Rho also moves the rotation."""
        names, grid = self.covariance.active, np.ascontiguousarray(R[self.order].transpose(0, 2, 1))
        gradient, information = np.zeros(len(names)), np.zeros((len(names),) * 2)
        solved, turned = np.zeros((len(grid), len(names), grid.shape[2])), self.jacobian_slope
        j = names.index("rho")
        for *_, weights, slope, sign, solver in self.sets:
            maps = self._rotated(grid, weights)
            own = solver.derivatives(maps)
            into = np.eye(len(names))[[names.index(name) for name in solver.covariance.active]]
            gradient += sign * own.gradient @ into
            information += sign * into.T @ own.information @ into
            by_name = own.solved.reshape(len(maps), -1, len(into)) @ into
            solved += self._back(by_name.transpose(0, 2, 1).reshape(len(maps), -1), sign * weights)
            turned += 2 * sign * np.vdot(solver.solve(maps), self._rotated(grid, slope))
            if weights.shape[2] == 1:  # what rho's information has between the copies
                turn = np.linalg.pinv(weights[:, :, 0]) @ slope[:, :, 0]
                information[j, j] += len(grid) * ((turn + turn.T) ** 2).sum()
        gradient[j] += turned
        found = ErrorDerivatives(gradient, information, self._on_cells(solved))
        if isinstance(self.sets[0].solver, Vecchia):  # the map is one block
            self._inform_rho(found, R[:, :1], j)
        if "noise" in names and not self.covariance["noise"]:
            self._score_noise(found, R, names.index("noise"))
        return found

    def _inform_rho(self, found: ErrorDerivatives, r: np.ndarray, j: int) -> None:
        """From h = dV V^-1 r itself, so that the search takes the other exact solvers' steps."""
        cells, whole, places = self.cells, self.covariance, np.arange(len(self.order))
        occasions = np.column_stack([cells.group[self.order[0]], cells.time[self.order[0]]])
        a, h = self.solve(r)[self.order, 0], np.zeros(len(cells))
        for kind, space in whole.in_space(cells.points, places, places, False).items():
            slope = whole.in_time(kind, occasions, occasions, True)[1].get("rho")
            if slope is not None:
                h[self.order] += np.broadcast_to(space.value, (len(places),) * 2) @ a @ slope
        found.solved[:, j] = self.solve(h[:, None])[:, 0]
        found.information[j] = found.information[:, j] = h @ found.solved

    def _score_noise(self, found: ErrorDerivatives, R: np.ndarray, j: int) -> None:
        """Without noise the rotation is not orthogonal, so its derivatives are taken whole."""
        a, slope = self.solve(R), self.noise.slope[0]
        trace = sum(
            own.solver.inverse_diagonal().sum() * (own.weights**2).sum() for own in self.sets
        )
        found.gradient[j] = slope * (trace - np.vdot(a, a))
        found.solved[:, j] = self.solve(slope * a[:, :1])[:, 0]
        found.information[j] = found.information[:, j] = slope * a[:, 0] @ found.solved
