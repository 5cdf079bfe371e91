"""Coordinates and their projection, against pyproj."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from scipy.spatial.distance import pdist

from stvcm import DataError, ModelWarning
from stvcm.inputs.coordinates import EARTH_RADIUS_KM, Projection, coordinate_columns
from stvcm.inputs.tables import as_frame

POINTS = np.random.default_rng(0).uniform((-104, 33), (-96, 39), (40, 2))
NAMES = ("lon", "lat")


def planar(points, names=NAMES):
    return Projection.learn(points, names, True).apply(points)


@pytest.mark.parametrize("points", [POINTS, POINTS * (45, 1) % (360, 90) + (-180, 50)])
def test_the_projection_is_pyprojs(points):
    projection = Projection.learn(points, NAMES, True)
    lon, lat = projection.center
    peer = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, R=EARTH_RADIUS_KM)
    np.testing.assert_allclose(projection.apply(points).T, peer(*points.T), atol=1e-6)


def test_distances_are_near_those_on_the_ellipsoid():
    a, b = np.triu_indices(len(POINTS), 1)
    metres = pyproj.Geod(ellps="WGS84").inv(*POINTS[a].T, *POINTS[b].T)[2]
    np.testing.assert_allclose(pdist(planar(POINTS)), metres / 1000, rtol=0.005)


def test_order_repeats_and_the_date_line_change_nothing():
    expected = planar(POINTS)
    np.testing.assert_equal(planar(POINTS[::-1])[::-1], expected)
    np.testing.assert_equal(planar(np.vstack([POINTS, POINTS[:5]]))[:40], expected)
    np.testing.assert_equal(planar(POINTS[:, ::-1], ("lat", "lon")), expected)
    with pytest.warns(ModelWarning, match="'a' is taken as the latitude"):
        np.testing.assert_equal(planar(POINTS[:, ::-1], ("a", "b")), expected)
    across = np.column_stack([(POINTS[:, 0] + 100) % 360 - 180, POINTS[:, 1]])
    np.testing.assert_allclose(planar(across), expected, atol=1e-8)
    drawn = Projection.learn(across, NAMES, True).map_points(across)
    np.testing.assert_allclose(np.ptp(drawn, axis=0), np.ptp(POINTS, axis=0))


@pytest.mark.parametrize(
    "names", [NAMES, ("Longitude", "LATITUDE"), ("site_lng", "site_lat"), ("gpsLon", "gpsLat")]
)
def test_named_degrees_are_projected_with_a_warning(names):
    with pytest.warns(ModelWarning, match="lonlat=True"):
        assert Projection.learn(POINTS, names, None).active


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("points", "names", "lonlat"),
    [
        (POINTS, ("x", "y"), None),
        (POINTS, ("along", "lateral"), None),
        (POINTS * 1e5, NAMES, None),
        (POINTS, NAMES, False),
    ],
)
def test_planar_coordinates_are_left_alone(points, names, lonlat):
    np.testing.assert_equal(Projection.learn(points, names, lonlat).apply(points), points)


def test_impossible_degrees_are_shown():
    with pytest.raises(DataError, match="-999"):
        Projection.learn(np.vstack([POINTS, [-999, -999]]), NAMES, None)
    with pytest.raises(DataError, match="lonlat=False"):
        planar(POINTS * 1e5, ("x", "y"))
    with pytest.warns(ModelWarning, match="stray"):
        planar(np.vstack([POINTS, [0, 0]]))


@pytest.mark.parametrize(("crs", "implied"), [(4326, True), (5070, False), (None, None)])
def test_a_geometry_gives_points_or_centroids(crs, implied):
    shapes = [shapely.Point(1, 2), shapely.box(0, 0, 4, 2), None, shapely.Point()]
    frame = as_frame(geopandas.GeoDataFrame({"z ": range(4)}, geometry=shapes, crs=crs))
    table, lonlat = coordinate_columns(frame, None)
    assert lonlat is implied
    np.testing.assert_equal(table.to_numpy(), [[1, 2], [2, 1], [np.nan] * 2, [np.nan] * 2])


@pytest.mark.parametrize("coords", [None, "xy", ("x",), ("x", "x"), ("x", "north"), np.eye(2)])
def test_bad_coords_name_the_argument(coords):
    with pytest.raises(DataError, match="coords="):
        coordinate_columns(pd.DataFrame({"x": [1], "y": [2]}), coords)
