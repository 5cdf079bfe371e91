"""OpenStreetMap files and OSMnx's tables, against OSMnx's stored answers and cases by hand."""

import json
from pathlib import Path
from xml.sax.saxutils import quoteattr

import geopandas
import networkx
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from stvcm import DataError, ModelWarning, Network, accessibility

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")

TOWN = Path(__file__).parent / "reference/town.osm"
OSMNX = json.loads(TOWN.with_suffix(".json").read_text())
POINTS = np.array(OSMNX["points"])
FOOT = 1200 / 3937


def all_pairs(network, points):
    return np.hstack([network.nearest(points, [point], k=1) for point in points])


@pytest.fixture(scope="module")
def town():
    return geopandas.read_file(TOWN, layer="lines")


@pytest.mark.parametrize(
    "form",
    [
        lambda town: TOWN,
        lambda town: str(TOWN),
        lambda town: town.sample(frac=1, random_state=0),
        lambda town: town.to_crs(OSMNX["crs"]),
        lambda town: town.to_crs(3857),
        lambda town: pd.DataFrame(town.to_wkt(rounding_precision=-1)).astype("category"),
    ],
    ids=["path", "text", "shuffled", "projected", "web mercator", "degrees without a CRS"],
)
def test_every_distance_in_a_town_equals_osmnx(town, form):
    before = town.copy()
    network = Network.from_osm(form(town))
    assert network.crs.to_epsg() == OSMNX["crs"]
    assert_allclose(all_pairs(network, POINTS), OSMNX["metres"], atol=0.006)
    assert_frame_equal(town, before)


def test_lengths_take_the_unit_of_the_crs(town):
    feet = "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"
    found = all_pairs(Network.from_osm(town, crs=feet), POINTS[:8] / FOOT)
    assert_allclose(found * FOOT, np.array(OSMNX["metres"])[:8, :8], atol=0.006)
    with pytest.warns(ModelWarning, match="distorts these streets' lengths"):
        Network.from_osm(town, crs=32638)


def test_from_lines_reads_the_same_tags_unless_told_not_to(town):
    lines = town.to_crs(OSMNX["crs"])
    assert_allclose(all_pairs(Network.from_lines(lines), POINTS), OSMNX["metres"], atol=0.006)
    both_ways = Network.from_lines(lines, oneway=False)
    assert "(0 one-way)" in repr(both_ways)
    distances = all_pairs(both_ways, POINTS[:8])
    assert_allclose(distances, distances.T)
    with pytest.warns(ModelWarning, match="rivers and railways"):
        Network.from_lines(lines.assign(highway=lines["highway"].where(lines.index > 0)))


CORNERS = {1: (0, 0), 2: (1, 0), 3: (1, 5), 4: (0, 5), 5: (3, 5), 6: (5, 5)}
ROAD = {"highway": "residential"}
AROUND = ([2, 3, 4, 1], ROAD)  # eleven times as long as the way from 1 to 2


def write(folder, ways, sign=1, ways_first=False):
    nodes = [
        f'<node id="{sign * n}" lon="{9 + x / 1000}" lat="{y / 1000}"/>'
        for n, (x, y) in CORNERS.items()
    ]
    rows = [
        f'<way id="{i}">'
        + "".join(f'<nd ref="{sign * n}"/>' for n in refs)
        + "".join(f'<tag k="{key}" v={quoteattr(value)}/>' for key, value in tags.items())
        + "</way>"
        for i, (refs, tags) in enumerate(ways, 1)
    ]
    body = "".join(rows + nodes if ways_first else nodes + rows)
    (path := folder / "map.osm").write_text(f'<osm version="0.6">{body}</osm>')
    return path


