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


@dataclass(frozen=True, eq=False)
class Streets:
    """Streets between numbered nodes, each drawn from its first end to its second."""

    ends: np.ndarray  # (streets, 2) node numbers
    lengths: np.ndarray  # (streets, 2) forwards and backwards; infinite against a one-way street
    vertices: np.ndarray  # (vertices, 2) of all the streets in turn
    sizes: np.ndarray  # (streets,) how many vertices each has

    @classmethod
    def build(
        cls,
        nodes: np.ndarray,
        ends: np.ndarray,
        lengths: np.ndarray,
        vertices: np.ndarray,
        sizes: np.ndarray,
    ) -> Streets:
        """Merge edges that follow one line, keeping the shortest length in each direction.

        A graph often gives a two-way street as two one-way edges. Unmerged, a point would snap
        to one of them and could leave in one direction only.
        """
        # Numbering the nodes by position makes ties in snapping independent of row order.
        used = np.flatnonzero(np.bincount(ends.ravel()))
        number = np.empty(len(nodes), dtype=int)
        number[used[np.lexsort(nodes[used].T)]] = np.arange(len(used))
        ends, starts = number[ends], sizes.cumsum() - sizes

        dx, dy = (vertices[starts + 1] - vertices[starts + sizes - 2]).T
        loop_turned = (ends[:, 0] == ends[:, 1]) & (np.where(dx == 0, dy, dx) > 0)
        turn = (ends[:, 0] > ends[:, 1]) | loop_turned
        ends, lengths = np.sort(ends), np.where(turn[:, None], lengths[:, ::-1], lengths)
        vertices = vertices[runs(starts, sizes, turn)]

        order, new = _distinct(*ends.T, sizes, *np.add.reduceat(vertices, starts).T)
        kept, shortest = order[new], np.minimum.reduceat(lengths[order], np.flatnonzero(new))
        return cls(ends[kept], shortest, vertices[runs(starts[kept], sizes[kept])], sizes[kept])

    @property
    def n_nodes(self) -> int:
        return int(self.ends.max()) + 1

    @cached_property
    def _tree(self) -> Any:
        street = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return shapely.STRtree(shapely.linestrings(self.vertices, indices=street))

    @cached_property
    def usual_snap_limit(self) -> float:
        """The length of a long street, in map units: points within a block are nearer."""
        return float(np.quantile(shapely.length(self._tree.geometries), 0.99, method="higher"))

    def pieces(self) -> np.ndarray:
        """How many nodes each connected piece has, whatever the streets' directions."""
        links = sparse.coo_matrix((np.ones(len(self.ends)), self.ends.T), (self.n_nodes,) * 2)
        return np.bincount(connected_components(links, directed=False)[1])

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
