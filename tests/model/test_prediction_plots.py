"""`plot_prediction`, and `plot` of a field, judged by the values that they put on the axes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh

import stvcm
from stvcm.plotting.basemaps import Dots, Tiles

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")

SPACE = stvcm.Correlation(("x", "y"))
BOTH = stvcm.Correlation(("x", "y"), "year")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    """Three years of a grid with a hole, in the order of a mesh's cells."""
    rng = np.random.default_rng(0)
    t, y, x = np.indices((3, 6, 7)).reshape(3, -1)
    table = pd.DataFrame({"year": 2000 + t, "x": 2.0 * x, "y": 2.0 * y, "area": 7 * y + x})
    table = table[(x != 3) | (y != 2)].reset_index(drop=True)
    table["z"] = rng.normal(size=len(table))
    eta = np.sin(table["x"] / 3 + table["year"] / 2) + np.cos(table["y"] / 3) + 0.3 * table["z"]
    table["v"] = eta + rng.normal(0, 0.3, len(table))
    return table.assign(count=rng.poisson(np.exp(eta)))


@pytest.fixture(scope="module")
def fit(data):
    return stvcm.fit("v ~ z", data, correlation=BOTH)


@pytest.fixture(scope="module")
def hurdle(data):
    return stvcm.fit_hurdle("count ~ z", data, family="poisson", correlation=SPACE)


@pytest.fixture(scope="module")
def squares(data):
    places = data.drop_duplicates("area").set_index("area")
    ring = "POLYGON (({0} {1}, {2} {1}, {2} {3}, {0} {3}, {0} {1}))".format
    texts = [ring(x - 1, y - 1, x + 1, y + 1) for x, y in places[["x", "y"]].to_numpy()]
    return pd.DataFrame({"wkt": texts}, places.index)


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def meshes(figure):
    return [c for ax in panels(figure) for c in ax.collections if isinstance(c, QuadMesh)]


def drawn(figure):
    return np.concatenate([mesh.get_array().compressed() for mesh in meshes(figure)])


def titles(figure):
    return [ax.get_title() for ax in panels(figure)]


def kriged(fit, new):
    return fit.predict(new, which="linear") - fit.predict(new, which="linear", exclude="errors")


def test_a_grid_shows_the_means_by_time_on_one_scale(fit, data):
    figure, mean = fit.plot_prediction(data), fit.predict(data)
    assert titles(figure) == ["year = 2000", "year = 2001", "year = 2002"]
    np.testing.assert_allclose(drawn(figure), mean)
    for mesh in meshes(figure):
        np.testing.assert_allclose(mesh.get_clim(), [mean.min(), mean.max()])
        assert np.argwhere(mesh.get_array().mask).tolist() == [[2, 3]]
        np.testing.assert_allclose(mesh.get_coordinates()[[0, -1], [0, -1]], [[-1, -1], [13, 11]])
    assert sum(len(ax.child_axes) for ax in figure.axes) + len(figure.axes) == 4  # one bar


def test_a_row_without_a_time_is_left_out(fit, data):
    new = data.assign(year=data["year"].where(data.index != 9))
    np.testing.assert_allclose(drawn(fit.plot_prediction(new)), fit.predict(new).dropna())


def test_standard_errors(fit, data):
    figure = fit.plot_prediction(data, by="year", show="se")
    np.testing.assert_allclose(drawn(figure), fit.get_prediction(data)["se"])


def test_errors_need_no_covariates(fit, data):
    figure = fit.plot_prediction(data[["x", "y", "year"]], show="errors")
    np.testing.assert_allclose(drawn(figure), kriged(fit, data), atol=1e-9)
    assert sum(meshes(figure)[0].get_clim()) == 0


@pytest.mark.parametrize("name", ["fit", "hurdle"])
def test_exceedance_is_the_share_of_draws(name, data, request):
    model = request.getfixturevalue(name)
    figure = model.plot_prediction(data, by="year", exceeds=1)
    share = (model.draw(data, 4000) > 1).mean(axis=1)
    np.testing.assert_allclose(drawn(figure), share, atol=0.04)
    assert {mesh.get_clim() for mesh in meshes(figure)} == {(0, 1)}


def test_a_hurdle_shows_both_fields(hurdle, data):
    figure = hurdle.plot_prediction(data, show="errors")  # the years repeat one map
    assert titles(figure) == ["Presence", "Amount"]
    first = data[data["year"] == 2000]
    both = np.concatenate([kriged(part, first) for part in (hurdle.presence, hurdle.amount)])
    np.testing.assert_allclose(drawn(figure), both, atol=1e-9)


def test_skewed_means_get_a_log_scale_that_tiny_ones_do_not_stretch(data):
    fit = stvcm.fit("count ~ z + s(x, y, k=8)", data, family="poisson")
    new = data[data["year"] == 2000].assign(z=np.linspace(-200, 10, 41))
    (mesh,), mean = meshes(figure := fit.plot_prediction(new)), fit.predict(new)
    low, high = np.exp(mesh.get_clim())
    assert mean.min() < low / 10 and high / low < 2000
    np.testing.assert_allclose(np.exp(drawn(figure)), mean.clip(low))


def test_scattered_places_are_dots_and_missing_values_are_marked(fit, data):
    new = data[data["year"] == 2000].assign(x=np.random.default_rng(0).uniform(0, 12, 41))
    new.loc[0, "z"] = new.loc[1, "x"] = np.nan
    crosses, dots = fit.plot_prediction(new).axes[0].collections
    np.testing.assert_allclose(dots.get_array(), fit.predict(new).dropna())
    np.testing.assert_allclose(crosses.get_offsets(), new.loc[[0], ["x", "y"]])


