"""Which earlier cells each cell is conditioned on, in Vecchia's approximation.

Cells are gathered in `Units` that have one position: a single cell, or a place's whole series if
that is short. Units are ordered from coarse to fine: a few that span the map, then as many again
between those, and so on. Early units thus carry the long-range correlation, and late ones the
short. Nearby units of one level are taken together, so that they share one Cholesky factor
(Guinness 2018).

Nearness is correlation under the model (Kang and Katzfuss 2023). So space is stretched by any
anisotropy, and time counts as one more coordinate, at the rate at which the passing errors fade.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from stvcm.correlation.cells import Cells, Patch
from stvcm.inputs.columns import distinct_rows

_LONGEST_UNIT = 20  # cells
_FAR = 0.25  # neighbours for each near one; these alone tell a long range from a trend


class Conditional(NamedTuple):
    """A patch whose last `new` cells are conditioned on all that come before them."""

    patch: Patch
    new: int

    @property
    def targets(self) -> np.ndarray:
        return self.patch.cells[-self.new :]


def has_long_series(cells: Cells) -> bool:
    counts = np.bincount(cells.place)
    long = bool(counts @ counts > _LONGEST_UNIT * len(cells))
    return long and cells.followed and len(cells.times) > 1


class Units(NamedTuple):
    positions: np.ndarray  # (units, d + 1): a point, then the time in units of distance
    members: np.ndarray  # the cells, in the order of their units
    edges: np.ndarray  # of each unit's run in `members`
    pace: float  # the distance that a step in time counts for
    dated: bool  # whether they are points that are each seen once, and lie apart in time

    @classmethod
    def of(cls, cells: Cells, points: np.ndarray, pace: float) -> Units:
        """Short series stay together, since a place's own errors tell most about one another."""
        if cells.followed:
            pace = (pace or 1.0) * has_long_series(cells)
        keys, unit = distinct_rows(np.column_stack([cells.place, np.round(pace * cells.time, 6)]))
        positions = np.column_stack([points[keys[:, 0].astype(int)], keys[:, 1]])
        edges = np.append(0, np.bincount(unit).cumsum())
        return cls(
            positions,
            np.argsort(unit, kind="stable"),
            edges,
            pace,
            bool(pace) and not cells.followed,
        )

    def cells(self, units: np.ndarray, most: int | None = None) -> np.ndarray:
        """Those of some units, or of as many of the first ones as have `most` cells."""
        ends = np.cumsum(sizes := self.edges[units + 1] - self.edges[units])
        count = len(units) if most is None else np.searchsorted(ends, most) + 1
        starts = np.repeat((self.edges[units] - ends + sizes)[:count], sizes[:count])
        return self.members[starts + np.arange(len(starts))]


def interleaved(*lists: tuple[np.ndarray, float]) -> np.ndarray:
    """One list of neighbours from several, each best first and given with its share."""
    turns = np.concatenate([np.arange(1, len(own) + 1) / share for own, share in lists])
    return pd.unique(np.concatenate([own for own, _ in lists])[np.argsort(turns, kind="stable")])


def compact_groups(points: np.ndarray, count: int) -> np.ndarray:
    """Each point's group among `count` of equal size: the leaves of a k-d tree, in its order."""
    order, leaf = np.arange(len(points)), np.arange(len(points)) * count // len(points)
    edges = np.array([0, count])  # of the tree's nodes at one depth, in leaves
    while len(edges) <= count:
        node, starts = np.searchsorted(edges, leaf, "right") - 1, np.searchsorted(leaf, edges[:-1])
        own = points[order]
        spans = np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)
        widest = np.round(spans, 4).argmax(axis=1)[node]  # rounded, so that no unit breaks a tie
        order = order[np.lexsort((own[np.arange(len(own)), widest], node))]
        edges = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
    return leaf[np.argsort(order)]


