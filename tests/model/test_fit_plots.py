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

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")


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


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


def shows_zero(ax):
    low, high = ax.get_ylim()
    return low < 0 < high and any(list(line.get_ydata()) == [0, 0] for line in ax.lines)


def test_curves_and_maps_show_the_coefficient(fit):
    figure = fit.plot()
    curve, _, effect, surface = figure.axes
    assert (curve.get_title(), curve.get_ylabel()) == ("Fitted v at z = 0\naveraged over x, y", "v")
    assert surface.get_title() == "Effect of z on v\naveraged over t"
    assert effect.get_ylabel() == "change in v\nper unit of z"
    assert key(effect) == ["95% simultaneous band", "observed values"]
    assert key(surface) == ["95% simultaneous band includes 0"]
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
    box = figure.get_tightbbox().transformed(figure.dpi_scale_trans)
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def test_groups_share_a_scale_and_map_only_their_own_places(grouped):
    east, west, east_map, west_map = grouped.plot(group="all", deviation=True).axes
    assert east.get_title() == "east minus global"
    assert east.figure.get_suptitle() == "Fitted v, averaged over x, y"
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
    titles = sorted(ax.get_title().split("\n")[0] for ax in fit.plot().axes)
    assert titles[1:] == ["Fitted v for half[east]", "Fitted v for half[west]"] and len(titles) == 3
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
    assert ax.get_title().endswith("simplest shape: constant")
    np.testing.assert_allclose(drawn(ax, "that shape, inside the band")[1], test.line["Intercept"])


def test_the_sign_map_agrees_with_its_legend(fit, squares):
    (ax,) = fit.significant("z", at={"t": 2003}).plot(polygons=squares).axes
    legend = {p.get_label(): to_hex(p.get_facecolor()) for p in ax.get_legend().get_patches()}
    expected = [legend["positive" if x > 3.5 else "negative"] for x in squares["x"]]
    assert [to_hex(color) for color in ax.collections[0].get_facecolor()] == expected
    assert ax.get_title() == "Effect of z on v\nt = 2003"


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
    assert "Effect of $a_b$ &lt;5% on v</text>" in picture.getvalue()
    assert f"{group}</text>" in picture.getvalue()
    assert f"{time}</text>" in picture.getvalue()


@pytest.fixture(scope="module")
def moving(data):
    """The coefficient of z tilts more each year."""
    tilted = data.assign(v=data["v"] + data["z"] * (data["x"] - 3.5) * (data["t"] - 2000) / 5)
    return stvcm.fit("v ~ z * (s(t, k=5) + s(x, y, k=6) + ti(t, x, y))", tilted)


def test_an_interaction_is_mapped_at_several_times_on_one_scale(moving):
    maps = moving.plot("z").axes[2:]
    assert [ax.get_title() for ax in maps] == ["t = 2000", "t = 2002", "t = 2005"]
    assert len({mesh(ax).get_clim() for ax in maps}) == 1
    assert [value_at(ax, 6, 1) for ax in maps] == pytest.approx([2.5, 3.5, 5], abs=0.25)

    late, early = moving.plot("z", at={"t": [2004, 2001]}).axes
    assert [value_at(late, 6, 1), value_at(early, 6, 1)] == pytest.approx([4.5, 3], abs=0.25)
    (curve,) = moving.plot("z", at={"x": 6, "y": 1}).axes
    assert curve.lines[0].get_ydata()[[0, -1]] == pytest.approx([2.5, 5], abs=0.25)
    with pytest.raises(stvcm.DataError, match="nothing is left to draw"):
        moving.plot("s(t)", at={"t": 2001})


def test_axes_without_room_for_an_interaction_get_the_rest(moving):
    figure, axes = plt.subplots(1, 2)
    assert moving.plot("z", ax=axes) is figure and all(ax.has_data() for ax in axes)


