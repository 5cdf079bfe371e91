"""Write an invented town as town.osm, and OSMnx's distances in it as town.json.

OSMnx reads every way in a file and takes no motorway as one-way by implication, so the town holds
only roads, and no motorway. Nothing is downloaded.
"""

import json
from pathlib import Path

import networkx
import numpy as np
import osmnx

HERE, SIDE = Path(__file__).parent, 7


def town():
    """A crooked grid of long ways, with a roundabout, a bridge, a tunnel, a trap and an island."""
    rng = np.random.default_rng(0)
    grid = np.arange(1, SIDE**2 + 1).reshape(SIDE, SIDE)
    places = {int(n): np.array(ij) + rng.uniform(-0.2, 0.2, 2) for ij, n in np.ndenumerate(grid)}
    ways = []
    for line in (*grid.tolist(), *grid.T.tolist()):
        for half in (line[:4], line[3:]):
            oneway = rng.choice(["", "no", "yes", "yes", "-1", "reversible"])
            ways.append((half, {"oneway": oneway} if oneway else {}))
    extra = [(-1, 3), (-1.5, 2.5), (-2, 3), (-1.5, 3.5), (2.5, 3.4), (7, 3), (9, 9), (9, 8)]
    places |= dict(enumerate(extra, 101))
    ways += [
        ([4, 101], {}),
        ([101, 102, 103, 104, 101], {"junction": "roundabout"}),
        ([103, 1], {}),
        ([2, 105, 41], {"bridge": "yes", "layer": "1"}),
        ([7, 44], {"tunnel": "yes", "layer": "-1", "oneway": "yes"}),
        ([46, 106], {"oneway": "yes"}),
        ([107, 108], {}),
    ]
    rows = [
        f'<node id="{n}" lon="{9 + x / 500:.7f}" lat="{48 + y / 750:.7f}"/>'
        for n, (x, y) in places.items()
    ]
    for i, (nodes, tags) in enumerate(ways, 1):
        parts = [f'<nd ref="{n}"/>' for n in nodes]
        parts += [f'<tag k="{k}" v="{v}"/>' for k, v in {"highway": "residential", **tags}.items()]
        rows.append(f'<way id="{i}">{"".join(parts)}</way>')
    return "\n".join(['<?xml version="1.0"?>', '<osm version="0.6">', *rows, "</osm>\n"])


if __name__ == "__main__":
    (HERE / "town.osm").write_text(town())
    graph = osmnx.graph_from_xml(HERE / "town.osm", simplify=False, retain_all=True)
    graph = osmnx.project_graph(osmnx.truncate.largest_component(graph, strongly=True))
    points = {n: np.array([data["x"], data["y"]]) for n, data in graph.nodes(data=True)}
    for tail, head, data in graph.edges(data=True):  # OSMnx's own lengths are on a sphere
        data["planar"] = np.linalg.norm(points[tail] - points[head])
    answers = {
        "osmnx": osmnx.__version__,
        "crs": graph.graph["crs"].to_epsg(),
        "points": np.round(list(points.values()), 8).tolist(),
        "metres": networkx.floyd_warshall_numpy(graph, weight="planar").round(2).tolist(),
    }
    (HERE / "town.json").write_text(json.dumps(answers, separators=(",", ":")) + "\n")
