"""Equation 1.1 from tables to result, and everything that has to be reported on the way."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import cdist
from scipy.stats import norm

from stvcm import DataError, ModelWarning, Network, accessibility, load

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")

MEASURES = ["travel_cost", "access"]
STREET = {"wkt": ["LINESTRING (0 1, 6 1)"]}


def towns(**columns):
    """Three squares in a row, along the one street."""
    boxes = [shapely.box(x, 0, x + 2, 2) for x in (0, 2, 4)]
    table = {"community": ["west", "mid", "east"], "population": [900, 300, 50], **columns}
    return geopandas.GeoDataFrame({"geometry": boxes, **table})


def shops(**columns):
    table = {
        "site": list("abcde"),
        "provider": list("ppqqp"),
        "x": [0.5, 1.0, 1.5, 3.0, 5.5],
        "y": [0.5, 1.0, 1.8, 1.2, 0.4],
        "opened": [1990, np.nan, 1990, 2000, 2001],
        "closed": [np.nan, 2001, np.nan, np.nan, np.nan],
    }
    return pd.DataFrame(table | columns)


def measure(communities=None, sites=None, **options):
    usual = {"network": Network.from_lines(STREET), "times": [2000, 2001], "k": 2, "beta": 0.5}
    return accessibility(
        towns() if communities is None else communities,
        shops() if sites is None else sites,
        **{"bandwidth": 2} | usual | options,
    )


@pytest.mark.parametrize("beta", [0.5, "estimate"])
def test_equation_1_1_by_direct_calculation(beta):
    people = {2000: [9000, 300, 50], 2001: [12000, 300, 40]}
    yearly = pd.concat([towns(t=t, population=counts) for t, counts in people.items()])
    result = measure(yearly, times=None, n_locations=4, bandwidth=(1.0, 1.5), beta=beta)
    u = result.locations.query("t == 2000")[["x", "y"]].to_numpy()
    assert (u[:, 0] // 2).tolist() == [0] * 4 + [1] * 4 + [2] * 4

    def rate(points, mass, h):
        kernel = np.exp(-cdist(u, points, "sqeuclidean") / (2 * h**2)) / (2 * np.pi * h**2)
        return kernel @ mass / (norm.cdf((6, 2), u, h) - norm.cdf((0, 0), u, h)).prod(axis=1)

    C, P, R = np.empty((3, 12, 2))
    for i, (t, names) in enumerate({2000: "abcd", 2001: "acde"}.items()):
        s = shops().set_index("site").loc[list(names), ["x", "y"]].to_numpy()
        C[:, i] = np.sort(np.abs(u[:, :1] - s[:, 0]))[:, :2].mean(axis=1)
        P[:, i] = rate(u, np.repeat(people[t], 4) / 4, 1.0)
        R[:, i] = rate(s, np.ones(4), 1.5)
    if beta == "estimate":
        beta = sm.RLM(np.log(P / R).ravel(), sm.add_constant(-np.log(C).ravel())).fit().params[1]

    assert result.beta == pytest.approx(beta, rel=1e-6)
    assert_allclose(result.locations["population_rate"], P.ravel(), rtol=1e-6)
    assert_allclose(result.locations["service_rate"], R.ravel(), rtol=1e-6)
    assert_allclose(result.table["travel_cost"], C.reshape(3, 4, 2).mean(axis=1).ravel())
    Y = (C**beta * P / R).reshape(3, 4, 2).mean(axis=1)
    assert_allclose(result.table["access"], Y.ravel(), rtol=1e-6)
    assert list(result.table) == ["community", "t", "x", "y", *MEASURES, "population"]


def test_plain_points_in_a_straight_line():
    homes = {"x": [0, 4], "y": [0, 0], "population": [10, 30]}
    result = accessibility(homes, {"x": [0, 4, 2], "y": [3, 3, 0]}, k=2, beta=2, bandwidth=1e4)
    assert_allclose(result.table["travel_cost"], 2.5)
    assert_allclose(result.table["access"], 2.5**2 * 40 / 3, rtol=1e-6)  # 40 people, 3 sites


def test_each_provider_is_measured_as_if_alone_with_the_common_settings():
    x, y = np.random.default_rng(0).uniform(0, (6, 2), (20, 2)).T
    sites = pd.DataFrame({"x": x, "y": y, "provider": list("pq" * 10)})
    options = {"communities": towns(population=[90, 5, 9000]), "times": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The estimate of beta")
        both, whole = (
            measure(sites=sites, provider=column, beta="estimate", bandwidth=None, **options)
            for column in ("provider", None)
        )
    assert (both.beta, both.bandwidth) == (whole.beta, whole.bandwidth)
    for name, rows in both.table.groupby("provider"):
        own = sites[sites["provider"] == name]
        alone = measure(sites=own, beta=both.beta, bandwidth=both.bandwidth, **options)
        assert_allclose(rows[MEASURES], alone.table[MEASURES])


def test_a_row_a_year_equals_opening_and_closing_times():
    sites = shops(x=[0.5, 1.0, 0.5, 3.0, 5.5], y=1.0)  # two at one address
    years = [
        sites.query(f"not (opened > {t} or closed <= {t})").assign(year=t) for t in (2000, 2001)
    ]
    rows = pd.concat(years).drop(columns=["opened", "closed"])
    expected = measure(sites=sites).table
    assert_frame_equal(measure(sites=rows, times=None).table, expected)
    assert_frame_equal(measure(sites=rows.drop(columns="site"), times=None).table, expected)


def test_labels_and_times_may_be_in_the_index():
    yearly = pd.concat([towns(t=2000), towns(t=2001)]).set_index(["community", "t"])
    assert_frame_equal(measure(yearly, times=None).table, measure().table)


def test_dates_serve_as_times():
    dated = shops(
        opened=["1990-01-01"] * 4 + ["2001-03-01"], closed=[None, "2001-06-30", *[None] * 3]
    )
    table = measure(sites=dated, times=["2000-06-30", "2001-06-30"]).table
    assert_allclose(table[MEASURES], measure().table[MEASURES])
    assert table["t"][1] == pd.Timestamp("2001-06-30")
    with pytest.raises(DataError, match="Give both as numbers, or as dates"):
        measure(sites=dated)


def test_order_names_units_and_offsets_change_nothing_but_the_seed_does():
    communities, sites = towns(population=[9000, 300, 5]), shops()
    first = measure(communities, sites, beta="estimate", bandwidth=None)
    assert_frame_equal(communities, towns(population=[9000, 300, 5]))
    assert_frame_equal(sites, shops())

    def move(shapes):
        return shapes.affine_transform([1000, 0, 0, 1000, 5e5, 4e6])

    second = measure(
        communities.assign(geometry=move(communities.geometry), community=[3, 1, 2])[::-1],
        sites.assign(x=1000 * sites["x"] + 5e5, y=1000 * sites["y"] + 4e6)[::-1],
        network=Network.from_lines(move(geopandas.GeoSeries.from_wkt(STREET["wkt"]))),
        beta="estimate",
        bandwidth=None,
    )
    assert second.beta == pytest.approx(first.beta)
    found = second.table.sort_values(["x", "t"])[MEASURES]
    assert_allclose(found, first.table[MEASURES] * [1000, 1000**first.beta], rtol=1e-7)
    assert (measure(seed=1).table["access"] != measure(seed=2).table["access"]).all()


def with_shape(shape):
    return towns(geometry=[*towns().geometry[:2], shape])


def test_each_community_is_placed_inside_its_own_outline():
    horseshoe = shapely.box(4, 0, 6, 2) - shapely.box(4.3, 0.6, 5.7, 2)
    assert not horseshoe.contains(horseshoe.centroid)
    places = measure(with_shape(horseshoe)).table[["x", "y"]].to_numpy()
    assert_allclose(places[[0, 2]], [(1, 1), (3, 1)])
    assert shapely.contains_xy(horseshoe, *places[4])


def one_way_east():
    lines = ["LINESTRING (0 1, 4 1)", "LINESTRING (4 1, 6 1)"]
    return Network.from_lines({"wkt": lines, "oneway": [False, True]})


@pytest.mark.parametrize(
    ("problem", "change", "message", "blank"),
    [
        (
            "empty community",
            lambda: {"communities": with_shape(shapely.Polygon()), "sites": shops()[:4]},
            "Communities 'east' have no location",
            [4, 5],
        ),
        (
            "no residents",
            lambda: {"communities": towns(population=[9, 0, 5])},
            "Communities 'mid' have no residents",
            [2, 3],
        ),
        (
            "incomplete site",
            lambda: {"sites": shops(y=[np.nan, 1, 1, 1, 1])},
            "Sites labelled 'a' lack coordinates",
            [],
        ),
        (
            "no provider",
            lambda: {"sites": shops(provider=[None, *"pppp"]), "provider": "provider"},
            "Sites labelled 'a' have no provider",
            [],
        ),
        (
            "site beyond snap limit",
            lambda: {"sites": shops(y=[1, 1, 9, 1, 1])},
            "Sites labelled 'c' are further from a street than max_snap=6",
            [],
        ),
        (
            "location beyond snap limit",
            lambda: {"communities": with_shape(shapely.box(4, 8, 6, 9)), "sites": shops()[:4]},
            "Communities 'east' have locations further from a street",
            [4, 5],
        ),
        (
            "too few sites",
            lambda: {"provider": "provider", "times": [1999, 2000]},
            "Fewer than k=2 sites are open at times 1999 for providers 'q'",
            [6, 8, 10],
        ),
        (
            "unreachable",
            lambda: {"network": one_way_east()},
            "Communities 'east' have locations that can reach fewer than k=2",
            [4, 5],
        ),
    ],
)
def test_problems_are_reported_by_name(problem, change, message, blank):
    with pytest.warns(ModelWarning, match=message) as caught:
        result = measure(**change())
    assert caught[0].filename == __file__
    assert set(result.problems["problem"]) == {problem}
    assert np.flatnonzero(result.table["access"].isna()).tolist() == blank
    assert message in " ".join(str(result.summary()).split())
    with pytest.raises(DataError, match=message):
        measure(missing="raise", **change())


def test_a_community_partly_beyond_the_limit_is_averaged_over_the_rest():
    with pytest.warns(ModelWarning, match="'west', 'mid', 'east' have locations further"):
        result = measure(max_snap=0.8)
    near = measure().locations.query("abs(y - 1) <= 0.8")
    expected = near.groupby(["community", "t"], sort=False)["travel_cost"].mean()
    assert_allclose(result.table["travel_cost"], expected)
    assert result.problems["locations"].sum() == 60 - len(near) / 2


def test_a_site_over_the_border_shortens_travel_but_leaves_the_rate():
    inside = measure(sites=shops()[:4], bandwidth=2)
    with pytest.warns(ModelWarning, match="Sites labelled 'e' lie outside every community"):
        result = measure(sites=shops(y=[0.5, 1.0, 1.8, 1.2, 2.5]), bandwidth=2, missing="raise")
    assert_allclose(result.locations["service_rate"], inside.locations["service_rate"])
    assert result.table["travel_cost"][5] < inside.table["travel_cost"][5]


def test_a_site_that_nobody_can_reach_is_named():
    with pytest.warns(ModelWarning, match="unconnected"):
        network = Network.from_lines({"wkt": [*STREET["wkt"], "LINESTRING (1 9, 2 9)"]})
    with pytest.warns(ModelWarning, match="Sites labelled 'c' cannot be reached"):
        measure(sites=shops(y=[1, 1, 9, 1, 1]), network=network, population=None)


def test_narrow_kernels_are_reported():
    with pytest.warns(ModelWarning, match="'east' have locations over 4 bandwidths"):
        measure(bandwidth=0.5)
    with pytest.warns(ModelWarning) as caught:
        table = measure(bandwidth=0.05).table
    assert any(
        "'east' have a location with a service rate of zero" in str(w.message) for w in caught
    )
    assert np.isnan(table["access"][4]) and np.isfinite(table["travel_cost"]).all()


def test_likely_mistakes_are_pointed_out():
    undated = shops().drop(columns=["site", "opened", "closed"])
    with pytest.warns(ModelWarning, match="open at all the times"):
        measure(sites=undated)
    with pytest.warns(ModelWarning, match="5 of the 10 sites repeat"):
        measure(sites=pd.concat([undated] * 2), times=None)
    with pytest.warns(ModelWarning, match="The estimate of beta is -"):
        measure(towns(population=[10, 300, 9000]), beta="estimate")
    with pytest.warns(ModelWarning, match="share one coordinate system"):
        measure(sites=shops(y=4e6), network=None, population=None)


BOW_TIE = shapely.Polygon([(4, 0), (6, 2), (6, 0), (4, 1)])
POINTS = geopandas.points_from_xy(shops()["x"], shops()["y"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"communities": with_shape(BOW_TIE)}, "'east' have invalid polygons .*Self-intersection"),
        ({"communities": with_shape(shapely.Point(5, 1))}, "'east' are not polygons"),
        ({"communities": towns().set_crs(4326)}, "communities, WGS 84, is geographic"),
        (
            {
                "communities": towns().set_crs(26910),
                "sites": geopandas.GeoDataFrame(shops(), geometry=POINTS, crs=26911),
            },
            "sites is .* 11N, but that of communities is .* 10N",
        ),
        ({"communities": towns(population=[1, np.nan, 1])}, "missing or negative .* 'mid'"),
        ({"communities": towns(community=list("aab"))}, "'a' have several rows"),
        ({"communities": towns(t=2000)}, "no row at times 2001"),
        ({"communities": with_shape(shapely.box(0, 0, 2, 2))}, "'east' repeat an earlier outline"),
        ({"communities": towns(access=1)}, "has columns 'access'"),
        (
            {"communities": pd.concat([towns(t=2000), with_shape(None).assign(t=2001)])},
            "'east' move or change outline",
        ),
        ({"population": "people"}, "no column 'people'"),
        ({"sites": shops(site=list("aacde"))}, "Sites 'a' have several rows"),
        ({"sites": shops(closed=1995)}, "'closed' comes before 'opened' in rows 3, 4"),
        ({"sites": shops(opened=2005, closed=2006)}, "No site with coordinates is open"),
        ({"sites": shops(y=15)}, "Every site is beyond the snap limit"),
        ({"sites": shops(y=3)}, "No site lies inside a community"),
        ({"sites": shops().rename(columns={"x": "lon", "y": "lat"})}, "geographic"),
        ({"times": None}, "say when to measure"),
    ],
)
def test_bad_tables_are_refused(change, message):
    with pytest.raises(DataError, match=message):
        measure(**change)


@pytest.mark.parametrize(
    "change",
    [
        {"k": 0},
        {"n_locations": 2.5},
        {"beta": np.nan},
        {"beta": "auto"},
        {"beta": "estimate", "population": None},
        {"bandwidth": -1},
        {"max_snap": -1},
    ],
)
def test_bad_options_are_refused(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))}="):
        measure(**change)


def test_results_save_pickle_and_hand_out_copies(tmp_path):
    with pytest.warns(ModelWarning, match="Fewer than"):
        result = measure(towns(kind=list("uur")), provider="provider", times=[1999, 2000])
    result.save(tmp_path / "access.stvcm")
    table = result.table
    table.loc[:, MEASURES] = -1.0
    for copy in (load(tmp_path / "access.stvcm"), pickle.loads(pickle.dumps(result))):
        assert copy.table["access"].min() > 0
        for part in ("table", "locations", "problems"):
            assert_frame_equal(getattr(copy, part), getattr(result, part))
        assert str(copy.summary()) == str(result.summary())
        assert copy.polygons["mid"].equals(towns().geometry[1])


def test_the_first_file_format_still_opens():
    saved = load(Path(__file__).parents[1] / "saved/access-v1.stvcm")
    # Each provider has one shop, at an end of the street, for 1,000 people; "q" opens late.
    west, east = saved.locations.groupby("community", sort=False)["x"].mean()
    cost = [west, west, east, east, np.nan, 4 - west, np.nan, 4 - east]
    assert_allclose(saved.table["travel_cost"], cost)
    assert_allclose(saved.table["access"], 1000 * saved.table["travel_cost"], rtol=1e-6)
    assert saved.problems[["t", "provider"]].to_numpy().tolist() == [[2000, "q"]]
    assert saved.polygons.area.to_dict() == {"west": 4, "east": 4}
    assert "Fewer than k=1" in str(saved.summary())


def test_maps_colour_each_community_by_its_value():
    result = measure(sites=shops(provider=["$p$", "$p$", "q", "q", "$p$"]), provider="provider")
    *maps, bar = result.plot().axes
    assert [ax.get_title() for ax in maps] == [
        f"Access to {name}, {t}" for name in (r"\$p\$", "q") for t in (2000, 2001)
    ]
    marked = [float(label.get_text().replace(",", "")) for label in bar.get_yticklabels()]
    assert len(marked) > 1
    assert_allclose(np.log(marked), bar.get_yticks())
    assert_allclose(np.exp(bar.get_ylim()), result.table["access"].agg(["min", "max"]))

    values = np.log(result.table.query("provider == 'q' and t == 2001")["access"].to_numpy())
    expected = plt.get_cmap("viridis")((values - values.min()) / np.ptp(values))
    for polygons in (None, towns()):
        figure, ax = plt.subplots()
        assert result.plot("access", times=2001, provider="q", polygons=polygons, ax=ax) is figure
        assert_allclose(ax.collections[0].get_facecolor(), expected)
    with pytest.raises(ValueError, match="The times are 2000, 2001"):
        result.plot(times=1990)
    plt.close("all")


HOMES = {"x": [0.1 + 0.2, 4, 8], "y": [0, 1, 0], "population": [10, 30, 20]}
AT_HOME = {"x": [0.3, 4, 7], "y": [0, 1, 2]}  # the first to rounding, the second exactly


def test_a_zero_access_is_listed_and_its_remedies_work():
    with pytest.warns(ModelWarning, match="Communities 0, 1 have an access of zero.*raise k"):
        result = accessibility(HOMES, AT_HOME, k=1, beta=1, missing="raise")
    assert result.problems[["problem", "community"]].to_numpy().tolist() == [
        ["zero access", 0],
        ["zero access", 1],
    ]
    outlines = {"geometry": shapely.buffer(shapely.points(HOMES["x"], HOMES["y"]), 2.5)}
    for homes, k in ((HOMES, 2), (HOMES | outlines, 1)):
        assert accessibility(homes, AT_HOME, k=k, beta=1).table["access"].min() > 1


def test_maps_give_a_zero_the_lowest_colour_and_count_the_missing():
    homes = {"x": [0, 4, 8, 9], "y": [0, 1, 0, 3], "population": [10, 30, 20, 0]}
    with pytest.warns(ModelWarning):
        result = accessibility(homes, AT_HOME, k=1, beta=1)
    ax = result.plot("access").axes[0]
    assert ax.get_title() == "Access\n(1 of 4 without a value)"
    colours = ax.collections[-1].get_array()
    assert len(colours) == 3 and colours[1] == colours.min() < colours.max()
    plt.close("all")


def test_without_the_extra_the_import_works_and_the_call_says_what_to_install():
    script = (
        "import sys; sys.modules.update(geopandas=None, shapely=None, numba=None)\n"
        "import stvcm; stvcm.Network.from_lines({'wkt': ['LINESTRING (0 0, 1 1)']})"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "[geo]" in run.stderr.splitlines()[-1]
