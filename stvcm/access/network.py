"""`Network`: streets to measure travel on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.access import limits
from stvcm.errors import DataError, listing, warn
from stvcm.inputs.tables import as_frame

if TYPE_CHECKING:
    from stvcm.access.streets.graph import Streets

# The other modules of this package load geopandas or numba, so they are imported on first use.


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Streets to measure travel on, in planar coordinates.

    Build one with `from_osm`, `from_tables`, `from_lines` or `from_networkx`, and combine several
    with `average`. `crs` is the coordinate reference system, or None if the input stated none.

    Examples
    --------
    >>> import stvcm
    >>> nodes = {"node": ["a", "b", "c"], "x": [0, 4, 4], "y": [0, 0, 3]}
    >>> edges = {"from": ["a", "b"], "to": ["b", "c"], "length": [4, 3]}
    >>> network = stvcm.Network.from_tables(nodes, edges)
    >>> network.nearest([(1, 0)], [(4, 3), (0, 0)], k=2)
    array([[1., 6.]])
    """

    _layers: tuple[Streets, ...]
    crs: Any = None
    _left_out: str = ""

    @classmethod
    def _checked(cls, streets: Streets, found: Any, stated: Any) -> Network:
        from stvcm.access.geometry import common_crs

        pieces = streets.pieces()
        if pieces.max() < 0.9 * pieces.sum():
            warn(
                f"The network falls into {len(pieces):,} unconnected pieces, and the largest "
                f"has only {pieces.max() / pieces.sum():.0%} of the nodes. Streets join only "
                "where they share a node or a vertex: check that the junctions are there."
            )
        return cls((streets,), common_crs({"the streets": found, "the network": stated}))

    @classmethod
    def from_osm(cls, path_or_lines: Any, *, crs: Any = None) -> Network:
        """Build the network that a car can travel from OpenStreetMap data. Nothing is downloaded.

        Public roads are kept, with their one-way tags; motorways and roundabouts are one-way
        unless tagged otherwise. Ways join wherever they share a node. Only the main part is kept,
        in which every street can be reached from every other. Printing the network says how much
        was left out.

        Parameters
        ----------
        path_or_lines : path or table
            A ``.osm`` or ``.osm.pbf`` file, or ``geopandas.read_file(path, layer="lines")``.
        crs : optional
            The planar system to project to, whose unit the lengths take. By default projected
            lines keep their own, and others go to the local UTM zone, in metres.

        Examples
        --------
        >>> import stvcm
        >>> lines = {
        ...     "highway": ["primary", "residential", "footway"],
        ...     "other_tags": ['"oneway"=>"yes"', None, None],
        ...     "wkt": [
        ...         "LINESTRING (9 48, 9.01 48)",
        ...         "LINESTRING (9.01 48, 9 48.01, 9 48)",
        ...         "LINESTRING (9 48, 8.99 48)",
        ...     ],
        ... }
        >>> stvcm.Network.from_osm(lines)
        <Network: 2 nodes, 2 streets (1 one-way), WGS 84 / UTM zone 32N;
         left out 1 lines not for cars, and 0 streets (0.0% of the length) outside the main part>
        """
        from stvcm.access.streets.osm import read_osm

        streets, crs, left_out = read_osm(path_or_lines, crs)
        return cls((streets,), crs, left_out)

    @classmethod
    def from_tables(
        cls,
        nodes: Any,
        edges: Any,
        *,
        node: str = "node",
        coords: Sequence[str] = ("x", "y"),
        ends: Sequence[str] = ("from", "to"),
        length: str | None = "length",
        oneway: str | bool | None = None,
        crs: Any = None,
    ) -> Network:
        """Build a network from a table of nodes and a table of edges.

        Parameters
        ----------
        nodes, edges : table
            An edge is straight unless the table has a geometry or a ``wkt`` column.
            The two tables of ``osmnx.graph_to_gdfs`` need no keywords.
        node, coords : str, pair of str
            The nodes' columns of labels and of coordinates. A geometry replaces `coords`.
        ends : pair of str
            The edges' two columns of node labels.
        length : str or None
            The edges' column of lengths, or of travel times. None measures the edges as drawn.
            The default also finds a name with a unit, such as ``length_m``.
        oneway : str or bool, optional
            The column that marks edges open only from their first end to their second;
            by default ``"oneway"``, if there is one. Other edges are two-way, but in a table
            that lists its streets once in each direction, each row keeps its own length.
            True makes every edge one-way, and False every edge two-way.
        crs : optional
            The tables' coordinate reference system, so that other inputs can be checked.

        Examples
        --------
        >>> import stvcm
        >>> nodes = {"node": [1, 2], "x": [0, 3], "y": [0, 4]}
        >>> stvcm.Network.from_tables(nodes, {"from": [1], "to": [2]}, length=None)
        <Network: 2 nodes, 1 streets (0 one-way)>
        """
        from stvcm.access import geometry
        from stvcm.access.streets import sources

        crs = geometry.planar_crs(crs, "the network")
        tables = as_frame(nodes, "nodes"), as_frame(edges, "edges")
        return cls._checked(*sources.read_tables(*tables, node, coords, ends, length, oneway), crs)

    @classmethod
    def from_lines(
        cls,
        lines: Any,
        *,
        length: str | None = None,
        oneway: str | bool | None = None,
        tolerance: float = 0.0,
    ) -> Network:
        """Build a network from lines, which join wherever they share a vertex.

        Lines that cross without a common vertex pass over one another.

        Parameters
        ----------
        lines : GeoDataFrame, GeoSeries, or table with a ``wkt`` column
        length : str, optional
            A column of lengths or travel times. By default the lines are measured.
        oneway : str or bool, optional
            As in `from_tables`; a one-way street runs in the direction it is drawn. By default,
            OpenStreetMap's tags in a column ``other_tags`` are read as `from_osm` reads them.
        tolerance : float
            Vertices this close together count as one.

        Examples
        --------
        >>> import stvcm
        >>> lines = {"wkt": ["LINESTRING (0 0, 1 0, 2 0)", "LINESTRING (1 0, 1 5)"]}
        >>> stvcm.Network.from_lines(lines)
        <Network: 4 nodes, 3 streets (0 one-way)>
        """
        from stvcm.access.streets import sources

        frame = lines.to_frame("geometry") if isinstance(lines, pd.Series) else lines
        found = sources.read_lines(as_frame(frame, "lines"), length, oneway, tolerance)
        return cls._checked(*found, None)

    @classmethod
    def from_networkx(cls, graph: Any, *, length: str | None = "length") -> Network:
        """Build a network from a networkx graph, such as a projected one from OSMnx.

        Parameters
        ----------
        graph : networkx graph
            Nodes need the attributes ``x`` and ``y``, or ``pos``. The edges of a directed graph
            are one-way. An edge's ``geometry`` and the graph's ``crs`` are used if present.
        length : str or None
            The edge attribute with the length or travel time. None measures the edges.

        Examples
        --------
        >>> import networkx, stvcm
        >>> graph = networkx.grid_2d_graph(3, 3)
        >>> networkx.set_node_attributes(graph, {node: node for node in graph}, "pos")
        >>> stvcm.Network.from_networkx(graph, length=None)
        <Network: 9 nodes, 12 streets (0 one-way)>
        """
        from stvcm.access.streets import sources

        tables = sources.graph_tables(graph, length)
        crs = graph.graph.get("crs")
        return cls.from_tables(*tables, length=length, oneway=graph.is_directed(), crs=crs)

    @classmethod
    def average(cls, networks: Sequence[Network]) -> Network:
        """A network whose distance between two points is the mean of those in `networks`.

        Distances are averaged for each site before the nearest sites are chosen.

        Examples
        --------
        >>> import stvcm
        >>> direct = stvcm.Network.from_lines({"wkt": ["LINESTRING (0 0, 4 3)"]})
        >>> around = stvcm.Network.from_lines({"wkt": ["LINESTRING (0 0, 4 0, 4 3)"]})
        >>> stvcm.Network.average([direct, around]).nearest([(0, 0)], [(4, 3)], k=1)
        array([[6.]])
        """
        from stvcm.access.geometry import common_crs
        from stvcm.access.streets.units import check_one_unit

        listed = list(networks) if isinstance(networks, list | tuple) else []
        if not listed or not all(isinstance(network, Network) for network in listed):
            raise TypeError("Expected a list of networks, each made by a Network.from_... call.")
        if len({len(network._layers) for network in listed}) > 1:
            raise ValueError("One of these networks is an average: list its own networks instead.")
        crs = common_crs({f"network {i + 1}": network.crs for i, network in enumerate(listed)})
        layers = tuple(layer for network in listed for layer in network._layers)
        check_one_unit(layers, crs)
        return cls(layers, crs)

    def nearest(
        self,
        origins: Any,
        sites: Any,
        k: int = 3,
        *,
        max_snap: float | None = None,
        off_street: bool = False,
    ) -> np.ndarray:
        """The street distances from each origin to its `k` nearest sites.

        Parameters
        ----------
        origins, sites : (n, 2) array, table with ``x`` and ``y``, or GeoDataFrame
            Each point moves to the nearest point on a street.
        k : int
        max_snap : float, optional
            A point further than this from every street is an error. It is in the unit of the
            coordinates, and by default the 99th percentile of the streets' lengths as drawn.
        off_street : bool
            Whether to add the straight distances between the two points and their streets.
            They are converted to the unit of the network's lengths; travel times are refused.

        Returns
        -------
        ndarray, (origins, k)
            Ascending distances. ServiceSites that cannot be reached are infinite, with a warning.

        Examples
        --------
        >>> import stvcm
        >>> street = stvcm.Network.from_lines({"wkt": ["LINESTRING (0 0, 10 0)"]})
        >>> street.nearest([(2, 1)], [(7, 0)], k=1, off_street=True)
        array([[6.]])
        """
        limits.check_positive_whole("k", k)
        limits.check_size(k, "nearest sites")

        from stvcm.access.geometry import common_crs
        from stvcm.access.streets.routes import Routes

        starts, start_names, start_crs = _read_points(origins, "origins")
        stops, stop_names, stop_crs = _read_points(sites, "sites")
        crs = common_crs({"the network": self.crs, "origins": start_crs, "sites": stop_crs})
        if len(stops) < k:
            raise DataError(f"k={k} asks for more than the {len(stops)} sites given. Lower k.")

        self._check_room(len(starts), len(stops), 1, k)
        routes = Routes(self._layers, crs, starts, stops, max_snap, off_street)
        if routes.too_far.any():
            far_starts, far_stops = np.split(routes.too_far, [len(starts)])
            far = {"origins": start_names[far_starts], "sites": stop_names[far_stops]}
            named = "; ".join(f"{kind} {listing(rows)}" for kind, rows in far.items() if len(rows))
            raise DataError(
                f"These rows lie up to {routes.gaps.max():.6g} from a street, beyond the snap "
                f"limit ({routes.limit_text}): {named}. Check that they share the network's "
                "coordinates, then remove them or raise max_snap."
            )
        distances = routes.nearest(np.ones((len(stops), 1), dtype=bool), k)[:, 0]
        if (cut_off := np.isinf(distances[:, -1])).any():
            warn(
                f"Origins {listing(start_names[cut_off])} can reach fewer than k={k} sites, so "
                "their other distances are infinite. Look for gaps and one-way streets near them."
            )
        return distances

    def _check_room(self, origins: int, sites: int, times: int, k: int) -> None:
        nodes = max(streets.n_nodes for streets in self._layers)
        depth = k if len(self._layers) == 1 else 2 * k  # an average searches deeper
        limits.check_search_fits(nodes, origins, sites, times, depth)

    def __repr__(self) -> str:
        sizes = "; ".join(
            f"{s.n_nodes:,} nodes, {len(s.ends):,} streets ({s.n_oneway:,} one-way)"
            for s in self._layers
        )
        kind = "Network" if len(self._layers) == 1 else f"Network, mean of {len(self._layers)}"
        system = "" if self.crs is None else f", {self.crs.name}"
        left_out = self._left_out and f";\n {self._left_out}"
        return f"<{kind}: {sizes}{system}{left_out}>"


def _read_points(points: Any, table: str) -> tuple[np.ndarray, pd.Index, Any]:
    """Points in any accepted form as an array, with their row labels and their CRS."""
    from stvcm.access.geometry import read_places

    if isinstance(points, pd.Series):
        points = points.to_frame("geometry")
    elif isinstance(points, np.ndarray | list | tuple):
        if np.ndim(points) != 2 or np.shape(points)[1] != 2:
            raise DataError(f"{table} must have one (x, y) row a point, not {np.shape(points)}.")
        points = pd.DataFrame(points, columns=["x", "y"])
    frame = as_frame(points, table)
    is_pair = frame.shape[1] == 2 and not {"x", "y"} & set(frame.columns)
    coordinates, _, crs = read_places(frame, tuple(frame) if is_pair else ("x", "y"), table)
    if (lost := np.isnan(coordinates).any(axis=1)).any():
        raise DataError(
            f"Rows {listing(frame.index[lost])} of {table} have no coordinates. Remove them."
        )
    return coordinates, frame.index, crs
