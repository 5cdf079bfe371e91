"""Shortest-path searches for the nearest sites, compiled with numba.

A graph arrives as the three arrays of a compressed sparse row matrix: the arcs that leave node
``n`` are ``starts[n]:starts[n + 1]``, and arc ``a`` leads to ``heads[a]`` at cost ``lengths[a]``.
Places that a search does not fill keep the distance infinity and the site -1.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import Any

import numpy as np

from stvcm.runtime import require

numba = require("numba", "geo")


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to keep the compiled code, as in a read-only container
        return numba.njit(nogil=True)(function)


@_compiled
def search_from_sites(
    starts: np.ndarray,
    heads: np.ndarray,
    lengths: np.ndarray,
    origins: np.ndarray,
    sites: np.ndarray,
    open_bits: np.ndarray,
    n_times: int,
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, each (origins, times, k), of the nearest open sites.

    This is Dijkstra's search from all the sites at once, over the *reversed* streets. A node
    takes a label from each site that reaches it until it has k for every time. A site that
    comes later stops there: whoever lies beyond that node has k nearer sites by the same road.
    Bit t of ``open_bits[site]`` is set if the site is open at time t, so a site that stays open
    spreads once for all the times. The origins must be distinct nodes.
    """
    n_nodes = len(starts) - 1
    distances = np.full((len(origins), n_times, k), np.inf)
    found = np.full((len(origins), n_times, k), -1, np.int32)
    origin_at = np.full(n_nodes, -1, np.int32)
    for row, node in enumerate(origins):
        origin_at[node] = row

    counts = np.zeros((n_nodes, n_times), np.int32)
    unfilled = np.full(n_nodes, (1 << n_times) - 1, np.int64)
    # Each node's labels form a linked list of (site, previous label). The room is for the worst
    # case, in which no site is open twice; pages that are never written cost no memory.
    labels = np.empty((n_nodes * min(n_times * k, len(sites)), 2), np.int32)
    latest = np.full(n_nodes, -1, np.int32)
    n_labels = 0

    def wants(node: np.int32, site: np.int32) -> bool:
        if not unfilled[node] & open_bits[site]:
            return False
        label = latest[node]
        while label >= 0 and labels[label, 0] != site:
            label = labels[label, 1]
        return label < 0

    heap = [(0.0, np.int32(sites[i]), np.int32(i)) for i in range(len(sites))]
    heapq.heapify(heap)
    while heap:
        distance, node, site = heapq.heappop(heap)
        if not wants(node, site):
            continue
        labels[n_labels, 0], labels[n_labels, 1] = site, latest[node]
        latest[node] = n_labels
        n_labels += 1

        useful, row = unfilled[node] & open_bits[site], origin_at[node]
        for time in range(n_times):
            if useful >> time & 1:
                if row >= 0:
                    distances[row, time, counts[node, time]] = distance
                    found[row, time, counts[node, time]] = site
                counts[node, time] += 1
                if counts[node, time] == k:
                    unfilled[node] &= ~(1 << time)

        for arc in range(starts[node], starts[node + 1]):
            if wants(heads[arc], site):
                heapq.heappush(heap, (distance + lengths[arc], np.int32(heads[arc]), site))
    return distances, found


@_compiled
def search_from_origins(
    starts: np.ndarray,
    heads: np.ndarray,
    lengths: np.ndarray,
    origins: np.ndarray,
    sites: np.ndarray,
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, each (origins, k), by one search per origin that stops at k sites.

    This is the cheaper way when a few origins need many sites.
    """
    n_nodes = len(starts) - 1
    distances = np.full((len(origins), k), np.inf)
    found = np.full((len(origins), k), -1, np.int32)
    # Several sites may share a node, so these too are linked lists.
    site_at = np.full(n_nodes, -1, np.int32)
    next_site = np.empty(len(sites), np.int32)
    for site, node in enumerate(sites):
        next_site[site] = site_at[node]
        site_at[node] = site

    settled_by = np.full(n_nodes, -1, np.int32)
    for row, origin in enumerate(origins):
        heap, count = [(0.0, np.int32(origin))], 0
        while heap and count < k:
            distance, node = heapq.heappop(heap)
            if settled_by[node] == row:
                continue
            settled_by[node] = row
            site = site_at[node]
            while site >= 0 and count < k:
                distances[row, count], found[row, count] = distance, site
                site, count = next_site[site], count + 1
            for arc in range(starts[node], starts[node + 1]):
                if settled_by[heads[arc]] != row:
                    heapq.heappush(heap, (distance + lengths[arc], np.int32(heads[arc])))
    return distances, found
