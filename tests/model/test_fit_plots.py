"""The plots of a fit and of its bands, judged by what they put on the axes."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_hex

import stvcm

SIDE = 8


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    """A square without its north-east quarter. The coefficient of z changes sign at x = 3.5."""
    rng = np.random.default_rng(0)
    t, x, y = np.indices((6, SIDE, SIDE)).reshape(3, -1)
    table = pd.DataFrame({"t": 2000 + t, "x": x, "y": y, "area": x * SIDE + y})
    table = table[(x < 4) | (y < 4)].reset_index(drop=True)
    table["z"] = rng.normal(size=len(table))
    table["half"] = np.where(table["x"] < 4, "west", "east")
    noise = rng.normal(0, 0.3, len(table))
    table["v"] = 50 + np.sin(table["t"]) + table["z"] * (table["x"] - 3.5) + noise
    return table


@pytest.fixture(scope="module")
def fit(data):
    return stvcm.fit("v ~ z * (s(t, k=5) + s(x, y, k=8))", data)


@pytest.fixture(scope="module")
def grouped(data):
    lifted = data.assign(v=data["v"] + 5 * (data["half"] == "east"))
    return stvcm.fit("v ~ z + z:x + s(t, k=5) + s(x, y, k=6) | half", lifted)


@pytest.fixture(scope="module")
def squares(data):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    places = data.drop_duplicates("area")
    boxes = shapely.box(places["x"] - 0.5, places["y"] - 0.5, places["x"] + 0.5, places["y"] + 0.5)
    return geopandas.GeoDataFrame(places[["area", "x"]], geometry=np.asarray(boxes))


def mesh(ax):
    (found,) = (c for c in ax.collections if isinstance(c, QuadMesh))
    return found


def value_at(ax, x, y):
    """What the surface shows at a place: masked outside its outline."""
    if not ax.collections[-1].get_paths()[0].contains_point((x, y)):
        return np.ma.masked
    nodes = mesh(ax).get_coordinates()
    row, column = abs(nodes[:, 0, 1] - y).argmin(), abs(nodes[0, :, 0] - x).argmin()
    return mesh(ax).get_array()[row, column]


def shows_zero(ax):
    low, high = ax.get_ylim()
    return low < 0 < high and any(list(line.get_ydata()) == [0, 0] for line in ax.lines)


def test_curves_and_maps_show_the_coefficient(fit):
    figure = fit.plot()
    assert [ax.get_title() for ax in figure.axes] == ["Intercept", "Intercept", "z", "z"]
    curve, _, _, surface = figure.axes
    table = fit.band("Intercept", over="t").table
    np.testing.assert_allclose(curve.lines[0].get_xydata(), table[["t", "estimate"]])
    heights = curve.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (table["lower"].min(), table["upper"].max())
    assert not shows_zero(curve)  # which would flatten a curve near 50

    assert value_at(surface, 1, 6) == pytest.approx(-2.5, abs=0.2)
    assert value_at(surface, 6, 1) == pytest.approx(2.5, abs=0.2)
    assert value_at(surface, 6, 6) is np.ma.masked
    low, high = mesh(surface).get_clim()
    assert -low == high == pytest.approx(3.5, abs=0.3)

    figure.canvas.draw()
    drawn = figure.get_tightbbox().transformed(figure.dpi_scale_trans)
    assert figure.bbox.contains(*drawn.min) and figure.bbox.contains(*drawn.max)


def test_groups_share_a_scale_and_map_only_their_own_places(grouped):
    east, west, east_map, west_map = grouped.plot(group="all", deviation=True).axes
    assert east.get_title() == "Intercept, east minus global"
    assert east.get_ylim() == west.get_ylim()
    assert shows_zero(east) and shows_zero(west)
    assert mesh(east_map).get_clim() == mesh(west_map).get_clim()
    assert value_at(east_map, 6, 1) > 0 > value_at(west_map, 1, 6)
    assert value_at(east_map, 1, 6) is value_at(west_map, 6, 1) is np.ma.masked


def test_zero_is_marked_when_a_neighbouring_plot_brings_it_into_view(fit):
    _, axes = plt.subplots(1, 2, sharey=True)
    fit.band("Intercept", over="t").plot(axes[0])
    fit.band("z", over="t").plot(axes[1])
    assert all(map(shows_zero, axes))


def test_levels_do_not_repeat_the_map_they_share(data):
    fit = stvcm.fit("v ~ s(t, k=4, by=half) + s(x, y, k=6)", data)
    titles = [ax.get_title() for ax in fit.plot().axes]
    assert sorted(titles) == ["Intercept", "half[east]", "half[west]"]
    assert len(fit.plot(over="t").axes) == 2
    with pytest.raises(stvcm.DataError, match="no smooth variable 'year'"):
        fit.plot(over="year")


def test_every_plot_uses_the_callers_axes(fit):
    plots = [
        (1, lambda ax: fit.plot("z", "t", ax=ax)),
        (1, fit.shape_test("z", over="t").plot),
        (3, fit.band("z", over=("x", "y")).plot),
        (6, fit.band("z").plot),
        (1, fit.significant("z").plot),
        (4, fit.check().plot),
    ]
    for count, plot in plots:
        figure, axes = plt.subplots(1, count)
        assert plot(axes) is figure
        assert all(ax.has_data() for ax in np.ravel(axes))
    assert len(plt.get_fignums()) == len(plots)


def test_a_shape_test_draws_its_line(fit):
    test = fit.shape_test("z", over="t")
    (ax,) = test.plot().axes
    (line,) = (line for line in ax.lines if line.get_label() == "inside the band")
    assert ax.get_title() == "z: constant"
    np.testing.assert_allclose(line.get_ydata(), test.line["Intercept"])


def test_the_sign_map_agrees_with_its_legend(fit, squares):
    (ax,) = fit.significant("z", at={"t": 2003}).plot(polygons=squares).axes
    legend = {p.get_label(): to_hex(p.get_facecolor()) for p in ax.get_legend().get_patches()}
    expected = [legend["positive" if x > 3.5 else "negative"] for x in squares["x"]]
    assert [to_hex(color) for color in ax.collections[0].get_facecolor()] == expected
    assert ax.get_title() == "z, t = 2003"


def test_areas_are_intervals_or_a_choropleth(data, squares):
    data, squares = data[data["y"] == 0], squares[squares["area"] % SIDE == 0]
    edges = [(a, a + SIDE) for a in squares["area"][:-1]]
    fit = stvcm.fit("v ~ t + s(area, bs='mrf', by=z)", data, adjacency=edges)
    table = fit.band("z").table.sort_values("estimate")
    (ax,) = fit.plot().axes
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, table["area"]))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    (ax,) = fit.plot(polygons=squares[::-1]).axes
    red, _, blue, _ = ax.collections[0].get_facecolor().T
    assert red[0] > blue[0] and red[-1] < blue[-1]


@pytest.mark.parametrize("order", ["lon, lat", "lat, lon"])
def test_degrees_are_mapped_with_north_up(data, order):
    degrees = data.assign(lon=data["x"] + 10.0, lat=data["y"] / 2 + 58.25)
    (ax,) = stvcm.fit(f"v ~ t + s({order}, k=8, by=z)", degrees, lonlat=True).plot().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    assert ax.get_aspect() == pytest.approx(2, rel=0.03)
    assert value_at(ax, 16, 58.75) == pytest.approx(2.5, abs=0.4)


def test_dates_are_labelled_as_dates(data):
    dated = data.assign(day=pd.to_datetime(data["t"].astype(str)))
    for formula in ("v ~ s(day, k=4)", "v ~ s(day, x, k=8)"):
        figure = stvcm.fit(formula, dated).plot()
        figure.canvas.draw()
        years = [int(label.get_text()[:4]) for label in figure.axes[0].get_xticklabels()]
        assert years and all(1995 <= year <= 2010 for year in years)


def test_names_stay_text(data):
    name, time, group = "$a_b$ <5%", "_$t$", r"$\bad$"
    odd = data.rename(columns={"z": name, "t": time}).replace({"half": {"west": group}})
    fit = stvcm.fit(f"v ~ `{name}` * s(`{time}`, k=4) | half", odd)
    picture = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        fit.plot(name, group=group).savefig(picture, format="svg")
    assert f"$a_b$ &lt;5%, {group}</text>" in picture.getvalue()
    assert f"{time}</text>" in picture.getvalue()
