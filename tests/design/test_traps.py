"""Smooths that seldom mean what was intended warn, and each remedy ends the warning."""

import geopandas
import numpy as np
import pytest
from input_cases import panel, warned

import stvcm
from stvcm.errors import warn
from stvcm.inputs.coordinates import warn_of_jitter
from stvcm.linalg.blas import one_thread_pool

DATA = panel().assign(
    month=np.tile(range(1, 13), 25),
    hour=np.tile(range(25), 12),
    east=lambda data: 1e5 * data["w"],
)


@pytest.mark.parametrize(
    ("right", "words", "mended", "options"),
    [
        ("s(year, east)", "Write te(year, east)", "te(year, east, k=4)", {}),
        ("s(year, east)", "lonlat=False", "s(year, east)", {"lonlat": False}),
        ("te(lon, lat, k=4)", "not projected", "te(lon, lat, k=4)", {"lonlat": False}),
        (
            "te(year, lon, lat, k=3)",
            "d=c(1, 2)",
            "te(year, lon, lat, d=c(1, 2), k=5)",
            {"lonlat": True},
        ),
        (
            "s(month, bs='cc')",
            "'month': [0.5, 12.5]",
            "s(month, bs='cc')",
            {"knots": {"month": [0.5, 12.5]}},
        ),
        ("s(month, bs='cc')", "1 and 12 get the same", "s(hour, bs='cc')", {}),
    ],
)
def test_a_trap_and_its_remedy(right, words, mended, options):
    [message] = warned(stvcm.fit, f"v ~ {right}", DATA)[1]
    assert words in message
    assert not warned(stvcm.fit, f"v ~ {mended}", DATA, **options)[1]


def test_degrees_in_separate_margins_are_told_to_share_one():
    with pytest.raises(stvcm.DataError, match=r"share a margin: write s\(x, y\)"):
        stvcm.fit("v ~ te(x, y)", DATA, coords=("lon", "lat"), lonlat=True)


def test_jitter_warns_and_clusters_do_not():
    rng, names = np.random.default_rng(0), ["lon", "lat"]
    shaken = DATA.copy()
    shaken[names] += rng.integers(-2, 3, (300, 2)) * 1e-6
    [message] = warned(stvcm.fit, "v ~ s(lon, lat)", shaken, lonlat=True)[1]
    assert "only about 30 " in message
    villages = DATA[names].to_numpy() + rng.normal(0, 0.002, (300, 2))
    assert not warned(warn_of_jitter, villages, names)[1]


def test_a_geometry_says_when_it_hides_columns():
    points = geopandas.points_from_xy(DATA["lon"], DATA["lat"])
    same = geopandas.GeoDataFrame(DATA.assign(x=DATA["lon"], y=DATA["lat"]), geometry=points)
    other = same.assign(x=1000 * same["x"], y=1000 * same["y"])
    assert "differ from its geometry" in warned(stvcm.fit, "v ~ s(x, y)", other)[1][0]
    assert not warned(stvcm.fit, "v ~ s(x, y)", other, coords=("x", "y"))[1]
    assert not warned(stvcm.fit, "v ~ s(x, y)", same)[1]


def test_a_warning_points_past_a_decorator():
    with pytest.warns(stvcm.ModelWarning) as caught:
        one_thread_pool()(warn)("Take care.")
    assert caught[0].filename == __file__
