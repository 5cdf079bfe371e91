"""A far-out value is named in whatever role it stands, and a long tail is left alone."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from input_cases import panel, warned

import stvcm
from stvcm.design.linear import linear_data
from stvcm.inputs.coordinates import Projection
from stvcm.inputs.strays import find_strays
from stvcm.inputs.times import Axis


@pytest.mark.parametrize(
    ("right", "column", "value"),
    [
        ("z", "z", -999),
        ("z", "v", -9999),
        ("z * s(year, k=4)", "year", 2205),
        ("s(year, k=4)", "year", 0),
        ("s(z, by=w)", "w", 99),
        ("z + (0 + w | id)", "w", -999),
        ("z + offset(w)", "w", 1e6),
        ("log(z)", "z", 999),
        ("poly(z, 2)", "z", 4321),
        ("s(lon, lat, k=8)", "lat", 4.1),
    ],
)
def test_each_role_names_the_column_the_value_and_the_rows(right, column, value):
    data, options = panel(), {"lonlat": False}
    assert not warned(stvcm.fit, f"v ~ {right}", data, **options)[1]
    data.loc[[1005, 1077], column] = value
    fit, messages = warned(stvcm.fit, f"v ~ {right}", data, **options)
    [message] = [m for m in messages if "far from" in m]
    assert message.startswith(f"{column!r} is {value:.7g} at index 1005, 1077,")
    assert message in " ".join(str(fit.summary()).split())


def test_weights_dates_and_the_companions_designs_are_checked():
    data = panel()
    data.loc[1005, "w"] = 9999
    assert "'w' is 9999" in warned(stvcm.fit, "v ~ z", data, weights="w")[1][0]
    assert "'w' is 9999 at index 1005" in warned(linear_data, "v ~ w", data)[1][0]
    days = pd.Series([*pd.date_range("2013-01-01", periods=60).astype(str), "1900-01-01"])
    assert "is 1900-01-01 at index 60" in warned(Axis.learn, days, "day")[1][0]


@pytest.mark.parametrize("right", ["(1 | id)", "C(id)", "z | id", "I(id == 9999)"])
def test_a_label_may_be_any_number(right):
    data = panel().replace({"id": {29: 9999}})
    assert not warned(stvcm.fit, f"v ~ {right}", data)[1]


def test_a_dask_table_gets_the_same_warning():
    data = panel()
    data.loc[1005, "z"] = -999
    split = warned(stvcm.fit, "v ~ z", dd.from_pandas(data, npartitions=3))[1]
    assert len(split) == 1 and split == warned(stvcm.fit, "v ~ z", data)[1]


@pytest.mark.parametrize(
    ("clean", "strays"),
    [
        (np.arange(2000, 2010), [-999, 20205, 2205]),  # none hides another
        (np.geomspace(1, 3e5, 50), [-999] * 200),  # small beside incomes, and common
        ([0, 1], [99]),
        (np.arange(20, 60), [-9, -8]),
    ],
)
def test_strays_are_found_in_any_order(clean, strays):
    numbers = np.random.default_rng(0).permutation([*np.tile(clean, 10), *strays, np.nan])
    assert sorted(numbers[find_strays(numbers)]) == sorted(strays)


def test_long_tails_and_designs_are_not_strays():
    rng, shape = np.random.default_rng(0), (200, 300)
    samples = [rng.lognormal(0, 2, shape), rng.standard_t(2, shape), rng.poisson(0.2, shape)]
    # Simulation puts each rate under 1 in 1,000, so more than 3 of 600 has a chance under 0.4%.
    assert sum(find_strays(row.astype(float)).any() for row in np.vstack(samples)) <= 3
    for design in ([1900, *range(2000, 2010)], range(-9, 10), [-1, 0, 1], [0, 1000]):
        assert not find_strays(np.tile(design, 20).astype(float)).any()


def test_a_point_at_the_origin_is_found_but_not_one_over_the_date_line():
    rng, names = np.random.default_rng(0), ("lon", "lat")
    states = pd.DataFrame(rng.uniform((-124, 25), (-67, 49), (100, 2)))
    states.loc[7] = 0
    assert any("(0, 0) at index 7," in m for m in warned(Projection.learn, states, names, True)[1])
    islands = np.vstack([rng.uniform((177, -19), (180, -16), (100, 2)), [-179.9, -17]])
    grid = np.indices((8, 8)).reshape(2, -1).T
    for points in (islands, grid):
        assert not warned(Projection.learn, points, names, True)[1]
