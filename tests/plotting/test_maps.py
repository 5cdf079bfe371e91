"""Maps, judged by the colour that appears at a place."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from stvcm import DataError, ModelWarning, datasets
from stvcm.plotting.basemaps import Areas, Dots, Surface
from stvcm.plotting.colors import color_scale
from stvcm.plotting.maps import Layer, draw_maps, map_panels
from stvcm.plotting.outlines import read_outlines

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")

WHITE, GREY, COLOR = (1, 1, 1), (0.8, 0.8, 0.8), plt.cm.RdYlBu_r
CENTRES = [(i + 0.5, 0.5) for i in range(4)]
THREE = Dots(np.array([(0, 0), (1, 1), (2, 0)]))


@pytest.fixture
def ax():
    yield plt.subplots(figsize=(4, 2))[1]
    plt.close("all")


@pytest.fixture
def squares():
    boxes = [shapely.box(i, 0, i + 1, 1) for i in range(4)]
    return geopandas.GeoDataFrame({"name": list("abcd"), "code": [3, 2, 1, 0]}, geometry=boxes)


def draw(ax, base, values, flags=None, **options):
    return draw_maps([ax], [Layer(base, values, unsure=flags)], "coefficient", **options)


def assert_colors(ax, places, expected, atol=0.01):
    """The darkest of a few pixels, so as to see between the white lines on grey."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    at = ax.transData.transform(places).astype(int)
    seen = [pixels[y, x - 2 : x + 3].min(axis=0) for x, y in at]
    np.testing.assert_allclose(seen, [color[:3] for color in expected], atol=atol)


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_points_diverge_about_zero_and_the_grey_do_not_set_the_scale(ax):
    scale = draw(ax, THREE, [-1, 4, 20], [False, False, True], unsure="band includes 0")
    assert scale.get_clim() == (-4, 4)
    assert_colors(ax, THREE.points, [COLOR(3 / 8), COLOR(1.0), GREY])
    assert key(ax) == ["band includes 0"]


def test_an_all_grey_map_has_no_bar(ax):
    assert draw(ax, THREE, [1, 2, 3], [True] * 3).colorbar is None


@pytest.mark.parametrize("values", [[0, 0], [5, 5], [-5, -5], [np.nan, np.nan]])
@pytest.mark.parametrize("diverging", [True, False])
def test_flat_values_still_get_a_scale(values, diverging):
    low, high = color_scale(np.array(values), diverging).get_clim()
    assert low < np.nan_to_num(values[0]) < high


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pattern_far_from_zero_shows_unless_it_is_noise(sign):
    values = sign * np.array([9.0, 9.5, 10.0])
    red, green, blue, _ = color_scale(values, True, noise=0.1).to_rgba(values).T
    assert (np.sign(red - blue) == sign).all()
    assert (np.diff(green) < -0.25).all()  # clearly darker, away from zero
    noisy = color_scale(values, True, noise=3)
    assert 0 in noisy.get_clim() and np.ptp(noisy.to_rgba(values), axis=0).max() < 0.15


def test_a_polygon_takes_the_mean_of_its_points(ax, squares):
    points = np.column_stack([[0.2, 0.8, 0.5, 1.5, 2.5, 9], [0.5] * 6])
    with (
        pytest.warns(ModelWarning, match="1 of the 6 points"),
        pytest.warns(ModelWarning, match=r"1 of the 4 polygons hold no point .*\(index 3\)"),
    ):
        base = Areas.holding(squares, points, ("x", "y"))
    draw(ax, base, [1, 3, np.nan, -4, 1, 100], [True, False, False, False, True, False])
    assert_colors(ax, CENTRES, [COLOR(0.75), COLOR(0.0), GREY, WHITE], atol=0.03)
    assert key(ax) == ["not significant", "no value"]
    with pytest.raises(DataError, match="to_crs"):
        Areas.holding(squares, points + 5e5, ("x", "y"))


def test_a_point_that_strays_into_a_neighbour_is_reported(squares):
    with pytest.warns(ModelWarning, match=r"hold no point .*\(index 3\)"):
        Areas.holding(squares, np.array([*CENTRES[:3], (2.9, 0.5)]), ("x", "y"))


@pytest.mark.parametrize("names", [["x_km", "y_km"], ["lon", "lat"]])
def test_every_bundled_county_finds_its_own_outline(names):
    data, outlines = datasets.load_us_counties().query("year == 1990"), datasets.load_outlines()
    base = Areas.holding(outlines, data[names].to_numpy(), names)
    assert len(base.place) == len(data)
    assert list(outlines["fips"][base.shape]) == list(data["fips"].iloc[base.place])


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("size", [(4, 2), (3.5, 6)])
def test_the_colour_bars_label_is_inside_the_figure(squares, layout, size):
    figure, ax = plt.subplots(figsize=size, layout=layout)
    scale = draw(ax, Areas.named(squares, list("abcd")), [-0.02, 0, 0.01, 0.02])
    figure.canvas.draw()
    assert scale.colorbar.ax.yaxis.label.get_window_extent().x1 <= figure.bbox.x1
    plt.close(figure)


