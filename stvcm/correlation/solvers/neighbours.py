"""Which earlier cells each cell is conditioned on, in Vecchia's approximation.

Cells are gathered in `Units` that have one position: a point, or a place's series over a stretch of
time. Units are ordered from coarse to fine: a few that span the map, then as many again between
those, and so on. Early units thus carry the long-range correlation, and late ones the short. Nearby
units of one level are taken together, so that they share one Cholesky factor (Guinness 2018).

Nearness is correlation under the model (Kang and Katzfuss 2023). So space is stretched by any
anisotropy, and time counts as one more coordinate, at the rate at which the passing errors fade.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from stvcm.correlation.cells import Cells, Patch
from stvcm.inputs.columns import distinct_rows

_LONGEST_UNIT = 20  # cells
_FAR = 5  # one neighbour in so many is from farther off; these alone tell a long range from a trend


class Conditional(NamedTuple):
    """A patch whose last `new` cells are conditioned on all that come before them."""

    patch: Patch
    new: int

    @property
    def targets(self) -> np.ndarray:
        return self.patch.cells[-self.new :]

    def halved(self, cells: Cells) -> Conditional:
        """With only the better half of its neighbours."""
        given = self.patch.cells[: (len(self.patch.cells) - self.new) // 2]
        return Conditional(cells.patch(np.append(given, self.targets)), self.new)


class Units(NamedTuple):
    positions: np.ndarray  # (units, d + 1): a point, then the time in units of distance
    members: np.ndarray  # the cells, in the order of their units
    edges: np.ndarray  # of each unit's run in `members`
    pace: float  # the distance that a step in time counts for
    windows: int  # of time, into which long series are cut

    @classmethod
    def of(cls, cells: Cells, points: np.ndarray, pace: float) -> Units:
        """Series stay together, since a place's own errors tell most about one another."""
        counts, time, windows = np.bincount(cells.place), cells.time, 1
        if cells.followed:
            windows = int(np.ceil(counts @ counts / len(cells) / _LONGEST_UNIT))
            windows = min(windows, len(cells.times))
            window = np.searchsorted(cells.times, time) * windows // len(cells.times)
            time = (np.bincount(window, time) / np.bincount(window))[window]
            pace = (windows - 1) / max(np.ptp(time), 1e-9)  # a window is as near as a neighbour
        keys, unit = distinct_rows(np.column_stack([cells.place, np.round(pace * time, 6)]))
        positions = np.column_stack([points[keys[:, 0].astype(int)], keys[:, 1]])
        edges = np.append(0, np.bincount(unit).cumsum())
        return cls(positions, np.argsort(unit, kind="stable"), edges, pace, windows)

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


def tree_order(points: np.ndarray) -> np.ndarray:
    """An order in which each aligned run of 2^j points is compact: the leaves of a k-d tree."""
    order = np.arange(len(points))
    for level in range(len(points).bit_length(), 0, -1):
        node, sorted_points = np.arange(len(points)) >> level, points[order]
        starts = np.arange(0, len(points), 1 << level)
        spans = np.maximum.reduceat(sorted_points, starts) - np.minimum.reduceat(
            sorted_points, starts
        )
        widest = np.round(spans, 4).argmax(axis=1)[node]  # rounded, so that no unit breaks a tie
        order = order[np.lexsort((sorted_points[np.arange(len(points)), widest], node))]
    return order


def levels(points: np.ndarray, first: int) -> Iterator[np.ndarray]:
    """The places from coarse to fine: `first` of them, and then as many again each time.

    Each is chosen to lie far from all before it (max-min order): the first ones singly, and the
    rest one from each cell of a k-d tree.
    """
    from scipy.spatial import KDTree

    axes = np.ascontiguousarray(points.T)
    gap = -np.round(((axes - axes.mean(axis=1, keepdims=True)) ** 2).sum(axis=0), 6)
    taken, spread = np.zeros(len(points), dtype=bool), []
    for count in range(min(first, len(points))):
        spread.append(int(gap.argmax()))
        distance = ((axes - axes[:, spread[-1:]]) ** 2).sum(axis=0)
        gap = np.minimum(gap, distance) if count else distance
    taken[spread] = True
    yield np.array(spread)
    order = tree_order(points)
    while len(left := order[~taken[order]]):
        if len(left) > 1.5 * (count := int(taken.sum())):
            gap = KDTree(points[taken]).query(points[left])[0]
            cell = np.arange(len(left)) * count // len(left)
            left = left[np.lexsort((-gap, cell))[np.searchsorted(cell, np.arange(count))]]
        taken[left] = True
        yield left[tree_order(points[left])]


def conditioning_blocks(cells: Cells, units: Units, size: int) -> list[Conditional]:
    """Blocks of about `size` cells, a quarter of them new."""
    from scipy.spatial import KDTree

    points = units.positions
    count = max(size * len(points) // len(cells), 4)  # units in a block
    stages, new = levels(points, count), 1 << (count // 4).bit_length() - 1
    present = next(stages)
    blocks = [Conditional(cells.patch(first := units.cells(present)), len(first))]
    # The lasting errors of points that are each seen once need neighbours from any time.
    metrics = [points, points[:, :-1]] if units.pace and units.windows == 1 else [points]
    rank = np.zeros(len(points), dtype=np.intp)  # the block within the level, from 1
    for level in stages:
        coarse = present[: max(len(present) // 4, count // 2)]
        present = np.append(present, level)
        rank[:], rank[level] = 0, 1 + np.arange(len(level)) // new
        reach = min(len(present), max(32, count // 3))
        nearest = [present[KDTree(m[present]).query(m[level], k=reach)[1]] for m in metrics]
        starts = np.arange(0, len(level), new)
        middles = np.add.reduceat(points[level], starts) / np.diff([*starts, len(level)])[:, None]
        distant = KDTree(points[coarse]).query(middles, k=min(count, len(coarse)))[1]
        for start, far in zip(starts, coarse[distant], strict=True):
            own, lists = level[start : start + new], []
            for near in (table[start : start + new] for table in nearest):
                earlier = rank[near] < rank[own[0]]
                # Every unit gets its nearest neighbour before any gets its second.
                turn = np.argsort(earlier.cumsum(axis=1)[earlier], kind="stable")
                lists.append((pd.unique(near[earlier][turn]), (_FAR - 1) / len(nearest)))
            far = far[~np.isin(far, np.concatenate([near[: count // 3] for near, _ in lists]))]
            targets = units.cells(own)
            given = units.cells(interleaved(*lists, (far, 1)), max(size - len(targets), size // 2))
            blocks.append(Conditional(cells.patch(np.append(given, targets)), len(targets)))
    return blocks
