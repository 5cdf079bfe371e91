"""Street distances, against SciPy's Dijkstra, networkx and cases worked by hand."""

import pickle

import geopandas
import networkx
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from stvcm import DataError, ModelWarning, Network, accessibility
from stvcm.datasets import load_geodanet

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")


def random_tables(seed, n=60):
    """A one-way ring, so that all is reachable, with random chords, parallel edges and loops."""
    rng = np.random.default_rng(seed)
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, n))
    tail = np.append(np.arange(n), rng.integers(n, size=2 * n))
    head = np.append(np.roll(np.arange(n), 1), rng.integers(n, size=2 * n))
    edges = pd.DataFrame({"from": tail, "to": head})
    edges = pd.concat([edges, edges[:20]], ignore_index=True)
    edges["length"] = rng.integers(0, 30, len(edges))  # ties and zeros
    edges["oneway"] = rng.uniform(size=len(edges)) < 0.6
    return pd.DataFrame({"node": np.arange(n), "x": x, "y": y}), edges


def all_pairs(nodes, edges):
    dense = np.full((len(nodes),) * 2, np.inf)
    for tail, head, length, oneway in edges.itertuples(index=False):
        dense[tail, head] = min(dense[tail, head], length)
        if not oneway:
            dense[head, tail] = min(dense[head, tail], length)
    return dijkstra(csgraph_from_dense(dense, null_value=np.inf))


def lines(*wkt, **columns):
    return Network.from_lines({"wkt": [f"LINESTRING ({text})" for text in wkt], **columns})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("k", [1, 3, 12])
def test_nearest_equals_dijkstra(seed, k):
    nodes, edges = random_tables(seed)
    sites = np.random.default_rng(seed).integers(60, size=12)
    found = Network.from_tables(nodes, edges).nearest(nodes, nodes.iloc[sites], k=k)
    assert_allclose(found, np.sort(all_pairs(nodes, edges)[:, sites])[:, :k])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_sites_that_come_and_go_on_averaged_networks(count):
    """The networks are unrelated, so they disagree wholly on which sites are near."""
    tables = [random_tables(seed) for seed in range(count)]
    nodes, rng = tables[0][0], np.random.default_rng(5)
    sites = nodes.iloc[rng.integers(60, size=50)].assign(opened=rng.integers(-10, 15, 50))
    sites["closed"] = sites["opened"] + rng.integers(5, 30, 50)
    network = Network.average([Network.from_tables(*pair) for pair in tables])
    with pytest.warns(ModelWarning, match="access of zero"):  # the sites stand on the nodes
        table = accessibility(nodes, sites, network=network, population=None, times=range(20)).table

    mean = np.mean([all_pairs(*pair) for pair in tables], axis=0)
    for t, rows in table.groupby("t"):
        now = sites.query(f"opened <= {t} < closed")["node"]
        assert_allclose(rows["travel_cost"], np.sort(mean[:, now])[:, :3].mean(axis=1))


def test_points_off_real_curved_streets_equal_networkx():
    data = load_geodanet()
    edges, streets = data["edges"], shapely.from_wkt(data["edges"]["wkt"])
    homes = shapely.point_on_surface(shapely.from_wkt(data["blocks"]["wkt"][:15]))
    homes = shapely.get_coordinates(homes) + np.array([3.1, 7.3])
    schools = data["schools"][["x", "y"]].to_numpy()

    graph, gaps, on_street = networkx.MultiGraph(), [], []
    graph.add_weighted_edges_from(edges[["from", "to", "length_m"]].itertuples(index=False))
    for i, point in enumerate(shapely.points(np.vstack([homes, schools]))):
        e = shapely.distance(streets, point).argmin()
        length = edges["length_m"][e]
        along = streets[e].project(point, normalized=True) * length
        graph.add_edge(("p", i), edges["from"][e], weight=along)
        graph.add_edge(("p", i), edges["to"][e], weight=length - along)
        for j, other, at in on_street:
            if other == e:
                graph.add_edge(("p", i), ("p", j), weight=abs(at - along))
        on_street.append((i, e, along))
        gaps.append(streets[e].distance(point))
    reach = [networkx.single_source_dijkstra_path_length(graph, ("p", i)) for i in range(15)]
    expected = np.array([[row["p", 15 + j] for j in range(8)] for row in reach])

    network = Network.from_tables(data["nodes"], edges)
    assert_allclose(network.nearest(homes, schools), np.sort(expected)[:, :3])
    walked = expected + np.add.outer(gaps[:15], gaps[15:])
    assert_allclose(network.nearest(homes, schools, off_street=True), np.sort(walked)[:, :3])
    from_lines = Network.from_lines(edges, length="length_m")
    assert_allclose(from_lines.nearest(homes, schools), np.sort(expected)[:, :3])


