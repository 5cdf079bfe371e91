"""Reading streets from node and edge tables, from lines, or from a networkx graph."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stvcm.access import geometry
from stvcm.access.geometry import shapely
from stvcm.access.labels import read_labels
from stvcm.access.streets import tags
from stvcm.access.streets.graph import Edges, Streets, drawn_lengths, runs
from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import is_missing, numeric
from stvcm.inputs.limits import check_memory
from stvcm.inputs.strays import warn_of_strays
from stvcm.inputs.tables import require_columns

_TIME = re.compile(r"time|duration|second|minute|hour|(^|_)(secs?|mins?)$", re.IGNORECASE)


def _merge(
    edges: Edges,
    given: np.ndarray,
    marks: np.ndarray | None,
    length: str | None,
    oneway: str | bool | None,
) -> Streets:
    """The streets, from each edge's length and its marked direction, if any.

    OSMnx lists a two-way street once in each direction, with that direction's cost, and marks
    neither row as one-way. Where most two-way rows come in such pairs, each serves one direction.
    """
    direction = np.zeros(len(given), dtype=int) if marks is None else marks
    two_way = direction == 0
    paired = edges.paired(two_way)
    if oneway is not False and paired.sum() > two_way.sum() / 2:
        direction = np.where(paired, 1, direction)
        if marks is None and not paired.all():
            warn(
                f"Most streets are listed once in each direction, but {np.sum(~paired):,} are "
                "not, and count as two-way. Pass oneway=True if every row runs one way, or "
                "oneway=False if none does."
            )
    return edges.merge(given, direction, timed=bool(_TIME.search(str(length))))


def _given_lengths(frame: pd.DataFrame, name: str, table: str) -> np.ndarray:
    with_unit = [c for c in frame.columns if str(c).lower().partition("_")[0] == name]
    if name == "length" and name not in frame.columns and len(with_unit) == 1:
        name = with_unit[0]  # such as "length_m"
    role = "length= (pass length=None to measure the streets from their coordinates)"
    require_columns(frame, [name], role=role, table=table)
    length = numeric(frame[name], name)
    if (bad := ~(length >= 0)).any():
        raise DataError(
            f"Column {name!r} of {table} is missing or negative in rows "
            f"{listing(frame.index[bad])}. Correct them, or pass length=None to measure the "
            "streets from their coordinates."
        )
    warn_of_strays(length, name, frame.index, codes_only=True)
    return length


def _check_not_degrees(nodes: np.ndarray, length: np.ndarray, drawn: np.ndarray) -> None:
    """Without a CRS, degrees betray themselves by being about 100 km long."""
    if np.abs(nodes).max() <= 360 and 3e4 * drawn.sum() < length.sum() < 1.3e5 * drawn.sum():
        raise DataError(
            "The network's coordinates look geographic (in degrees), since its lengths come to "
            f"{length.sum() / drawn.sum():,.0f} for each unit of them. Project the streets, "
            "the sites and the communities to one planar system."
        )


def _node_numbers(names: pd.Series, edges: pd.DataFrame, ends: Sequence[str]) -> np.ndarray:
    """The rows of each edge's two nodes."""
    labels, *wanted = (read_labels(column) for column in (names, *(edges[end] for end in ends)))
    if labels.hasnans or labels.has_duplicates:
        raise DataError(
            "Each node needs a label of its own, but these are missing or repeated: "
            f"{listing(labels[labels.duplicated() | labels.isna()].unique())}."
        )
    numbers = np.column_stack([labels.get_indexer(column) for column in wanted])
    for name, unknown in zip(ends, (numbers < 0).T, strict=True):
        if unknown.any():
            raise DataError(
                f"Column {name!r} of edges names nodes that the table of nodes lacks: "
                f"{listing(edges[name][unknown].unique())}. Its labels are {listing(labels, 3)}. "
                "Add the nodes, or read both tables' labels as the same type."
            )
    return numbers


