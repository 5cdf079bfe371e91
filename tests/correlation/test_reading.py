"""How correlation= reads places and times from a table, and what it says when in doubt."""

import re
import warnings
from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import pdist

import stvcm
from stvcm import Correlation, DataError
from stvcm.correlation.areas import positions
from stvcm.design.error_design import ErrorDesign

XY, XYT = Correlation(("x", "y")), Correlation(("x", "y"), "t")


def panel(times=range(2001, 2007), places=20, followed=True):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": pd.Index(times).repeat(places)})
    xy = rng.uniform(0, 40, (places if followed else len(data), 2))
    data[["x", "y"]] = np.resize(xy, (len(data), 2))
    data["z"] = rng.normal(size=len(data))
    return data.assign(v=np.sin(data["x"] / 8) + rng.normal(size=len(data)))


def monthly(**options):
    data = panel(range(30), 8, **options)
    return data.assign(year=2000 + data["t"] // 12, month=data["t"] % 12 + 1).drop(columns="t")


def read(formula, data, correlation="auto", call=stvcm.fit, **options):
    """The fit, how it reads its errors, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = call(formula, data, correlation=correlation, **options)
    return fit, fit._model.errors, "\n".join(str(w.message) for w in caught)


def names(errors):
    return [name for domain in errors.domains for name in domain.names]


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("call", [stvcm.fit, stvcm.gam])
@pytest.mark.parametrize(
    "right", ["te(x, y, k=3) + t", "te(x, t, y, k=3)", "s(x, k=4) + s(y, k=4) + ti(x, y, k=3) + t"]
)
def test_auto_reads_a_map_whose_coordinates_have_a_margin_each(call, right):
    _, errors, said = read(f"v ~ {right}", panel(), call=call)
    assert names(errors) == ["x", "y", "t"] and "auto" not in said


@pytest.mark.parametrize("smooth", ["te(lon, lat, k=3)", "s(lon, lat, k=6)"])
@pytest.mark.parametrize("errors", ["auto", Correlation(("lon", "lat"), "t")])
def test_degrees_give_km_where_the_smooth_keeps_them(smooth, errors):
    data = panel().rename(columns={"x": "lon", "y": "lat"})
    _, found, said = read(f"v ~ t + {smooth}", data, errors, stvcm.gam)
    assert found.spacing > 100 and "Pass lonlat=True" in said
    assert read(f"v ~ t + {smooth}", data, errors, stvcm.gam, lonlat=False)[1].spacing < 10


@pytest.mark.parametrize("followed", [True, False])
@pytest.mark.parametrize("right", ["year + s(month, k=5)", "C(month) + (1 | year)"])
def test_auto_joins_the_year_and_the_month(right, followed, tmp_path):
    data = monthly(followed=followed).astype({"month": "int8", "year": "int16"})
    fit, errors, said = read(f"v ~ s(x, y, k=5) + {right}", data)
    assert_array_equal(errors.locate(data)[1], np.arange(30).repeat(8))
    assert "auto" not in said
    fit.save(tmp_path / "fit.stvcm")
    assert_allclose(stvcm.load(tmp_path / "fit.stvcm").predict(data[:5]), fit.predict(data[:5]))


@pytest.mark.parametrize(
    ("right", "change", "doubt", "time"),
    [
        ("s(month, k=5)", lambda d: d.drop(columns="year"), "part of a cycle", "when"),
        ("s(month, k=5)", lambda d: d, "'year' tells the rows apart", "when"),
        ("year + s(week, k=5)", lambda d: d.eval("week = 4 * month"), "whole of time", "when"),
        (
            "year",
            lambda d: d.assign(date=pd.to_datetime(d.assign(day=1)[["year", "month", "day"]])),
            "'date' tells",
            "date",
        ),
        ("z", lambda d: d.eval("t = 12 * year + month"), "found no time", "t"),
    ],
)
def test_auto_warns_of_a_part_of_time(right, change, doubt, time):
    said = read(f"v ~ s(x, y, k=5) + {right}", change(monthly()))[2]
    assert doubt in said and f"stvcm.Correlation(space=('x', 'y'), time={time!r})" in said


@pytest.mark.parametrize(
    ("right", "doubt", "keyword"),
    [
        ("s(a, b, k=5) + t", "'a' and 'b' as the map", Correlation(("a", "b"), "t")),
        ("te(a, b, t, k=3)", "'a' and 'b' as the map", Correlation(("a", "b"), "t")),
        ("s(x, y, k=5) + s(k, k=4)", "'k' as the time", Correlation(("x", "y"), "k")),
        ("s(x, y, k=5) + t + wave", "'wave' would do too", XYT),
        ("s(x, y, k=5) + s(X, Y, k=5) + t", "'X' and 'Y' would do too", XYT),
        ("s(t, k=4)", "found no places", XYT),
    ],
)
def test_auto_says_what_it_guessed_and_what_to_write(right, doubt, keyword):
    data = panel().eval("a = x\nb = y\nk = t\nwave = (3 * t) % 7\nX = x ** 2\nY = y ** 2")
    fit, _, said = read(f"v ~ {right}", data)
    written = eval(re.search(r"correlation=(stvcm.Correlation\(.*\)), or", said)[1])
    assert doubt in said and doubt in words(fit) and written == keyword
    assert "auto" not in read(f"v ~ {right}", data, written)[2]


@pytest.mark.parametrize(
    "pair", ["x_km y_km", "X Y", "easting northing", "Latitude Longitude", "utmE utmN", "row col"]
)
def test_auto_is_silent_on_coordinates_beside_other_pairs(pair):
    a, b = pair.split()
    data = panel().eval("w = z ** 2 + x / 40").rename(columns={"x": a, "y": b, "t": "year"})
    _, errors, said = read(f"v ~ s(z, w, k=5) + s({a}, {b}, k=5) + year", data)
    assert names(errors) == [a, b, "year"] and "auto" not in said


def test_auto_is_silent_on_declared_coordinates_and_on_a_series():
    data = panel().rename(columns={"x": "a", "y": "b"})
    located = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data["a"], data["b"]))
    assert not read("v ~ s(a, b, k=5) + t", data, coords=("a", "b"))[2]
    assert not read("v ~ te(x, y, k=3) + t", data, coords=("a", "b"))[2]
    assert not read("v ~ z + t", located)[2]
    series = panel(range(60), 1, followed=False).rename(columns={"x": "a"})
    assert not read("v ~ z + s(t, k=4)", series)[2]
    assert names(read("v ~ te(z, a, k=3) + t", series)[1]) == ["t"]


@pytest.mark.parametrize(
    ("family", "copies"), [("gaussian", 1), ("gaussian", 120), ("poisson", 120)]
)
def test_copied_rows_are_counted(family, copies):
    data = panel()
    if family == "poisson":
        data["v"] = np.random.default_rng(0).poisson(np.exp(2 + data["v"] / 2))
    table = pd.concat([data, data[:copies]], ignore_index=True)
    fit, _, said = read("v ~ z", table, XYT, family=family)
    assert f"{copies} of {len(table)} rows repeat" in said and "at index 120" in said
    assert "drop_duplicates" in words(fit)


@pytest.mark.parametrize("rows", [2, 15])
@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("binomial", lambda rng, m: rng.random(len(m)) < 0.5 + 0.45 * m),
        ("poisson", lambda rng, m: rng.poisson(np.exp(1 + 2 * m))),
        ("Tweedie(p=1.5)", lambda rng, m: rng.gamma(rng.poisson(np.exp(2 * m)))),
        ("gaussian", lambda rng, m: rng.normal(3 * m).round()),
        ("gaussian", lambda rng, m: rng.normal(10 * m, 0.1).round(1)),
        ("gaussian", lambda rng, m: np.log(rng.normal(30 + 20 * m, 1).round())),
        ("gaussian", lambda rng, m: rng.normal(m).clip(max=0.8)),
    ],
)
def test_natural_ties_are_no_copies(family, draw, rows):
    data = panel(range(rows), 30)
    data["v"] = 1.0 * draw(np.random.default_rng(0), np.sin(data["x"] / 8))
    assert "repeat" not in read("v ~ 1", data, XY, family=family)[2]


def test_places_that_round_to_units_of_their_own_have_no_copies():
    data = panel(range(15), 30)
    data["v"] = (2 * data["v"]).round() * (1 + data["x"] / 40)
    assert "repeat" not in read("v ~ 1", data, XY)[2]


def lattice(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.kronsum(path, path)


def star(leaves):
    return (
        sparse.csr_array(
            np.add.outer(*[np.arange(leaves + 1) == 0] * 2) & ~np.eye(leaves + 1, dtype=bool)
        )
        * 1.0
    )


MAPS = {
    "landmarks": lattice(22),
    "pieces": sparse.block_diag([lattice(4), lattice(4), star(5), sparse.csr_array((3, 3))]),
}


@pytest.mark.parametrize("contacts", MAPS.values(), ids=MAPS)
@pytest.mark.parametrize("binary", [False, True])
def test_renaming_areas_changes_nothing(contacts, binary):
    rng, count, found = np.random.default_rng(0), contacts.shape[0], []
    data = pd.DataFrame(rng.normal(size=(count, 2)), columns=["v", "z"])
    data["v"] = 1.0 * (data["v"] > 0) if binary else data["v"]
    for label in (np.arange(count), rng.permutation(count)):
        pairs = label[np.column_stack((contacts + sparse.eye_array(count)).nonzero())]
        table = data.assign(area=label)
        fit, errors, _ = read("v ~ z", table, Correlation("area"), adjacency=pairs.tolist())
        found.append((errors.locate(table)[0], errors.extent, fit.llf, *fit.params))
    for first, second in zip(*found, strict=True):
        assert_array_equal(first, second)


def test_pieces_lie_far_apart_and_the_extent_is_that_of_one():
    contacts = sparse.csr_array(sparse.block_diag([lattice(6), lattice(3)]))
    points = positions(contacts)
    assert np.ptp(points[:36, -1]) == 0 and abs(points[0, -1] - points[-1, -1]) == 1e5
    data = panel([0], 45).assign(area=range(45))
    pairs = np.column_stack(contacts.nonzero()).tolist()
    errors = read("v ~ z", data, Correlation("area"), adjacency=pairs)[1]
    assert errors.extent == pytest.approx(np.linalg.norm(np.ptp(points[:36], axis=0)), rel=0.2)
    older = errors.areas[:, :6] + 20 * (np.arange(45) >= 36)[:, None]
    assert replace(errors, areas=older).extent == pytest.approx(errors.extent)


def test_places_all_over_the_globe_are_a_chord_apart():
    data = panel([0], 80).eval("lon = 9 * x - 180\nlat = 4 * y - 80")
    fit, errors, said = read("v ~ z", data, Correlation(("lon", "lat")), lonlat=True)
    lon, lat = np.radians(data[["lon", "lat"]].to_numpy().T)
    globe = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    points = errors.locate(data)[0]
    assert_allclose(pdist(points) * errors.spacing, 6371.0088 * pdist(globe), atol=0.01)
    assert errors.extent == pytest.approx(np.linalg.norm(np.ptp(points, axis=0)))
    assert not said and "projected" not in words(fit) and "chords" in words(fit)
    assert (
        ErrorDesign.learn(errors.space, None, data, False, flat=True).locate(data)[0].shape[1] == 2
    )


@pytest.mark.parametrize(("along", "lonlat"), [("x", False), ("x", True), ("y", True)])
def test_a_transect_may_have_a_constant_coordinate(along, lonlat):
    data = panel([0], 60)
    km = data["x"]
    turned = stvcm.fit("v ~ z", data.assign(x=0.6 * km, y=0.8 * km), correlation=XY)
    straight = data.assign(x=0.0, y=0.0).assign(**{along: km / (111.195 if lonlat else 1)})
    fit, _, said = read("v ~ z", straight, XY, lonlat=lonlat)
    assert fit.llf == pytest.approx(turned.llf, abs=1e-3) and not said
    with pytest.raises(DataError, match="only 1 place,"):
        stvcm.fit("v ~ z", data.assign(x=1.0, y=2.0), correlation=XY)


MONTH = 365.2425 / 12
CALENDARS = {
    "years": (np.arange(2003, 2043), 1),
    "tenths": (0.1 * np.arange(40) - 7.03, 0.1),
    "decimal years": ((2000 + np.arange(40) / 12).round(3), 1 / 12),
    "days": (pd.date_range("2020-02-20", periods=40), 1),
    "summer time": (pd.date_range("2021-03-01", periods=40, tz="Europe/Paris"), 1),
    "30 days": (pd.date_range("2021-06-15", periods=40, freq="30D"), 30),
    "months": (pd.date_range("2019-01-01", periods=40, freq="MS"), MONTH),
    "month ends": (pd.date_range("2019-01-01", periods=40, freq="ME"), MONTH),
    "working days": (pd.date_range("2019-01-01", periods=40, freq="BMS"), MONTH),
    "new years": (pd.date_range("2001-01-01", periods=40, freq="YS"), 12 * MONTH),
    "periods": (pd.period_range("2001Q1", periods=40, freq="Q"), 1),
}


@pytest.mark.parametrize("followed", [True, False])
@pytest.mark.parametrize(("times", "step"), CALENDARS.values(), ids=CALENDARS)
def test_fitted_and_later_times_are_whole_steps(times, step, followed):
    errors = read("v ~ z", panel(times[[0, 1, 2, 4, 6, 7, 10, 14]], 6, followed), XYT)[1]
    assert errors.step == pytest.approx(step, rel=1e-3)
    assert_array_equal(errors.locate(panel(times, 1))[1], np.arange(40))


@pytest.mark.parametrize(
    ("times", "new", "steps"),
    [
        (range(1996, 2000), 1999.05, 3.05),
        (pd.date_range("2001", periods=3, freq="YS"), pd.Timestamp("2003-02-01"), 2.0836),
    ],
)
def test_a_time_between_steps_stays_there(times, new, steps):
    errors = read("v ~ z", panel(times), XYT)[1]
    assert errors.locate(panel([new], 1))[1] == pytest.approx(steps, abs=1e-4)


@pytest.mark.parametrize("times", [[0, 13, 30, 59, 70, 101, 120], [0, 2, 5, 7, 10, 370, 373]])
def test_the_unit_and_origin_of_time_do_not_matter(times):
    tables = [
        panel(np.array(times) * a + b, 6, False) for a, b in [(1, 0), (1 / 7, 0.3), (60, 1e9)]
    ]
    located = [read("v ~ z", data, XYT)[1].locate(data)[1] for data in tables]
    assert_allclose(located[1:], [located[0]] * 2, atol=2e-6)


def test_a_step_of_ones_own():
    data = panel(pd.date_range("2019-01-01", periods=6, freq="QS"), 6)
    errors = read("v ~ z", data, XYT)[1]
    assert_array_equal(errors.with_step(30).locate(data)[1][::6], 3 * np.arange(6))
    assert_array_equal(errors.with_step(1).locate(data)[1], (data["t"] - data["t"][0]).dt.days)
    assert len(np.unique(errors.with_step(36500).locate(data)[1])) == 6
