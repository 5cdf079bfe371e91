"""Predict the errors of new cells from those that were observed.

For observed cells with covariance V, and a new one whose covariances with them are c,

    predicted error = c' V^-1 residuals,       its variance = c0 - c' V^-1 c.

An exact solver does just that. Otherwise the parts in low rank are predicted from all the cells,
and the rest from a neighbourhood. That depends on the new cell's own position alone, so its
prediction is the same in any company.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.parts import PARTS, SHARED
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers.choice import Plan, Solvers
from stvcm.correlation.solvers.lowrank import indicators, rest_of
from stvcm.correlation.solvers.neighbours import interleaved, levels
from stvcm.correlation.solvers.solver import Kriging
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.blas import cholesky, product
from stvcm.linalg.columns import chunks

NEAREST = 6  # places, whose multipliers a new one takes


def joined(
    cells: Cells,
    covariance: Covariance,
    points: np.ndarray,
    time: np.ndarray,
    group: np.ndarray,
    nearest: int,
) -> tuple[Covariance, Cells]:
    """The observed cells and then new ones, with a covariance that covers the new places too.

    A new place takes the geometric mean of the `nearest` places' multipliers; with none, 1.
    """
    from scipy.spatial import KDTree

    known = len(cells.points)
    places, number = distinct_rows(np.vstack([cells.points, points]))
    if covariance.sd is not None:
        sd = np.ones(len(places))
        if nearest:
            near = KDTree(cells.points).query(places, k=min(nearest, known))[1]
            sd = np.exp(np.log(covariance.sd)[near].mean(axis=1))
        sd[number[:known]] = covariance.sd
        covariance = replace(covariance, sd=sd)
    place = np.append(number[cells.place], number[known:])
    both = np.append(cells.time, time), np.append(cells.group, group)
    return covariance, Cells(places, place, *both, cells.extent)


def admits(covariance: Covariance, groups: int) -> bool:
    """Whether so many groups can all have its correlations, as negative ones may not allow."""
    shares = (covariance[SHARED[part.time]] for name, part in PARTS.items() if covariance[name])
    return all(1 + (groups - 1) * share > 0 for share in shares)


def prior_variance(covariance: Covariance, new: Cells) -> np.ndarray:
    """c0."""
    sd = np.ones(len(new)) if covariance.sd is None else covariance.sd[new.place]
    scaled = covariance["passing_field"] + covariance["passing_own"]
    return covariance.total - covariance["noise"] + scaled * (sd**2 - 1)


class Neighbourhoods:
    """Kriging for an approximate solver, in the notation of `solvers/lowrank`."""

    def __init__(self, solvers: Solvers, V: Reduction, plan: Plan) -> None:
        self.solvers, self.V, self.plan = solvers, V, plan
        self.units, self.size = (
            solvers.units(plan),
            solvers.block_size(Plan(level=min(plan.level + 1, 2))),
        )
        self.shared = solvers.shared(V.covariance, plan)
        self.width = self.size + sum(len(own.owners) for own in self.shared)

    def kriging(self, covariance: Covariance, both: Cells) -> Kriging:
        count, near = len(self.solvers.cells), rest_of(covariance, self.shared)
        weights, explained, order = [], np.zeros(len(both) - count), []
        for own, given in self._tiles(both, count):
            patch = both.patch(given)
            L = cholesky(near.on(both.points, patch).matrix(self.V.noise.variance[given]))[0]
            c = near.on(both.points, patch, both.patch(count + own)).matrix()
            k = lapack.dpotrs(L, c, lower=True)[0]
            explained[own] = (k * c).sum(axis=0)
            starts = len(given) * np.arange(len(own) + 1)
            weights.append(
                sparse.csr_array((k.T.ravel(), np.tile(given, len(own)), starts), (len(own), count))
            )
            order.append(own)
        k = sparse.vstack(weights, format="csr")[np.argsort(np.concatenate(order))]
        if not self.shared:
            return Kriging(lambda values: k @ values, lambda: explained)

        # The new cells' own shared parts have the covariances c with u. Their neighbours' weights
        # take up some of u as well, so what is left to predict has the covariances c - k E C.
        Et, C = indicators(self.shared), self._between(covariance, both, None)
        c, kE = self._between(covariance, both, np.arange(count, len(both))), k @ Et.T
        rest = c - kE @ C

        def with_shared() -> np.ndarray:
            taken = kE.multiply(c + rest).sum(axis=1)
            return explained + taken + (product(rest, self._information) * rest).sum(axis=1)

        return Kriging(lambda y: k @ y + rest @ (Et @ self.V.solver.solve(y)), with_shared)

    def _between(self, covariance: Covariance, both: Cells, rows: np.ndarray | None) -> np.ndarray:
        """The covariance of some cells' shared parts with u, or else that of u."""
        blocks = [
            covariance.only(own.parts)
            .on(
                both.points,
                both.patch(own.owners if rows is None else rows),
                both.patch(own.owners),
            )
            .matrix()
            for own in self.shared
        ]
        return block_diag(*blocks) if rows is None else np.hstack(blocks)

    @cached_property
    def _information(self) -> np.ndarray:
        """E'V^-1 E."""
        Et = indicators(self.shared).tocsr()
        return np.hstack(
            [Et @ self.V.solver.solve(Et[own].T.toarray()) for own in chunks(*Et.shape)]
        )

    @cached_property
    def _trees(self) -> list[tuple[Any, np.ndarray, float]]:
        """Each with its units and its share: all of them, an evenly spread eighth, and so on.

        In a gap the nearest units all lie on one side, and the sparser sets reach across it.
        """
        from scipy.spatial import KDTree

        points = self.units.positions
        among = np.concatenate(list(levels(points, 32)))
        trees = [(KDTree(points[among]), among, 1.0)]
        if self.units.dated:
            trees.append((KDTree(points[among, :-1]), among, 0.6))
        while len(among := among[: len(among) // 8]) > 4:
            trees.append((KDTree(points[among]), among, 0.2))
        return trees

    def _tiles(self, both: Cells, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """New cells that share a square of a fixed grid, and the observed cells near its middle.

        Squares are smaller where the observed cells lie closer together.
        """
        units, times = self.units, self.solvers.cells.times
        points = self.solvers.stretched(self.plan, both.points)[both.place[count:]]
        points = np.column_stack([points, units.pace * np.clip(both.time[count:], *times[[0, -1]])])
        most = min(max(self.size * len(units.positions) // count, 8), len(units.positions))
        reach = self._trees[0][0].query(points, k=[max(most // 8, 1)])[0]
        side = 2 ** np.round(np.log2(np.round(reach, 6) + 1e-6) + 0.4)
        tiles, tile = distinct_rows(np.hstack([np.floor(points / side + 0.382), side]))
        middles = (tiles[:, :-1] + 0.118) * tiles[:, -1:]
        nearest = [
            (
                among[tree.query(middles[:, : tree.m], k=np.arange(min(most, len(among))) + 1)[1]],
                share,
            )
            for tree, among, share in self._trees
        ]
        members = np.split(np.argsort(tile, kind="stable"), np.bincount(tile).cumsum()[:-1])
        for i, own in enumerate(members):
            yield own, units.cells(interleaved(*((near[i], s) for near, s in nearest)), self.size)