def test_large_polygons_clip_a_surface(fit):
    def box(west, east):
        return f"POLYGON (({west} -1, {east} -1, {east} 8, {west} 8, {west} -1))"

    states = pd.DataFrame({"wkt": [box(-1, 3.5), box(3.5, 8), box(8, 12)]})
    (ax,) = fit.plot("z", ("x", "y"), polygons=states).axes
    clip = mesh(ax).get_clip_path().get_fully_transformed_path()
    inside = clip.contains_points(ax.transData.transform([(0, 7), (7, 7), (10, 3)]))
    assert list(inside) == [True, True, False] and "no value" in key(ax)
    (ax,) = fit.significant("z").plot(polygons=states).axes
    assert len(ax.collections[-1].get_offsets()) == 48  # a dot for each place


@pytest.fixture(scope="module")
def counts():
    """Level a has data only below u = 1, and level b only above."""
    rng = np.random.default_rng(1)
    u, w = rng.uniform(0, 2, (2, 600))
    table = pd.DataFrame(
        {"u": u, "w": w, "g": np.where(u < 1, "a", "b"), "z": rng.normal(size=600)}
    )
    table["site"] = rng.choice(list("pqrst"), 600)
    eta = 1 + np.sin(3 * u) + 0.3 * table["z"] + (u - 1) * (w - 1) + 0.5 * (table["site"] == "p")
    return table.assign(n=rng.poisson(np.exp(eta)))


def test_a_gam_draws_each_term_within_its_own_data(counts):
    formula = "n ~ g + s(u, by=g, k=5) + s(w, k=4) + ti(u, w, k=3) + s(site, bs='re')"
    fit = stvcm.gam(formula, counts, family="poisson")
    a, _, _, surface, site = axes = fit.plot(residuals=True).axes
    assert [ax.get_title() for ax in axes] == list(fit.terms())[1:]
    own, terms = counts[counts["g"] == "a"], fit.terms()
    assert list(a.lines[0].get_xdata()[[0, -1]]) == [own["u"].min(), own["u"].max()]
    np.testing.assert_array_equal(drawn(a, "observed values")[0], np.sort(own["u"]))
    partial = terms["s(u):g[a]"] + fit.resid / fit.fittedvalues
    np.testing.assert_allclose(drawn(a, "partial residuals")[1], partial[own.index], atol=1e-3)

    assert (surface.get_xlabel(), surface.get_ylabel()) == ("u", "w")
    there = fit.terms(counts.head(1).assign(u=1.8, w=0.3, g="b"))["ti(u,w)"].item()
    assert value_at(surface, 1.8, 0.3) == pytest.approx(there, abs=0.02)
    np.testing.assert_allclose(site.lines[0].get_ydata(), np.sort(fit.random_effects()["estimate"]))
    assert len(fit.plot("s(site, bs='re')").axes) == 1


def test_the_levels_of_a_factor_smooth_share_a_panel(counts):
    fit = stvcm.gam("n ~ s(u, g, bs='fs', k=4)", counts, family="poisson")
    (ax,) = fit.plot().axes
    assert key(ax)[:2] == ["g = a", "g = b"]
    for line, level in zip(ax.lines, "ab", strict=False):
        u, height = line.get_xydata().T
        assert ((u < 1) == (level == "a")).all()
        np.testing.assert_allclose(height, fit.terms({"u": u, "g": level}).iloc[:, 0], atol=1e-9)


def test_the_responses_scale_has_means_and_ratios(counts):
    fit = stvcm.fit("n ~ z * s(u, k=6)", counts, family="poisson")
    mean, ratio = fit.plot(which="mean").axes
    u, height = mean.lines[0].get_xydata().T
    np.testing.assert_allclose(height, fit.predict({"u": u, "z": 0}))
    np.testing.assert_allclose(ratio.lines[0].get_ydata(), fit.predict({"u": u, "z": 1}) / height)
    assert ratio.get_ylabel() == "ratio of mean n\nper unit of z"

    alone = stvcm.fit("n ~ s(u, k=6)", counts, family="poisson")
    (ax,) = alone.plot(which="mean", residuals=True).axes
    np.testing.assert_allclose(drawn(ax, "partial residuals")[1], counts["n"], atol=0.02)
    probit = stvcm.fit("I(n > 2) ~ s(u, k=6)", counts, family="binomial(link=probit)")
    with pytest.raises(stvcm.DataError, match="Under the probit link"):
        probit.plot("s(u)", which="mean")
