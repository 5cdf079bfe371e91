"""Accessibility at the size of Serban (2011), against one SciPy Dijkstra search per site.

    python -m benchmarks.access.speed [--all-sites]

SciPy's searches take minutes and each costs the same, so by default 100 are timed and the time
is scaled up. It gets a ready graph and sites on nodes, and searches once for all 13 years.
"""

import resource
import sys
import time

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import stvcm
from benchmarks.harness import print_table
from stvcm.datasets import simulate_state

COMMUNITIES, SITES, NODES = 1624, 2849, 500_000


def run(state):
    """The network, and the result of the whole calculation, from the raw tables."""
    network = stvcm.Network.from_tables(state["nodes"], state["edges"])
    tables = state["communities"], state["sites"]
    return network, stvcm.accessibility(*tables, network=network, beta="estimate")


def main():
    run(simulate_state(25, 200, 400))  # compiles the search, as any first call does
    state = simulate_state(COMMUNITIES, SITES, NODES)
    state["sites"] = state["sites"].sample(SITES, random_state=0)
    start = time.perf_counter()
    network, access = run(state)
    ours = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)

    points, edges = state["nodes"][["x", "y"]].to_numpy(), state["edges"]
    graph = sparse.csr_matrix((edges["length"], (edges["from"], edges["to"])), (len(points),) * 2)
    graph = graph + graph.T
    tree = KDTree(points)
    origins = tree.query(access.locations.query("t == 1996")[["x", "y"]])[1]
    sites = tree.query(state["sites"][["x", "y"]])[1][: None if "--all-sites" in sys.argv else 100]
    start = time.perf_counter()
    distances = [dijkstra(graph, indices=site)[origins] for site in sites]
    theirs = (time.perf_counter() - start) * SITES / len(sites)
    expected = np.sort(distances, axis=0)[:3].T
    error = np.abs(network.nearest(points[origins], points[sites]) / expected.clip(1e-300) - 1)
    error = error[expected > 0].max()

    print(
        f"{len(origins):,} locations, {SITES:,} sites, 13 years, {len(points):,} nodes. "
        f"SciPy: {theirs:.0f} s, from {len(sites):,} searches.\n"
    )
    rows = [
        ("Raw tables to result", f"{ours:.1f} s"),
        ("Times faster than Dijkstra per site", f"{theirs / ours:.1f}"),
        ("Peak memory", f"{gigabytes:.2f} GB"),
        ("Relative difference from Dijkstra", f"{error:.0e}"),
    ]
    print_table(["Measure", "Figure"], rows)


if __name__ == "__main__":
    main()
