"""The bundled sets have the structure that their documentation states."""

import pandas as pd
import pytest

from stvcm import datasets
from stvcm.inputs.adjacency import read_adjacency


def test_the_counties_are_a_balanced_panel_with_text_codes():
    data = datasets.load_us_counties()
    assert data.groupby("fips")["year"].nunique().value_counts().to_dict() == {17: 2187}
    assert (data["fips"].str.len() == 5).all()
    assert set(data.loc[data.isna().any(axis=1), "fips"]) == {"48301"}


def test_the_carolinas_are_a_connected_part_of_the_counties():
    data = datasets.load_carolinas()
    whole = datasets.load_us_counties().query("state in ['NC', 'SC']").reset_index(drop=True)
    pd.testing.assert_frame_equal(data.drop(columns="expected"), whole, check_dtype=False)
    assert data["expected"].sum() == pytest.approx(data["murders"].sum(), rel=1e-5)
    graph = read_adjacency(datasets.load_carolinas_adjacency(), data["fips"], "fips")
    assert (len(graph.labels), len(graph.edges), graph.components().max()) == (140, 379, 0)


def test_every_flight_day_has_its_hours_of_weather():
    joined = datasets.load_flights_daily().merge(datasets.load_flights_weather())
    assert len(joined) == 26 * 365 * 24
    assert (joined["date"].dt.year == 2013).all()


def test_the_other_sets():
    assert datasets.load_flights_monthly()[["carrier", "dest"]].nunique().tolist() == [15, 92]
    assert set(datasets.load_lucas_houses()["sale_date"].dt.year) == set(range(1993, 1999))
    assert datasets.load_baltimore()["ac"].mean() == pytest.approx(0.24, abs=0.005)
    streets = datasets.load_geodanet()
    assert set(streets["edges"][["from", "to"]].stack()) == set(streets["nodes"]["node"])


def test_each_county_has_an_outline_about_its_centroid():
    shapely = pytest.importorskip("shapely")
    outlines = datasets.load_outlines()
    shapes = pd.Series(shapely.from_wkt(list(outlines["wkt"])), outlines["fips"])
    assert len(shapes) == 3107 and shapely.is_valid(shapes).all()
    data = datasets.load_us_counties().drop_duplicates("fips")
    own, points = shapes[data["fips"]].to_numpy(), shapely.points(data[["x_km", "y_km"]])
    assert pd.Series(shapely.distance(shapely.centroid(own), points)).median() < 0.2
    assert (~shapely.intersects(own, points)).sum() == 49

    states = datasets.load_outlines("carolinas", "state")
    counties = datasets.load_outlines("carolinas")
    assert counties["state"].value_counts().to_dict() == {"NC": 100, "SC": 46}
    areas = [
        shapely.area(shapely.from_wkt(list(table["wkt"]))).sum() for table in (states, counties)
    ]
    assert areas[0] == pytest.approx(areas[1], rel=1e-3)
    with pytest.raises(ValueError, match="'us', 'carolinas'"):
        datasets.load_outlines("texas")
