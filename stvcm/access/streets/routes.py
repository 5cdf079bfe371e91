"""Distances from fixed origins to their nearest open sites, by street or in a straight line."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from stvcm.access.limits import TIMES_PER_SEARCH
from stvcm.access.streets.graph import Arcs, Streets, arcs
from stvcm.access.streets.search import search_from_origins, search_from_sites
from stvcm.access.streets.units import off_street_scale

Nearest = tuple[np.ndarray, np.ndarray]  # distances and site indices, nearest first


class _Graph(NamedTuple):
    backward: Arcs
    forward: Arcs | None  # only averaging needs it
    origins: np.ndarray  # nodes
    sites: np.ndarray


class Routes:
    """Origins and sites snapped once onto each street map, ready for many searches.

    `gaps` holds each point's largest distance from a street, origins first, and `too_far`
    marks those beyond the limit. With no street maps, distances are straight lines.
    """

    def __init__(
        self,
        layers: Sequence[Streets],
        crs: Any,
        origins: np.ndarray,
        sites: np.ndarray,
        max_snap: float | None,
        off_street: bool,
    ) -> None:
        if max_snap is not None and not max_snap >= 0:
            raise ValueError(f"max_snap={max_snap!r} must be a distance of zero or more.")
        self.origins, self.sites = origins, sites
        points = np.vstack([origins, sites])
        self.gaps, self.too_far = np.zeros(len(points)), np.zeros(len(points), dtype=bool)
        self.limits = [s.usual_snap_limit if max_snap is None else max_snap for s in layers]
        self._graphs: list[_Graph] = []
        for streets, limit in zip(layers, self.limits, strict=True):
            street, share, gap = streets.snap(points)
            self.gaps = np.maximum(self.gaps, gap)
            self.too_far |= gap > limit + 1e-12 * np.abs(points).max(axis=1)
            leads = gap * (off_street_scale(streets, crs) if off_street else 0.0)
            graph, node = streets.cut(street, share, leads)
            forward = arcs(graph) if len(layers) > 1 else None
            self._graphs.append(_Graph(arcs(graph.T), forward, *np.split(node, [len(origins)])))

    @property
    def limit_text(self) -> str:
        return "max_snap=" + " and ".join(dict.fromkeys(f"{x:.6g}" for x in self.limits))

    def isolated_sites(self) -> np.ndarray:
        """Which sites no origin can reach."""
        isolated = np.zeros(len(self.sites), dtype=bool)
        for (starts, tails, _), _, origins, sites in self._graphs:
            backward = sparse.csr_matrix(
                (np.ones(len(tails)), tails, starts), (len(starts) - 1,) * 2
            )
            isolated |= np.isinf(dijkstra(backward.T, indices=origins, min_only=True)[sites])
        return isolated

    def nearest(self, is_open: np.ndarray, k: int) -> np.ndarray:
        """Ascending distances, (origins, times, k), given which sites are open: (sites, times).

        Distances are infinite where fewer than k open sites can be reached.
        """
        distances = np.empty((len(self.origins), is_open.shape[1], k))
        for start in range(0, is_open.shape[1], TIMES_PER_SEARCH):
            times = slice(start, start + TIMES_PER_SEARCH)
            distances[:, times] = self._nearest(is_open[:, times], k)
        return distances

    def _nearest(self, is_open: np.ndarray, k: int) -> np.ndarray:
        if not is_open.any():
            return np.full((len(self.origins), is_open.shape[1], k), np.inf)
        if not self._graphs:
            trees = (KDTree(self.sites[now]) for now in is_open.T)
            return np.stack([tree.query(self.origins, range(1, k + 1))[0] for tree in trees], 1)

        n_times, ever = is_open.shape[1], is_open.any(axis=1)
        bits = is_open[ever] @ (1 << np.arange(n_times, dtype=np.int64))
        depth = k if len(self._graphs) == 1 else 2 * k
        lists = [
            search_from_sites(*backward, origins, sites[ever], bits, n_times, depth)
            for backward, _, origins, sites in self._graphs
        ]
        if len(lists) == 1:
            return lists[0][0]
        by_time = [
            self._average([(d[:, time], s[:, time]) for d, s in lists], is_open[:, time], k)
            for time in range(n_times)
        ]
        return np.stack(by_time, axis=1)

    def _average(self, lists: list[Nearest], is_open: np.ndarray, k: int) -> np.ndarray:
        """The k smallest of the distances averaged over the street maps, site by site.

        The maps may disagree on which sites are nearest. Origins for which the lists at hand
        do not settle it get lists twice as long, until they do.
        """
        distances = np.empty((len(self.origins), k))
        pending = np.arange(len(self.origins))
        while True:
            distances[pending], settled = smallest_means(lists, k)
            pending, depth = pending[~settled], 2 * lists[0][0].shape[1]
            if not len(pending):
                return distances
            lists = [
                search_from_origins(*forward, origins[pending], sites[is_open], depth)
                for _, forward, origins, sites in self._graphs
                if forward is not None
            ]


def smallest_means(lists: list[Nearest], k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each origin's k smallest mean distances over the lists, and whether they are certain.

    A site absent from a list is at least as far as that list's last entry, which bounds its
    mean from below. The answer is certain when the k smallest bounds are all exact.
    """
    n, depth = lists[0][0].shape
    smallest, settled = np.empty((n, k)), np.empty(n, dtype=bool)
    size = max(1, 2_000_000 // (len(lists) * depth**2))
    for start in range(0, n, size):
        rows = slice(start, start + size)
        candidates = np.sort(np.hstack([sites[rows] for _, sites in lists]))
        total = np.where(np.diff(candidates, prepend=-1) == 0, np.inf, 0.0)  # repeats, blanks
        exact = np.ones(total.shape, dtype=bool)
        for distances, sites in lists:
            match = candidates[:, :, None] == sites[rows, None, :]
            listed = match.any(axis=2)
            total += np.take_along_axis(distances[rows], np.where(listed, match.argmax(2), -1), 1)
            exact &= listed
        exact |= np.isinf(total)
        best = np.lexsort((~exact, total))[:, :k]
        smallest[rows] = np.take_along_axis(total, best, 1) / len(lists)
        settled[rows] = np.take_along_axis(exact, best, 1).all(axis=1)
    return smallest, settled