@pytest.mark.parametrize("unit", [1e-7, 1, 1e8])
def test_the_bar_states_its_numbers_in_any_unit(ax, unit):
    bar = draw(ax, THREE, unit * np.array([-1, 2, 3])).colorbar
    factor = float(bar.ax.get_ylabel().partition("\N{MULTIPLICATION SIGN}")[2].strip(" )") or 1)
    marks = [t.get_text().replace("\N{MINUS SIGN}", "-") for t in bar.ax.get_yticklabels()]
    assert len(marks) >= 3
    np.testing.assert_allclose(np.array(marks, dtype=float) * factor, bar.get_ticks())


def test_like_maps_share_a_scale_a_bar_and_a_key():
    figure, axes = map_panels(THREE, 4)
    layers = [Layer(THREE, [-1, t, 0], f"t = {t}", [0, 0, 1]) for t in (1, 2, 3, 4)]
    draw_maps(axes, layers, "b")
    assert {ax.collections[-1].get_clim() for ax in axes} == {(-4, 4)}
    assert len(figure.axes) == 5
    assert [ax.get_legend() is not None for ax in axes] == [False, False, True, False]
    plt.close(figure)


def test_maps_can_share_their_axes():
    figure, axes = plt.subplots(1, 2, sharex=True, sharey=True)
    for ax in axes:
        draw(ax, THREE, [1, 2, 3])
    figure.canvas.draw()
    (x0, y0), (x1, y1) = axes[0].transData.transform([(0, 0), (1, 1)])
    assert x1 - x0 == pytest.approx(y1 - y0)
    plt.close(figure)


@pytest.mark.parametrize(
    ("labels", "index"), [(["c", "a", "b"], None), (["c", "a", "b"], "name"), ([1, 3, 2], None)]
)
def test_areas_are_matched_by_label_not_position(ax, squares, labels, index):
    polygons = squares.set_index(index).geometry if index else squares
    draw(ax, Areas.named(polygons, labels), [10, 0, 5], diverging=False)
    assert_colors(ax, CENTRES, [*plt.cm.viridis([0.0, 0.5, 1.0]), WHITE])


def test_areas_that_do_not_match_are_reported(squares):
    with pytest.warns(ModelWarning, match="no polygon.*'z'"):
        Areas.named(squares, ["a", "z"])
    with pytest.raises(DataError, match="match neither"):
        Areas.named(squares, ["A", "B"])
    with pytest.raises(DataError, match="match neither"):  # only row numbers, and off by one
        Areas.named(squares.geometry, [1, 2, 3, 4])


def test_two_candidate_columns_need_a_name(ax, squares):
    squares["other"] = list("dcba")
    with pytest.raises(DataError, match="Choose one"):
        Areas.named(squares, list("ab"))
    draw(ax, Areas.named(squares, pd.Index(list("ab"), name="other")), [-1, 1])
    assert_colors(ax, CENTRES, [WHITE, WHITE, COLOR(1.0), COLOR(0.0)])


def test_a_surface_fills_its_outline_but_not_its_lake(ax):
    land = shapely.Polygon([(0, 0), (8, 0), (8, 2), (0, 4)]) - shapely.box(3, 1, 5, 2)
    base = Surface.within(read_outlines(geopandas.GeoSeries([land])))
    x = base.points[:, 0]
    scale = draw(ax, base, x - 4, x < 1.5)
    places = [(6.5, 1), (2.5, 3), (0.7, 2), (4.5, 1.5), (7.5, 3.5)]
    assert_colors(ax, places, [*scale.to_rgba(np.array([2.5, -1.5])), GREY, WHITE, WHITE], 0.04)


def test_a_grid_has_rows_along_y(ax):
    xs, ys = np.linspace(0, 4, 9), np.linspace(0, 1, 41)
    scale = draw(ax, Surface.on_grid(xs, ys), np.outer(ys - 0.5, np.ones(9)), names=("a", "b"))
    assert_colors(ax, [(1, 0.15), (3, 0.75)], scale.to_rgba(np.array([-0.35, 0.25])), 0.04)


def test_missing_polygons_and_areas_in_pieces_are_drawn(ax, squares):
    pieces = geopandas.GeoSeries([*squares.geometry, None, shapely.Polygon()], list("abaccd"))
    draw(ax, Areas.named(pieces, list("abcd")), [-2, 2, 1, 0])
    assert_colors(ax, CENTRES, COLOR([0.0, 1.0, 0.0, 0.75]))
