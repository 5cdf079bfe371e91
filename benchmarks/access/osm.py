"""Street distances from an OpenStreetMap file, against OSMnx and networkx. Nothing is downloaded.

    python -m benchmarks.access.osm roads.osm

OSMnx reads every way of an XML file, so the file should hold only roads for cars.
"""

import sys
import time

import networkx
import numpy as np
import osmnx

import stvcm
from benchmarks.harness import print_table

ORIGINS, SITES = 500, 40


def osmnx_graph(path):
    """The main part in UTM, with straight edges between all the file's nodes."""
    graph = osmnx.graph_from_xml(path, simplify=False, retain_all=True)
    return osmnx.project_graph(osmnx.truncate.largest_component(graph, strongly=True))


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def main(path):
    (network, ours), (graph, theirs) = timed(stvcm.Network.from_osm, path), timed(osmnx_graph, path)
    print(f"{network}\nReading took {ours:.1f} s of CPU time, and {theirs:.1f} s in OSMnx.\n")
    rng = np.random.default_rng(0)
    points = {node: np.array([data["x"], data["y"]]) for node, data in graph.nodes(data=True)}
    for tail, head, data in graph.edges(data=True):
        data["planar"] = np.linalg.norm(points[tail] - points[head])
    simple = osmnx.simplify_graph(graph, edge_attr_aggs={"length": sum, "planar": sum})
    for *_, data in simple.edges(data=True):  # as on hills, each direction has its own speed
        data["travel_time"] = data["length"] / rng.uniform(4, 14)
    origins, sites = (rng.choice(list(simple), count) for count in (ORIGINS, SITES))
    nodes, edges = osmnx.graph_to_gdfs(simple)

    def differences(network, weight):
        search = networkx.single_source_dijkstra_path_length
        reach = [search(simple.reverse(copy=False), site, weight=weight) for site in sites]
        expected = np.array([[row[origin] for origin in origins] for row in reach])
        starts = [points[origin] for origin in origins]
        found = np.array([network.nearest(starts, [points[site]], k=1)[:, 0] for site in sites])
        relative = np.abs(found[expected > 0] / expected[expected > 0] - 1)
        return len(relative), f"{np.median(relative):.0e}", f"{relative.max():.0e}"

    times, build = {"length": "travel_time"}, stvcm.Network
    cases = [
        ("`from_osm`", "Projected length", network, "planar"),
        ("`from_osm`", "OSMnx's length on a sphere", network, "length"),
        ("`from_networkx`", "Travel time", build.from_networkx(simple, **times), "travel_time"),
        ("`from_tables`", "Travel time", build.from_tables(nodes, edges, **times), "travel_time"),
        ("`from_lines`", "Travel time", build.from_lines(edges, **times), "travel_time"),
    ]
    print_table(
        ["Network", "Cost in networkx", "Trips", "Median relative difference", "Largest"],
        [(call, cost, *differences(*case)) for call, cost, *case in cases],
    )


if __name__ == "__main__":
    main(sys.argv[1])
