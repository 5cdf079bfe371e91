"""Which earlier rows each row is conditioned on, in Vecchia's approximation.

Places are ordered from coarse to fine: a few that span the map, then as many again between those,
and so on. Early places thus carry the long-range correlation, and late ones the short. Nearby
places of one level are taken together, so that they share one Cholesky factor (Guinness 2018).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from stvcm.correlation.sites import Patch, Sites

EXACT_ROWS = 600  # up to here all rows form one block, and nothing is approximated
LONG_SERIES = 22  # rows a place, beyond which a block cannot hold its places' whole series


class Size(NamedTuple):
    """Of a block, about a quarter of which is new."""

    rows: int
    fewest_places: int
    most_places: int


USUAL = Size(300, 16, 128)
LARGE = Size(450, 24, 256)  # for noisy neighbours, which each tell little, and for long series


class Conditional(NamedTuple):
    """A patch whose last `new` rows are conditioned on all that come before them."""

    patch: Patch
    new: int

    @property
    def targets(self) -> np.ndarray:
        return self.patch.rows[-self.new :]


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


def _place_blocks(points: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Places that are taken together, and the earlier places on which they are conditioned."""
    from scipy.spatial import KDTree

    stages, new = levels(points, size), 1 << (size // 4).bit_length() - 1
    present = next(stages)
    yield present, present[:0]
    rank = np.zeros(len(points), dtype=np.intp)  # the block within the level, from 1
    for level in stages:
        coarse = present[: max(len(present) // 4, size // 2)]
        present = np.append(present, level)
        rank[:], rank[level] = 0, 1 + np.arange(len(level)) // new
        tree, coarse_tree = KDTree(points[present]), KDTree(points[coarse])
        for start in range(0, len(level), new):
            own = level[start : start + new]
            near = present[tree.query(points[own], k=min(len(present), 48))[1]]
            earlier = rank[near] < rank[own[0]]
            # Every place gets its nearest neighbour before any gets its second.
            near = near[earlier][np.argsort(earlier.cumsum(axis=1)[earlier], kind="stable")]
            near = pd.unique(near)[: size - len(own) - size // 6]
            # A few from farther off, which alone tell a long range from a trend.
            far = coarse[coarse_tree.query(points[own].mean(axis=0), k=min(size, len(coarse)))[1]]
            yield own, pd.unique(np.append(near, far))[: size - len(own)]


def rows_by_place(sites: Sites, tiebreak: np.ndarray) -> list[np.ndarray]:
    """Each place's rows in the order of time, whatever their order in the table."""
    order = np.lexsort((tiebreak, sites.group, sites.time, sites.place))
    return np.split(order, np.cumsum(np.bincount(sites.place))[:-1])


def closest(rows: np.ndarray, gap: np.ndarray, count: int) -> np.ndarray:
    """Mostly the rows with the smallest `gap` in time, and some from all the rest.

    The far ones tell what lasts from what passes.
    """
    if len(rows) <= count:
        return rows
    order, near = np.argsort(np.round(gap, 6), kind="stable"), 3 * count // 4
    far = np.linspace(near, len(rows) - 1, count - near).astype(int)
    return rows[np.append(order[:near], order[far])]


def conditioning_blocks(
    sites: Sites, tiebreak: np.ndarray, size: Size = USUAL
) -> list[Conditional]:
    """`tiebreak` orders rows that share a place and a moment."""
    by_place = rows_by_place(sites, tiebreak)
    if len(sites) <= EXACT_ROWS:
        return [Conditional(sites.patch(np.concatenate(by_place)), len(sites))]
    places = np.clip(size.rows * len(by_place) / len(sites), size.fewest_places, size.most_places)
    blocks = []
    for own_places, near_places in _place_blocks(sites.points, int(places)):
        own = np.concatenate([by_place[s] for s in own_places])
        near = np.concatenate([own[:0], *(by_place[s] for s in near_places)])
        if len(own) + len(near) <= LONG_SERIES * size.fewest_places:
            blocks.append(Conditional(sites.patch(np.append(near, own)), len(own)))
            continue
        # Long series go in runs of time, each given its own past and its neighbours' present.
        own, step = own[np.argsort(sites.time[own], kind="stable")], size.rows // 4
        for start in range(0, len(own), step):
            run, past = own[start : start + step], own[:start][::-1]
            middle = sites.time[run].mean()
            given = closest(near, np.abs(sites.time[near] - middle), 2 * step)
            past = closest(past, middle - sites.time[past], 3 * step - len(given))
            blocks.append(Conditional(sites.patch(np.concatenate([given, past, run])), len(run)))
    return blocks
