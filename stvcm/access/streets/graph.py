"""One street map as arrays: snapping points onto it, and cutting it at them into a graph."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stvcm.access.geometry import shapely

Arcs = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, heads, lengths: see `search`


def runs(starts: np.ndarray, sizes: np.ndarray, reverse: np.ndarray | bool = False) -> np.ndarray:
    """The indices start, ..., start + size - 1 of each run in turn, backwards where asked."""
    within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    step = np.broadcast_to(np.where(reverse, -1, 1), sizes.shape)
    return np.repeat(starts + reverse * (sizes - 1), sizes) + np.repeat(step, sizes) * within


def _distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts by the keys, and which sorted rows differ from the row before."""
    order = np.lexsort(keys[::-1])
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return order, new


def drawn_lengths(vertices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The length on the map of each run of vertices."""
    steps = np.append(np.hypot(*np.diff(vertices, axis=0).T), 0.0)
    steps[sizes.cumsum() - 1] = 0.0  # the jumps from one street to the next
    return np.add.reduceat(steps, sizes.cumsum() - sizes)


@dataclass(frozen=True, eq=False)
class Edges:
    """A table's edges, turned so that those along one line are drawn alike."""

    ends: np.ndarray  # (edges, 2) node numbers
    vertices: np.ndarray  # (vertices, 2) of all the edges in turn
    sizes: np.ndarray  # (edges,) how many vertices each has
    turned: np.ndarray  # (edges,) whether it now runs against the table's direction
    line: np.ndarray  # (edges,) a number shared by the edges along one line

    @classmethod
    def align(
        cls, nodes: np.ndarray, ends: np.ndarray, vertices: np.ndarray, sizes: np.ndarray
    ) -> Edges:
        # Numbering the nodes by position makes ties in snapping independent of row order.
        used = np.flatnonzero(np.bincount(ends.ravel()))
        number = np.empty(len(nodes), dtype=int)
        number[used[np.lexsort(nodes[used].T)]] = np.arange(len(used))
        ends, starts = number[ends], sizes.cumsum() - sizes

        dx, dy = (vertices[starts + 1] - vertices[starts + sizes - 2]).T
        loop_turned = (ends[:, 0] == ends[:, 1]) & (np.where(dx == 0, dy, dx) > 0)
        turned = (ends[:, 0] > ends[:, 1]) | loop_turned
        ends, vertices = np.sort(ends), vertices[runs(starts, sizes, turned)]

        order, new = _distinct(*ends.T, sizes, *np.add.reduceat(vertices, starts).T)
        line = np.empty(len(ends), dtype=int)
        line[order] = new.cumsum() - 1
        return cls(ends, vertices, sizes, turned, line)

    def paired(self, among: np.ndarray) -> np.ndarray:
        """Which of these edges lie on a line that they list equally often in each direction."""
        surplus = np.bincount(self.line, among * np.where(self.turned, -1, 1))
        return among & (surplus[self.line] == 0)

    def merge(self, length: np.ndarray, direction: np.ndarray, timed: bool) -> Streets:
        """One street for each line, with the shortest length in each direction.

        A graph often gives a two-way street as two one-way edges. Unmerged, a point would snap
        to one of them and could leave in one direction only.
        """
        direction = np.where(self.turned, -direction, direction)
        allowed = np.column_stack([direction >= 0, direction <= 0])
        order, new = _distinct(self.line)
        lengths = np.where(allowed, length[:, None], np.inf)[order]
        shortest, kept = np.minimum.reduceat(lengths, np.flatnonzero(new)), order[new]
        return Streets(self.ends[kept], shortest, *_take(self.vertices, self.sizes, kept), timed)


def _take(
    vertices: np.ndarray, sizes: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and sizes of some of the runs."""
    return vertices[runs((sizes.cumsum() - sizes)[rows], sizes[rows])], sizes[rows]


@dataclass(frozen=True, eq=False)
class Streets:
    """Streets between numbered nodes, each drawn from its first end to its second."""

    ends: np.ndarray  # (streets, 2) node numbers
    lengths: np.ndarray  # (streets, 2) forwards and backwards; infinite against a one-way street
    vertices: np.ndarray  # (vertices, 2) of all the streets in turn
    sizes: np.ndarray  # (streets,) how many vertices each has
    timed: bool  # whether the lengths' column is named as a travel time

    @property
    def n_nodes(self) -> int:
        return int(self.ends.max()) + 1

    @property
    def n_oneway(self) -> int:
        return int(np.isinf(self.lengths).any(axis=1).sum())

    @cached_property
    def drawn(self) -> np.ndarray:
        """Each street's length on the map."""
        return drawn_lengths(self.vertices, self.sizes)

    @cached_property
    def stretch(self) -> float:
        """The median of the streets' given lengths over their lengths on the map."""
        seen = self.drawn > 0
        ratios = self.lengths[seen].min(axis=1) / self.drawn[seen]
        return float(np.median(ratios)) if seen.any() else 1.0

    @cached_property
    def _tree(self) -> Any:
        street = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return shapely.STRtree(shapely.linestrings(self.vertices, indices=street))

    @cached_property
    def usual_snap_limit(self) -> float:
        """The length of a long street, in map units: points within a block are nearer."""
        return float(np.quantile(self.drawn, 0.99, method="higher"))

    def pieces(self) -> np.ndarray:
        """How many nodes each connected piece has, whatever the streets' directions."""
        links = sparse.coo_matrix((np.ones(len(self.ends)), self.ends.T), (self.n_nodes,) * 2)
        return np.bincount(connected_components(links, directed=False)[1])

    def main_part(self) -> np.ndarray:
        """Which streets form the longest part in which every node can reach every other."""
        ahead, back = np.isfinite(self.lengths).T
        pairs = np.vstack([self.ends[ahead], self.ends[back, ::-1]])
        links = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (self.n_nodes,) * 2)
        first, second = connected_components(links, connection="strong")[1][self.ends.T]
        within = first == second
        return within & (first == np.bincount(first, self.drawn * within).argmax())

    def select(self, chosen: np.ndarray) -> Streets:
        """The map of some of the streets."""
        ends = np.unique(self.ends[chosen], return_inverse=True)[1].reshape(-1, 2)
        shapes = _take(self.vertices, self.sizes, chosen)
        return Streets(ends, self.lengths[chosen], *shapes, self.timed)

    def snap(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's nearest street, the share of the way along it, and the gap to it."""
        places = shapely.points(points)
        (point, street), gap = self._tree.query_nearest(places, return_distance=True)
        lines = self._tree.geometries[street]
        along, whole = shapely.line_locate_point(lines, places[point]), shapely.length(lines)
        share = np.divide(along, whole, out=np.zeros_like(along), where=whole > 0)
        # Rounding must not leave a point just past a junction, on a one-way street.
        share = np.where(share < 1e-9, 0.0, np.where(share > 1 - 1e-9, 1.0, share))
        # Of equally near streets, prefer one that ends there to one that passes overhead.
        order = np.lexsort((street, share % 1 > 0, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        return street[best], share[best], gap[best]

    def cut(
        self, street: np.ndarray, share: np.ndarray, leads: np.ndarray
    ) -> tuple[sparse.coo_matrix, np.ndarray]:
        """A graph in which the snapped points are nodes, and each point's own node.

        Every point hangs from its place on the street by a spur of length `leads`. The graph
        is left as coordinates, since converting it would add parallel streets together.
        """
        every = np.arange(len(self.ends))
        stop_street = np.concatenate([every, every, street])
        stop_share = np.concatenate([np.zeros(len(every)), np.ones(len(every)), share])
        node = np.concatenate([*self.ends.T, self.n_nodes + np.arange(len(street))])
        # The sort is stable, so a point at a junction takes the junction's node.
        order, new = _distinct(stop_street, stop_share)
        node[order] = node[order[new]][new.cumsum() - 1]

        stops = order[new]
        joined = stop_street[stops[:-1]] == stop_street[stops[1:]]
        a, b = stops[:-1][joined], stops[1:][joined]
        lengths = self.lengths[stop_street[a]] * (stop_share[b] - stop_share[a])[:, None]

        own = self.n_nodes + len(street) + np.arange(len(street))
        foot = node[2 * len(every) :]
        tails = np.concatenate([node[a], node[b], own, foot])
        heads = np.concatenate([node[b], node[a], foot, own])
        cost = np.concatenate([*lengths.T, leads, leads])
        allowed = np.isfinite(cost)
        shape = (self.n_nodes + 2 * len(street),) * 2
        return sparse.coo_matrix((cost[allowed], (tails[allowed], heads[allowed])), shape), own


def arcs(graph: sparse.coo_matrix) -> Arcs:
    """A graph's arcs grouped by the node they leave, parallel ones kept apart."""
    order = np.argsort(graph.row, kind="stable")
    starts = np.append(0, np.bincount(graph.row, minlength=graph.shape[0]).cumsum())
    return starts.astype(np.int64), graph.col[order].astype(np.int32), graph.data[order]
