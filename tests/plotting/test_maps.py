"""Maps, judged by the colour that appears at a place."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from stvcm import DataError, ModelWarning
from stvcm.plotting.maps import draw_areas, draw_map, draw_surface, polygon_points

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

WHITE, GREY = (1, 1, 1), (0.8, 0.8, 0.8)
CENTRES = [(i + 0.5, 0.5) for i in range(4)]


@pytest.fixture
def ax():
    figure, ax = plt.subplots(figsize=(4, 2))
    yield ax
    plt.close(figure)


@pytest.fixture
def squares():
    boxes = [shapely.box(i, 0, i + 1, 1) for i in range(4)]
    return geopandas.GeoDataFrame({"name": list("abcd"), "code": [3, 2, 1, 0]}, geometry=boxes)


def assert_colors(ax, places, expected):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    seen = [pixels[int(y), int(x)] for x, y in ax.transData.transform(places)]
    np.testing.assert_allclose(seen, [color[:3] for color in expected], atol=0.01)


def test_points_diverge_about_zero(ax):
    places = [(0, 0), (1, 1), (2, 0)]
    scale = draw_map(ax, *np.transpose(places), [-1, 4, 2], label="b", muted=[False, False, True])
    assert scale.get_clim() == (-4, 4)
    assert_colors(ax, places, [plt.cm.RdBu_r(3 / 8), plt.cm.RdBu_r(1.0), GREY])


@pytest.mark.parametrize("values", [[0, 0], [5, 5], [np.nan, np.nan]])
@pytest.mark.parametrize("diverging", [True, False])
def test_flat_values_still_get_a_scale(ax, values, diverging):
    low, high = draw_map(ax, [0, 1], [0, 1], values, label="b", diverging=diverging).get_clim()
    assert low < np.nan_to_num(values[0]) <= high


def test_a_polygon_takes_the_mean_of_its_points(ax, squares):
    x, values = [0.2, 0.8, 0.5, 1.5, 2.5, 9], [1, 3, np.nan, -4, 1, 100]
    muted = [True, False, False, False, True, False]
    with (
        pytest.warns(ModelWarning, match="1 of the 6 points"),
        pytest.warns(ModelWarning, match=r"1 of the 4 polygons hold no point .*\(index 3\)"),
    ):
        draw_map(ax, x, [0.5] * 6, values, label="b", muted=muted, polygons=squares)
    assert_colors(ax, CENTRES, [plt.cm.RdBu_r(0.75), plt.cm.RdBu_r(0.0), GREY, WHITE])


@pytest.mark.parametrize("sign", [1, -1])
def test_values_of_one_sign_spread_over_their_half_of_the_scale(ax, sign):
    values = sign * np.array([9.0, 9.5, 10.0])
    red, _, blue, _ = draw_map(ax, [0, 1, 2], [0, 1, 0], values, label="b").to_rgba(values).T
    assert (np.sign(red - blue) == sign).all()
    assert (np.diff(red + blue) < -0.4).all()  # clearly darker, away from zero


def test_hatching_keeps_the_colour(ax, squares):
    muted = [True, False, False, False]
    draw_areas(ax, list("abcd"), [-2, 2, 1, 0], squares, label="b", muted=muted, hatch=True)
    filled, hatched = ax.collections
    np.testing.assert_allclose(filled.get_facecolor()[0], plt.cm.RdBu_r(0.0))
    assert hatched.get_hatch()
    assert [path.get_extents().x1 for path in hatched.get_paths()] == [1]


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize("size", [(4, 2), (3.5, 6)])
def test_the_colour_bars_label_is_inside_the_figure(squares, layout, size):
    figure, ax = plt.subplots(figsize=size, layout=layout)
    scale = draw_areas(ax, list("abcd"), [-0.02, 0, 0.01, 0.02], squares, label="coefficient")
    figure.canvas.draw()
    assert scale.colorbar.ax.yaxis.label.get_window_extent().x1 <= figure.bbox.x1
    plt.close(figure)


def test_maps_can_share_their_axes():
    figure, axes = plt.subplots(1, 2, sharex=True, sharey=True)
    for ax in axes:
        draw_map(ax, [0, 4], [0, 1], [1, 2], label="b")
    figure.canvas.draw()
    (x0, y0), (x1, y1) = axes[0].transData.transform([(0, 0), (1, 1)])
    assert x1 - x0 == pytest.approx(y1 - y0)
    plt.close(figure)


def test_unusable_polygons_are_explained(ax, squares):
    with pytest.raises(DataError, match="to_crs"):
        draw_map(ax, [5e5], [4e6], [1], label="b", polygons=squares)
    with pytest.raises(DataError, match="holds 'Point'"):
        draw_map(ax, [0], [0], [1], label="b", polygons=squares.centroid)
    with pytest.raises(TypeError, match="read_file"):
        draw_map(ax, [0], [0], [1], label="b", polygons="counties.shp")


@pytest.mark.parametrize(
    ("labels", "index"), [(["c", "a", "b"], None), (["c", "a", "b"], "name"), ([1, 3, 2], None)]
)
def test_areas_are_matched_by_label_not_position(ax, squares, labels, index):
    polygons = squares.set_index(index).geometry if index else squares
    draw_areas(ax, labels, [10, 0, 5], polygons, label="risk", diverging=False)
    assert_colors(ax, CENTRES, [*plt.cm.viridis([0.0, 0.5, 1.0]), WHITE])


def test_areas_that_do_not_match_are_reported(ax, squares):
    with pytest.warns(ModelWarning, match="no polygon.*'z'"):
        draw_areas(ax, ["a", "z"], [1, 2], squares, label="risk")
    with pytest.raises(DataError, match="match neither"):
        draw_areas(ax, ["A", "B"], [1, 2], squares, label="risk")
    with pytest.raises(DataError, match="match neither"):  # only row numbers, and off by one
        draw_areas(ax, [1, 2, 3, 4], [1, 2, 3, 4], squares.geometry, label="risk")


def test_two_candidate_columns_need_a_name(ax, squares):
    squares["other"] = list("dcba")
    with pytest.raises(DataError, match="Choose one"):
        draw_areas(ax, list("ab"), [0, 1], squares, label="risk")
    draw_areas(ax, pd.Index(list("ab"), name="other"), [-1, 1], squares, label="risk")
    assert_colors(ax, CENTRES, [WHITE, WHITE, plt.cm.RdBu_r(1.0), plt.cm.RdBu_r(0.0)])


def test_a_surface_has_rows_along_y_and_blank_masked_cells(ax):
    values = np.ma.masked_equal([[-2, 1, 2], [9, 2, 2]], 9)
    draw_surface(ax, [0, 1, 2], [0, 1], values, label="b", contours=False)
    assert_colors(ax, [(0, 0), (1, 0), (0, 1)], [*plt.cm.RdBu_r([0.0, 0.75]), WHITE])


def test_a_rings_point_lies_on_the_ring():
    ring = shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2)
    points = polygon_points(geopandas.GeoSeries([None, ring], index=["a", "a"]))
    assert np.isnan(points[0]).all()
    assert ring.contains(shapely.Point(points[1]))