def _draw_edges(
    corners: np.ndarray, lines: np.ndarray, rows: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of each edge, running from its first node to its second, and their counts."""
    curved = ~shapely.is_missing(lines)
    lines = lines.copy()
    several = shapely.get_type_id(lines) == shapely.GeometryType.MULTILINESTRING
    lines[several] = shapely.line_merge(lines[several])
    if (bad := curved & (shapely.get_type_id(lines) != shapely.GeometryType.LINESTRING)).any():
        raise DataError(
            f"The geometry of edges is not one unbroken line in rows {listing(rows[bad])}. "
            "Correct them, or build the network with Network.from_lines()."
        )
    sizes = np.where(curved, shapely.get_num_coordinates(lines), 2)
    starts = sizes.cumsum() - sizes
    tips = np.column_stack([starts, starts + sizes - 1])
    vertices = np.empty((sizes.sum(), 2))
    vertices[tips] = corners
    vertices[runs(starts[curved], sizes[curved])] = shapely.get_coordinates(lines)

    ahead, back = (
        np.linalg.norm(vertices[tips] - pair, axis=2).sum(axis=1)
        for pair in (corners, corners[:, ::-1])
    )
    drawn = drawn_lengths(vertices, sizes)
    if (adrift := np.minimum(ahead, back) > np.maximum(drawn, np.median(drawn))).any():
        raise DataError(
            f"The lines in rows {listing(rows[adrift])} of edges do not end at their nodes. "
            "Check that nodes and edges share a CRS, or drop the edges' geometry."
        )
    vertices = vertices[runs(starts, sizes, back < ahead)]
    vertices[tips] = corners
    return vertices, sizes


def read_tables(
    nodes: pd.DataFrame,
    edges: pd.DataFrame,
    node: str,
    coords: Sequence[str],
    ends: Sequence[str],
    length: str | None,
    oneway: str | bool | None,
) -> tuple[Streets, Any]:
    """The streets in a table of nodes and one of edges, and their CRS."""
    if isinstance(ends, str) or len(ends) != 2:
        raise ValueError(f"ends={ends!r} must name two columns, as in ends=('from', 'to').")
    if nodes.index.name == "osmid" and edges.index.names == ["u", "v", "key"]:  # from OSMnx
        nodes, edges = nodes.assign(osmid=nodes.index), edges.assign(**edges.index.to_frame())
        node = node if node in nodes.columns else "osmid"
        ends = ends if set(ends) <= set(edges.columns) else ("u", "v")
    require_columns(nodes, [node], role="node=", table="nodes")
    require_columns(edges, list(ends), role="ends=", table="edges")
    points, _, crs = geometry.read_places(nodes, coords, "nodes")
    if (lost := np.isnan(points).any(axis=1)).any():
        raise DataError(f"Nodes {listing(nodes[node][lost])} have no coordinates. Fill them in.")
    geometry.check_places(points, "nodes", nodes.index)
    numbers = _node_numbers(nodes[node], edges, ends)

    if geometry.shape_column(edges) is None:
        vertices, sizes = points[numbers].reshape(-1, 2), np.full(len(edges), 2)
    else:
        lines, edge_crs = geometry.read_shapes(edges, "edges")
        crs = geometry.common_crs({"nodes": crs, "edges": edge_crs})
        vertices, sizes = _draw_edges(points[numbers], lines, edges.index)
    drawn = drawn_lengths(vertices, sizes)
    given = drawn if length is None else _given_lengths(edges, length, "edges")
    if crs is None:
        _check_not_degrees(points, given, drawn)
    marks = tags.directions(edges, oneway, "edges")
    return _merge(Edges.align(points, numbers, vertices, sizes), given, marks, length, oneway), crs


def _meeting_points(vertices: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places among the vertices, and the place of each vertex."""
    exact, place = np.unique(vertices[:, 0] + 1j * vertices[:, 1], return_inverse=True)
    points = np.column_stack([exact.real, exact.imag])
    rounding = 1e-12 * np.abs(points).max()
    tree = KDTree(points)
    if tolerance > rounding:
        remedy = "Lower it: it is in the unit of the coordinates."
        check_memory(32 * tree.count_neighbors(tree, tolerance), f"tolerance={tolerance}", remedy)
    pairs = tree.query_pairs(max(tolerance, rounding), output_type="ndarray")
    close = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
    group = connected_components(close, directed=False)[1]
    return points[np.unique(group, return_index=True)[1]], group[place]


def read_lines(
    frame: pd.DataFrame, length: str | None, oneway: str | bool | None, tolerance: float
) -> tuple[Streets, Any]:
    """The streets in a table of lines, cut wherever they share a vertex, and their CRS."""
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance={tolerance!r} must be a distance of zero or more.")
    shapes, crs = geometry.read_shapes(frame, "lines")
    if tags.has_packed_tags(frame) and "highway" in frame and is_missing(frame["highway"]).any():
        warn(
            "Some of these OpenStreetMap lines have no highway tag, as rivers and railways do "
            "not, yet they count as streets. Remove them, or use Network.from_osm."
        )
    kinds = shapely.GeometryType
    allowed = [kinds.LINESTRING, kinds.LINEARRING, kinds.MULTILINESTRING]
    if (bad := ~np.isin(shapely.get_type_id(shapes), allowed)).any():
        raise DataError(
            f"Rows {listing(frame.index[bad])} of lines are empty or are not lines. Remove them."
        )
    parts, row = shapely.get_parts(shapes, return_index=True)
    vertices, part = shapely.get_coordinates(parts, return_index=True)
    if not (finite := np.isfinite(vertices).all(axis=1)).all():
        lost = frame.index[np.unique(row[part[~finite]])]
        raise DataError(f"Rows {listing(lost)} of lines have missing coordinates. Remove them.")
    geometry.check_places(vertices, "lines", frame.index[row[part]])
    nodes, place = _meeting_points(vertices, tolerance)

    is_tip = (np.diff(part, prepend=-1) != 0) | (np.diff(part, append=-1) != 0)
    cuts = np.flatnonzero(is_tip | (np.bincount(place)[place] > 1))
    same_line = part[cuts[:-1]] == part[cuts[1:]]
    first, last = cuts[:-1][same_line], cuts[1:][same_line]
    sizes, row = last - first + 1, row[part[first]]
    vertices = nodes[place[runs(first, sizes)]]

    given = drawn = drawn_lengths(vertices, sizes)
    if length is not None:  # a line's length is shared among its pieces
        whole = np.bincount(row, drawn)[row]
        share = np.divide(drawn, whole, out=np.zeros_like(drawn), where=whole > 0)
        given = _given_lengths(frame, length, "lines")[row] * share
    if crs is None:
        _check_not_degrees(nodes, given, drawn)
    marks = tags.directions(frame, oneway, "lines")
    edges = Edges.align(nodes, np.column_stack([place[first], place[last]]), vertices, sizes)
    return _merge(edges, given, None if marks is None else marks[row], length, oneway), crs


def graph_tables(graph: Any, length: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A networkx graph as the tables that `read_tables` takes, edges indexed by their ends."""
    if not hasattr(graph, "is_directed"):
        raise TypeError(f"Expected a networkx graph, not a {type(graph).__name__}.")
    if graph.number_of_edges() == 0:
        raise DataError("The graph has no edges, so there are no streets to travel.")
    points = {
        name: (data["x"], data["y"]) if "x" in data and "y" in data else data.get("pos")
        for name, data in graph.nodes(data=True)
    }
    if lost := [name for name, point in points.items() if point is None]:
        raise DataError(
            f"Nodes {listing(lost)} of the graph have no coordinates. Give every node the "
            "attributes 'x' and 'y', or 'pos'."
        )
    nodes = pd.DataFrame([tuple(point)[:2] for point in points.values()], columns=["x", "y"])
    number = {name: i for i, name in enumerate(points)}

    tails, heads, attributes = zip(*graph.edges(data=True), strict=True)
    if not graph.is_directed() and any(data.get("oneway") in (True, "yes") for data in attributes):
        warn(
            "The graph marks one-way edges but is undirected, so it has lost their directions and "
            "they count as two-way. Pass the directed graph to keep them."
        )
    edges = pd.DataFrame(
        {
            "from": [number[name] for name in tails],
            "to": [number[name] for name in heads],
            "geometry": [data.get("geometry") for data in attributes],
        },
        index=pd.Index(list(zip(tails, heads, strict=True)), name="edge", tupleize_cols=False),
    )
    if length is not None:
        edges[length] = [data.get(length, np.nan) for data in attributes]
    return nodes.assign(node=np.arange(len(nodes))), edges