def test_travel_runs_from_resident_to_site():
    block = lines("0 0, 10 0", "10 0, 10 10, 0 10, 0 0", oneway=["yes", None])
    assert_allclose(block.nearest([(2, 1), (8, -1)], [(5, 0)], k=1), [[3], [37]])
    against = lines("0 0, 10 0", "10 0, 10 10, 0 10, 0 0", oneway=[-1, 0])
    assert_allclose(against.nearest([(2, 1), (8, -1)], [(5, 0)], k=1), [[37], [3]])


def test_a_street_given_as_two_one_way_edges_is_left_in_either_direction():
    graph = networkx.MultiDiGraph(crs="EPSG:26910")
    graph.add_nodes_from([("a", {"x": 0, "y": 0}), ("b", {"x": 10, "y": 0})])
    bend = shapely.LineString([(0, 0), (0, 5), (10, 5), (10, 0)])
    graph.add_edge("a", "b", length=20, geometry=bend)
    graph.add_edge("b", "a", length=40, geometry=bend.reverse())  # uphill
    network = Network.from_networkx(graph)
    assert_allclose(network.nearest([(5, 6)], [(7, 5), (2, 5)], k=2), [[2, 6]])
    assert network.crs.to_epsg() == 26910
    networkx.set_edge_attributes(graph, True, "oneway")
    with pytest.warns(ModelWarning, match="lost their directions"):
        Network.from_networkx(graph.to_undirected())


def test_parallel_edges_take_the_shortest_even_midway():
    nodes = {"node": [1, 2], "x": [0, 10], "y": [0, 0]}
    edges = {"from": [1, 2, 1], "to": [2, 1, 2], "length": [50, 10, 30]}
    assert_allclose(Network.from_tables(nodes, edges).nearest([(2, 0)], [(6, 0)], k=1), [[4]])


def test_a_line_drawn_against_its_edge_is_turned():
    nodes = {"node": [1, 2], "x": [0, 10], "y": [0, 10]}
    edges = {"from": [1], "to": [2], "oneway": [True], "wkt": ["LINESTRING (10 10, 10 0, 0 0)"]}
    network = Network.from_tables(nodes, edges, length=None)
    assert_allclose(network.nearest([(4, 0)], [(10, 7)], k=1), [[13]])


def test_lines_join_at_shared_vertices_and_pass_over_otherwise():
    joined = lines("0 5, 5 5, 10 5", "5 0, 5 5, 5 10", "10 5, 10 10, 5 10")
    bridged = lines("0 5, 10 5", "5 0, 5 10", "10 5, 10 10, 5 10")
    assert joined.nearest([(0, 5)], [(5, 0)], k=1) == 10
    assert bridged.nearest([(0, 5)], [(5, 0)], k=1) == 30


def test_tolerance_closes_gaps_between_the_parts_of_a_line():
    parts = geopandas.GeoSeries.from_wkt(["MULTILINESTRING ((0 0, 5 0), (5.01 0, 9 0))"])
    assert_allclose(Network.from_lines(parts, tolerance=0.1).nearest([(0, 0)], [(9, 0)], 1), 9)
    with pytest.warns(ModelWarning, match="2 unconnected pieces"):
        broken = Network.from_lines(parts)
    with pytest.warns(ModelWarning, match="Origins 1 can reach fewer"):
        assert_allclose(broken.nearest([(6, 0), (0, 0)], [(9, 0)], k=1), [[3], [np.inf]])