def levels(points: np.ndarray, first: int) -> Iterator[np.ndarray]:
    """The points from coarse to fine: `first` of them, and then as many again each time.

    Each is chosen to lie far from all before it (max-min order): the first ones singly, and the
    rest one from each of some compact groups.
    """
    from scipy.spatial import KDTree

    axes = np.ascontiguousarray(points.T)
    gap = -np.round(((axes - axes.mean(axis=1, keepdims=True)) ** 2).sum(axis=0), 6)
    taken, spread = np.zeros(len(points), dtype=bool), []
    for count in range(min(first, len(points))):
        spread.append(int(gap.argmax()))
        distance = np.round(((axes - axes[:, spread[-1:]]) ** 2).sum(axis=0), 6)
        gap = np.minimum(gap, distance) if count else distance
        gap[spread[-1]] = -1
    taken[spread] = True
    yield np.array(spread)
    while len(left := np.flatnonzero(~taken)):
        if len(left) > 2.5 * (count := int(taken.sum())):
            gap = np.round(KDTree(points[taken]).query(points[left])[0], 6)
            group = compact_groups(points[left], count)
            order = np.lexsort((-gap, group))
            left = left[order[np.searchsorted(group[order], np.arange(count))]]
        taken[left] = True
        yield left


class Neighbours(NamedTuple):
    extended: Cells  # the cells, and then the knots (see `lowrank`)
    blocks: list[Conditional]


def _with_knots(cells: Cells, units: Units, chosen: np.ndarray) -> tuple[Cells, Units]:
    """A copy of each of the `chosen` units follows the others, at a place of its own."""
    copied = cells.take(units.cells(chosen))
    extended = replace(
        cells,
        points=np.vstack([cells.points, cells.points]),
        place=np.append(cells.place, len(cells.points) + copied.place),
        time=np.append(cells.time, copied.time),
        group=np.append(cells.group, copied.group),
    )
    return extended, units._replace(
        positions=np.vstack([units.positions, units.positions[chosen]]),
        members=np.append(units.members, np.arange(len(cells), len(extended))),
        edges=np.append(units.edges, len(cells) + np.diff(units.edges)[chosen].cumsum()),
    )


def find_neighbours(cells: Cells, units: Units, size: int, knots: int) -> Neighbours:
    """One block of about so many `knots`, then blocks of about `size` cells, a quarter of them new.

    The knots lie where the coarsest units do, and so the first levels can be taken as one.
    """
    from scipy.spatial import KDTree

    total = len(units.positions)
    count = max(size * total // len(cells), 4)  # units in a block
    stages = list(levels(units.positions, np.clip(knots * total // len(cells), 1, total // 4 + 1)))
    extended, units = _with_knots(cells, units, stages[0])
    points, first = units.positions, np.arange(len(cells), len(extended))
    present = coarsest = np.arange(total, len(points))
    blocks = [Conditional(extended.patch(first), len(first))]
    # The lasting errors of points that are each seen once need neighbours from any time.
    metrics = [points, points[:, :-1]] if units.dated else [points]
    rank = np.zeros(len(points), dtype=np.intp)  # the block within the level, from 1

    def nearest(at: np.ndarray, among: np.ndarray, k: int) -> np.ndarray:
        tree = KDTree(points[among, : at.shape[1]])
        return among[tree.query(at, k=np.arange(min(k, len(among))) + 1)[1]]

    for level in [np.concatenate(stages[:3]), *stages[3:]]:
        sparser = [coarsest] + [present[: len(present) // 4]] * (len(present) > 8 * len(coarsest))
        group = compact_groups(points[level], -(-4 * len(level) // count))
        present, rank[:] = np.append(present, level), 0
        rank[level] = 1 + group
        near = [nearest(metric[level], present, max(32, count // 3)) for metric in metrics]
        middles = np.array([np.bincount(group, axis) for axis in points[level].T]) / np.bincount(
            group
        )
        far = [nearest(middles.T, among, count) for among in sparser]
        for i, own in enumerate(
            np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
        ):
            lists = [(table[i], _FAR / len(far)) for table in far]
            for table in near:
                earlier = rank[table[own]] <= i
                # Every unit gets its nearest neighbour before any gets its second.
                turn = np.argsort(earlier.cumsum(axis=1)[earlier], kind="stable")
                lists.append((pd.unique(table[own][earlier][turn]), 1 / len(near)))
            targets = units.cells(level[own])
            given = units.cells(interleaved(*lists), max(size - len(targets), size // 2))
            blocks.append(Conditional(extended.patch(np.append(given, targets)), len(targets)))
    return Neighbours(extended, blocks)