@pytest.mark.parametrize(
    ("tags", "forwards", "backwards"),
    [
        ({}, True, True),
        ({"oneway": "yes"}, True, False),
        ({"oneway": "-1"}, False, True),
        ({"oneway": "reversible"}, True, True),
        ({"oneway": "alternating"}, True, True),
        ({"oneway:bicycle": "yes", "cycleway:left:oneway": "-1"}, True, True),
        ({"oneway:motor_vehicle": "yes", "oneway": "no"}, True, False),
        ({"description": 'was ,"oneway"=>"yes"'}, True, True),
        ({"junction": "roundabout"}, True, False),
        ({"junction": "circular"}, True, False),
        ({"junction": "roundabout", "oneway": "no"}, True, True),
        ({"junction": "jughandle"}, True, True),
        ({"highway": "motorway"}, True, False),
        ({"highway": "motorway", "oneway": "-1"}, False, True),
        ({"highway": "motorway", "oneway": "no"}, True, True),
        ({"highway": "motorway_link"}, True, True),
        ({"highway": "footway"}, False, False),
        ({"highway": "construction"}, False, False),
        ({"highway": "service"}, False, False),
        ({"highway": "", "waterway": "river"}, False, False),
        ({"access": "private"}, False, False),
        ({"access": "destination"}, True, True),
        ({"access": "no", "motorcar": "yes"}, True, True),
        ({"access": "yes", "motor_vehicle": "no"}, False, False),
    ],
    ids=str,
)
def test_tags_open_and_close_a_short_cut(tmp_path, tags, forwards, backwards):
    tags = {key: value for key, value in (ROAD | tags).items() if value}
    path = write(tmp_path, [([1, 2], tags), AROUND])
    ends = geopandas.GeoSeries.from_xy([9, 9.001], [0, 0], crs=4326)
    network = Network.from_osm(geopandas.read_file(path, layer="lines"), crs=32632)
    trips = all_pairs(network, ends.to_crs(network.crs).get_coordinates().to_numpy())
    expected = [111 if is_open else 1217 for is_open in (forwards, backwards)]
    assert_allclose([trips[0, 1], trips[1, 0]], expected, atol=1)
    assert f"({int(forwards != backwards)} one-way)" in repr(network)


def test_what_is_left_out_is_counted(tmp_path):
    ways = [AROUND, ([1, 2], {"highway": "steps"}), ([3, 5, 6], ROAD | {"oneway": "yes"})]
    with pytest.warns(ModelWarning, match="27% of the roads' length cannot be both reached"):
        network = Network.from_osm(write(tmp_path, ways))
    assert "3 nodes, 2 streets" in repr(network)
    assert "1 lines not for cars, and 1 streets" in repr(network)


def test_an_editors_negative_ids_are_read(tmp_path):
    assert "2 nodes, 1 streets" in repr(Network.from_osm(write(tmp_path, [AROUND], sign=-1)))


def test_no_way_is_lost_from_a_large_file_with_its_nodes_last(tmp_path):
    """GDAL looks for the nodes of every 75,000 ways among those that it has read so far."""
    path = write(tmp_path, [AROUND, *[([5, 6], {"a": "b"})] * 75_000], ways_first=True)
    assert "2 nodes, 1 streets" in repr(Network.from_osm(path))


def test_lost_and_unknown_tags_warn(tmp_path, town):
    with pytest.warns(ModelWarning, match="lost their one-way tags"):
        Network.from_osm(town[["highway", "geometry"]])
    with pytest.warns(ModelWarning, match="oneway tags 'yes;no'"):
        Network.from_osm(write(tmp_path, [([1, 2], ROAD | {"oneway": "yes;no"})]))


def test_bad_sources_are_refused(tmp_path, town):
    for ways, message in [
        ([([1, 2], {"highway": "path"})], "None of the 1 lines is a public road"),
        ([([1, 2], {"waterway": "river"})], "No street was found"),
        ([([1, 2], {"highway": "motorway"})], "form no circuit"),
    ]:
        with pytest.raises(DataError, match=message):
            Network.from_osm(write(tmp_path, ways))
    for text in (TOWN.read_text()[:-200], "x,y\n1,2\n", ""):
        (tmp_path / "bad.osm").write_text(text)
        with pytest.raises(DataError, match="cannot be read as an OpenStreetMap file"):
            Network.from_osm(tmp_path / "bad.osm")
    with pytest.raises(FileNotFoundError, match="There is no file"):
        Network.from_osm(tmp_path / "absent.osm")
    with pytest.raises(DataError, match="no column 'highway'"):
        Network.from_osm(town.drop(columns="highway"))
    with pytest.raises(DataError, match="geographic"):
        Network.from_osm(town, crs=4326)
    with pytest.raises(DataError, match="edges of an OSMnx graph"):
        Network.from_osm(osmnx_tables(hilly_graph())[1])