def test_order_labels_units_and_pickling_change_nothing():
    nodes, edges = random_tables(1)
    points = np.random.default_rng(2).uniform(100, 900, (40, 2))
    network = Network.from_tables(nodes, edges)
    expected = network.nearest(points[:30], points[30:])

    def name(column):
        return "n" + (99 - column).astype(str)

    nodes = nodes.assign(node=name(nodes["node"]), x=3 * nodes["x"] + 5e5, y=3 * nodes["y"] + 4e6)
    edges = edges.assign(**{end: name(edges[end]) for end in ("from", "to")})
    moved, other = 3 * points + (5e5, 4e6), Network.from_tables(nodes[::-1], edges[::-1])
    assert_allclose(other.nearest(moved[:30], moved[30:]), expected, atol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(network)).nearest(points[:30], points[30:]), expected)


NODES = pd.DataFrame({"node": [1, 2], "x": [0.0, 10], "y": [0.0, 0]})
EDGES = pd.DataFrame({"from": [1], "to": [2], "length": [10.0]})


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        (NODES, EDGES.assign(to=7), "'to' of edges names nodes .* lacks: 7"),
        (NODES.assign(node=1), EDGES, "repeated: 1"),
        (NODES.assign(x=[0, np.nan]), EDGES, "Nodes 2 have no coordinates"),
        (NODES, EDGES.assign(length=-1), "negative in rows 0"),
        (NODES, EDGES.drop(columns="length"), "length=None"),
        (NODES, EDGES.assign(oneway="FT"), "'oneway' of edges holds 'ft'"),
        (NODES, EDGES.assign(wkt="LINESTRING (0 0, 1"), "not well-known text"),
        (NODES, EDGES.assign(wkt="POINT (0 0)"), "not one unbroken line"),
        (NODES, EDGES.assign(wkt="LINESTRING (500 0, 510 0)"), "do not end at their nodes"),
        (NODES, EDGES.assign(length=1e6), "look geographic"),
        (NODES.rename(columns={"x": "lon", "y": "lat"}), EDGES, "'lon', 'lat' of nodes"),
    ],
)
def test_bad_tables_are_refused(nodes, edges, message):
    with pytest.raises(DataError, match=message):
        Network.from_tables(nodes, edges)


def test_bad_requests_are_refused():
    network = Network.from_tables(NODES, EDGES, crs=26910)
    elsewhere = geopandas.GeoSeries.from_xy([1], [0], crs=26911)
    with pytest.raises(DataError, match=r"sites is .* zone 11N, but that of the network"):
        network.nearest([(0, 0)], elsewhere, k=1)
    with pytest.raises(DataError, match=r"network 2 is .* zone 11N"):
        Network.average([network, Network.from_tables(NODES, EDGES, crs=26911)])
    with pytest.raises(DataError, match="WGS 84, is geographic"):
        Network.from_tables(NODES, EDGES, crs=4326)
    with pytest.warns(ModelWarning, match="stretches distances"):
        Network.from_tables(NODES, EDGES, crs=3857)
    with pytest.raises(DataError, match=r"max_snap=2\): origins 1; sites 0"):
        network.nearest([(0, 2), (0, 3)], [(5, 9)], k=1, max_snap=2)
    with pytest.raises(DataError, match="more than the 1 sites"):
        network.nearest([(0, 0)], [(5, 0)])
    with pytest.raises(DataError, match="Rows 0 of origins have no coordinates"):
        network.nearest([(np.nan, 0)], [(5, 0)], k=1)
    with pytest.raises(DataError, match="Nodes 0, 1 of the graph have no coordinates"):
        Network.from_networkx(networkx.path_graph(2))
