"""Reading polygons, checked against shapely, and the outline drawn round places."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from stvcm import DataError, datasets
from stvcm.plotting.footprint import footprint
from stvcm.plotting.outlines import read_outlines

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

RING = shapely.box(0, 0, 6, 6) - shapely.box(1, 1, 5, 5)
SHAPES = [
    RING,
    shapely.MultiPolygon([RING, shapely.box(2, 2, 3, 3)]).reverse(),  # an island in a lake
    None,
    shapely.Polygon(),
    shapely.force_3d(shapely.Polygon([(6, 0), (8, 1e-7), (6, 4)]), 9),
    shapely.GeometryCollection(
        [shapely.box(6, 4, 8, 6), shapely.MultiLineString([[(0.1, 7.3), (7.7, 7.3), (7.7, 7.9)]])]
    ),
]


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e4, 4e6), (2.0**-10, -80)])
def test_points_are_located_as_shapely_locates_them(as_text, unit, origin):
    shapes = geopandas.GeoSeries(shapely.transform(SHAPES, lambda xy: xy * unit + origin))
    shapes[4] = shapely.force_3d(shapes[4], 9)
    on_borders = np.indices((8, 8)).reshape(2, -1).T[:, ::-1][8:]
    points = np.vstack([np.random.default_rng(0).uniform(-1, 9, (500, 2)), on_borders])
    points = points * unit + origin
    given = pd.DataFrame({"wkt": shapes.to_wkt(rounding_precision=-1)}) if as_text else shapes
    expected = shapes.sindex.query(shapely.points(points), predicate="intersects")
    assert set(zip(*read_outlines(given).locate(points), strict=True)) == set(
        map(tuple, expected.T)
    )


def test_unusable_polygons_are_explained():
    with pytest.raises(DataError, match="holds 'Point'"):
        read_outlines(geopandas.GeoSeries([RING]).centroid)
    with pytest.raises(DataError, match="holds nothing"):
        read_outlines(pd.DataFrame({"wkt": [None, "POLYGON EMPTY"]}))
    for text in ("POLYGON ((0 0, 1 x, 1 1, 0 0))", "POLYGON ((0 0, 1 0, 1 1", "POLYGON ((0 0))"):
        with pytest.raises(DataError, match="index 'a' is not well-known text"):
            read_outlines(pd.DataFrame({"wkt": [text]}, ["a"]))
    with pytest.raises(TypeError, match="read_file"):
        read_outlines("counties.shp")


def test_degrees_are_drawn_in_true_proportion():
    shapes = geopandas.GeoSeries([shapely.box(10, 59, 12, 61)], crs=4326)
    assert read_outlines(shapes).aspect == pytest.approx(2)


def test_the_bundled_outlines_are_drawn_without_geopandas():
    script = (
        "import sys; sys.modules.update(geopandas=None, shapely=None)\n"
        "import stvcm; from stvcm.datasets import *\n"
        "fit = stvcm.fit('income ~ s(lon, lat, k=8)', load_carolinas().query('year == 1990'))\n"
        "ax = fit.plot(polygons=load_outlines('carolinas')).axes[0]\n"
        "print((ax.collections[0].get_facecolor() < 1).any(axis=1).sum(), ax.get_aspect())"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.split() == ["140", "1.0"] and "polygon" not in run.stderr


@pytest.mark.parametrize(
    ("load", "names"),
    [
        (datasets.load_us_counties, ["x_km", "y_km"]),
        (datasets.load_carolinas, ["x_km", "y_km"]),
        (datasets.load_lucas_houses, ["x", "y"]),
        (datasets.load_baltimore, ["x", "y"]),
    ],
)
def test_real_places_get_one_piece_that_holds_them_all(load, names):
    points = load()[names].drop_duplicates().to_numpy(float)
    ((ring,),) = footprint(points).shapes
    assert shapely.contains_xy(shapely.Polygon(ring), *points.T).all()


def test_the_footprint_leaves_a_lake_open_whatever_the_units():
    points = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    points = points[np.hypot(*points.T) > 0.5]
    outline = footprint(points)
    assert outline.locate(np.array([[0, 0], [0.7, 0], [1.2, 0]]))[0].tolist() == [1]
    moved = footprint(points[::-1] * [1000, 10] + 5e5, aspect=100)
    np.testing.assert_allclose((moved.corners - 5e5) / [1000, 10], outline.corners, atol=1e-6)


@pytest.mark.parametrize("points", [[[3, 4]], [[0, 0], [1, 1]], [[0, 0], [1, 0], [2, 0], [9, 0]]])
def test_places_without_an_area_still_get_a_footprint(points):
    points = np.array(points, dtype=float)
    assert len(footprint(points).locate(points)[0]) == len(points)