def test_what_counts_as_a_grid():
    rng, cells = np.random.default_rng(0), np.indices((40, 30)).reshape(2, -1).T
    kept = cells[cells[:, 0] != 7]
    np.testing.assert_array_equal(Tiles.under(Dots((kept / 12 - 80).round(3))).cell, kept)
    for points in (rng.permutation(cells)[:100], rng.random((99, 2)), cells[:30], cells[:1]):
        assert Tiles.under(Dots(points)) is None


def test_areas(data, squares):
    pairs = [(a, b) for a in squares.index for b in (a + 1, a + 7) if b in squares.index]
    edges, errors = pd.DataFrame(pairs), stvcm.Correlation("area", "year")
    fit = stvcm.fit("v ~ z", data, correlation=errors, adjacency=edges)
    new = data[data["year"] == 2001]
    mean = fit.predict(new)
    colors = fit.plot_prediction(new[::-1], polygons=squares).axes[0].collections[0]
    expected = plt.get_cmap("viridis")(plt.Normalize()(mean))
    np.testing.assert_allclose(colors.get_facecolors(), expected, atol=0.01)
    assert len(panels(fit.plot(polygons=squares))) == 3
    for call in (fit.plot, lambda: fit.plot_prediction(new)):
        with pytest.raises(stvcm.DataError, match="polygons="):
            call()


@pytest.mark.parametrize("smooth", ["s(x, y, k=8)", "te(x, y, k=4)"])
def test_places_and_time_can_come_from_smooths(data, squares, smooth):
    fit = stvcm.fit(f"v ~ s(z, k=4) + s(year, k=3) + {smooth}", data)
    np.testing.assert_allclose(drawn(fit.plot_prediction(data)), fit.predict(data))
    assert len(panels(fit.plot_prediction(data, polygons=squares))) == 3


def test_places_can_come_from_a_geometry(data):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(data["x"], data["y"])
    table = geopandas.GeoDataFrame(data.drop(columns=["x", "y"]), geometry=points)
    fit = stvcm.fit("v ~ z", table, correlation=BOTH)
    np.testing.assert_allclose(drawn(fit.plot_prediction(table)), fit.predict(table))
    assert len(meshes(fit.plot())) == 3


def test_a_series_gets_curves():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=80)})
    table["v"] = np.sin(np.arange(80) / 5) + rng.normal(0, 0.3, 80)
    fit = stvcm.fit("v ~ 1", table, correlation=stvcm.Correlation(time="day"))
    (ax,), expected = fit.plot_prediction(table).axes, fit.get_prediction(table)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), expected["mean"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique(expected[["lower", "upper"]]))
    (ax,) = fit.plot().axes
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), kriged(fit, table), atol=1e-9)


def test_plot_draws_the_field_when_there_is_no_smooth(fit):
    figure = fit.plot()
    assert titles(figure) == ["year = 2000", "year = 2001", "year = 2002"]
    assert len({mesh.get_clim() for mesh in meshes(figure)}) == 1
    (mesh,) = meshes(fit.plot(at={"year": 2001}))
    values = mesh.get_array()
    nodes = pd.DataFrame(mesh.get_coordinates()[~values.mask], columns=["x", "y"])
    expected = kriged(fit, nodes.assign(year=2001, z=0))
    np.testing.assert_allclose(values.compressed(), expected, atol=1e-9)
    _, ax = plt.subplots()
    assert len(meshes(fit.plot(ax=ax))) == 1
    for options in ({"at": {"z": 1}}, {"at": {"year": []}}, {"which": "mean"}):
        with pytest.raises(stvcm.DataError, match=r"at=|which="):
            fit.plot(**options)


def test_each_group_has_its_own_field(data):
    table = data.assign(kind=data["year"].map({2000: "c", 2001: "a", 2002: "b"}))
    fit = stvcm.fit("v ~ z | kind", table, correlation=SPACE)
    assert titles(fit.plot()) == ["kind = a", "kind = b", "kind = c"]
    (mesh,) = meshes(fit.plot(group="b"))
    values = mesh.get_array()
    nodes = pd.DataFrame(mesh.get_coordinates()[~values.mask], columns=["x", "y"])
    expected = kriged(fit, nodes.assign(kind="b", z=0))
    np.testing.assert_allclose(values.compressed(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"show": "field"}, "show"),
        (None, {"exceeds": "high"}, "one number"),
        (None, {"exceeds": np.nan}, "one number"),
        (None, {"exceeds": 1, "show": "se"}, "about the mean"),
        (None, {"by": "yaer"}, "no column 'yaer'"),
        (None, {"by": "x"}, "several rows"),
        (None, {"by": ["year", "area"]}, "123 panels"),
        (lambda d: d.assign(year=2000), {}, "Name in by="),
        (lambda d: d.drop(columns="z"), {}, "no column 'z'"),
        (lambda d: d.assign(z=np.nan), {}, "No row of new"),
        (lambda d: None, {}, "table in memory"),
    ],
)
def test_bad_input(fit, data, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit.plot_prediction(change(data) if change else data, **options)
    assert not plt.get_fignums()


def test_models_with_nothing_to_map(data):
    fit = stvcm.fit("v ~ z", data)
    with pytest.raises(stvcm.DataError, match="no places"):
        fit.plot_prediction(data)
    with pytest.raises(stvcm.DataError, match="correlation="):
        fit.plot_prediction(data, show="errors")


def test_successes_out_of_trials_are_drawn_as_a_proportion(data):
    table = data[data["year"] == 2000].assign(well=20)
    fit = stvcm.fit("cbind(count, well) ~ s(x, y, k=8)", table, family="binomial")
    figure = fit.plot_prediction(table[["x", "y"]])
    assert figure.axes[0].child_axes[0].get_ylabel() == "proportion count"