def hilly_graph():
    """As OSMnx gives it: coordinates in feet, lengths in metres, and an edge for each direction."""
    rng, grid = np.random.default_rng(0), networkx.grid_2d_graph(4, 4)
    graph = networkx.MultiDiGraph(crs="EPSG:2263")
    for i, j in grid:
        graph.add_node(4 * i + j, x=1e6 + 100 * i / FOOT, y=2e5 + 100 * j / FOOT)
    for (i, j), (m, n) in grid.edges:
        a, b, oneway = 4 * i + j, 4 * m + n, i == m == 1
        for ends in [(a, b)] if oneway else [(a, b), (b, a)]:
            graph.add_edge(*ends, length=100.0, travel_time=rng.uniform(10, 90), oneway=oneway)
    return graph


def osmnx_tables(graph):
    """The layout of ``osmnx.graph_to_gdfs``."""
    nodes = pd.DataFrame.from_dict(dict(graph.nodes), orient="index").rename_axis("osmid")
    edges = networkx.to_pandas_edgelist(graph, "u", "v", edge_key="key")
    lines = shapely.linestrings(np.stack([nodes.loc[edges[end]] for end in "uv"], axis=1))
    edges = geopandas.GeoDataFrame(edges, geometry=lines, crs=graph.graph["crs"])
    return nodes, edges.set_index(["u", "v", "key"])


def test_edge_tables_keep_the_cost_of_each_direction():
    graph, time = hilly_graph(), {"length": "travel_time"}
    nodes, edges = osmnx_tables(graph)
    expected = networkx.floyd_warshall_numpy(graph, weight="travel_time")
    unmarked = edges.drop(columns="oneway")
    for network in (
        Network.from_networkx(graph, **time),
        Network.from_tables(nodes, edges, **time),
        Network.from_lines(edges[::-1], **time),
        Network.from_lines(unmarked, oneway=True, **time),
    ):
        assert_allclose(all_pairs(network, nodes.to_numpy()), expected)
        assert "24 streets (3 one-way)" in repr(network)
    with pytest.warns(ModelWarning, match="once in each direction, but 3 are not"):
        Network.from_lines(unmarked, **time)

    cheaper = networkx.MultiGraph()
    cheaper.add_nodes_from(graph)
    cheaper.add_weighted_edges_from(graph.edges(data="travel_time"))
    found = all_pairs(Network.from_lines(edges, oneway=False, **time), nodes.to_numpy())
    assert_allclose(found, networkx.floyd_warshall_numpy(cheaper))


def test_metres_are_never_added_to_feet_or_seconds():
    graph = hilly_graph()
    nodes, edges = osmnx_tables(graph)
    home, shop = ({"x": [1e6 + x / FOOT], "y": [2e5 - 30 / FOOT]} for x in (0, 100))
    metres, feet = Network.from_networkx(graph), Network.from_networkx(graph, length=None)
    km = Network.from_lines(edges.assign(km=0.1), length="km")
    for network, trip, unit in [(metres, 160, "m"), (feet, 160 / FOOT, "ft"), (km, 0.16, "km")]:
        assert_allclose(network.nearest(home, shop, k=1, off_street=True), trip)
        result = accessibility(home, shop, network=network, population=None, k=1, off_street=True)
        assert_allclose(result.table["travel_cost"], trip)
        assert result._settings["Unit of travel"] == unit

    no_crs = Network.from_tables(nodes, pd.DataFrame(edges).drop(columns="geometry"))
    slow_walk = Network.from_lines(edges.assign(seconds=100.0), length="seconds")
    for network in (no_crs, slow_walk):
        with pytest.raises(DataError, match="travel times or in an unknown unit"):
            network.nearest(home, shop, k=1, off_street=True)
    with pytest.raises(DataError, match="different units, m and ft"):
        Network.average([metres, feet])
