"""The companions read their tables as `stvcm.fit` does."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm import ModelWarning, datasets

BAYES = {"area": "county", "time": "year", "expected": "expected", "draws": 20, "tune": 0}


def booby_trapped(frame):
    """A lazy table with a column that fails if it is ever computed."""
    table = pl.DataFrame({name: frame[name].tolist() for name in frame}).lazy()
    table = table.with_columns(unused=pl.first().cast(pl.String) + "?")
    table = table.with_columns(pl.col("unused").cast(pl.Int64))
    with pytest.raises(pl.exceptions.InvalidOperationError):
        table.collect()
    return table


def test_a_local_fit_leaves_unused_columns_alone():
    cells = datasets.simulate_land_use()
    fits = [
        stvcm.fit_local("changed ~ distance", table, coords=("x", "y"), gamma="nonnegative")
        for table in (cells, booby_trapped(cells))
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_a_mixed_frequency_fit_leaves_unused_columns_alone():
    tables = datasets.simulate_mixed_frequency()
    fits = [
        stvcm.fit_mixed_frequency("y ~ s(x) + z", *pair, unit="unit", time="t")
        for pair in (tables, map(booby_trapped, tables))
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_a_bayesian_fit_names_a_stray_exposure_and_leaves_unused_columns_alone():
    data, edges = datasets.simulate_counts(seed=1)
    data["expected"] += data.index % 10 / 10
    data.loc[7, "expected"] = 9_999_999
    with pytest.warns(ModelWarning) as given:
        stvcm.fit_bayes("cases ~ x2", booby_trapped(data), adjacency=edges, **BAYES)
    assert any("'expected' is 9" in str(w.message) and "index 7" in str(w.message) for w in given)


def test_a_local_fit_names_the_row_of_a_stray_place():
    houses = datasets.load_baltimore().rename(index="house {}".format)
    houses.loc["house 7", ["x", "y"]] = 0
    with pytest.warns(ModelWarning) as given:
        stvcm.fit_local("price ~ age", houses, coords=("x", "y"), family="gaussian")
    assert any("house 7" in str(w.message) and "far from" in str(w.message) for w in given)
