"""A label is the same however it is stored, and other libraries' tables lose nothing."""

import unicodedata

import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
from input_cases import panel, warned

import stvcm
from stvcm.design.linear import linear_data
from stvcm.inputs.adjacency import read_adjacency
from stvcm.inputs.labels import Levels
from stvcm.inputs.tables import as_frame

TOWNS = pd.Series(np.tile(["Évora", "Faro", ""], 100), index=panel().index)
STORED = {
    "bytes": TOWNS.str.encode("utf-8"),
    "latin-1": TOWNS.str.encode("latin-1"),
    "arrow bytes": TOWNS.str.encode("utf-8").astype(pd.ArrowDtype(pa.binary())),
    "decomposed": TOWNS.map(lambda text: unicodedata.normalize("NFD", text)),
    "padded category": (TOWNS + " ").astype("category"),
    "bytes category": TOWNS.str.encode("utf-8").astype("category"),
}


@pytest.mark.filterwarnings("ignore:Dropped 100 of 300")
@pytest.mark.parametrize("right", ["g", "I(g == 'Évora')", "I(g %in% c('Évora'))", "C(g, Sum)"])
def test_storage_changes_nothing(right):
    expected = linear_data(f"v ~ {right}", panel().assign(g=TOWNS))
    for labels in STORED.values():
        found = linear_data(f"v ~ {right}", panel().assign(g=labels))
        assert found.parametric.names == expected.parametric.names
        assert found.X.shape == (200, 2) and (found.X == expected.X).all()


@pytest.mark.parametrize("right", ["I(g == '1')", "I(id %in% c('1', '2'))"])
def test_numbers_are_not_compared_with_text(right):
    with pytest.raises(stvcm.FormulaError, match="holds numbers, but '1' is text"):
        stvcm.fit(f"v ~ {right}", panel().assign(g=lambda data: data["id"].astype("category")))


def test_near_twins_warn_and_different_labels_do_not():
    for twin in (
        "Sao Paulo.",
        "São Paulo",
        "Sao-Paulo",
        "<b>Sao Paulo</b>",
        "Sao Paulo\u200b",
        "\uff33ao Paulo",
    ):
        assert "differ only in" in warned(Levels.learn, ["Sao Paulo", twin], "g")[1][0]
    apart = ["A", "A+", "A-", "1.5", "15", "1-5", "<5", ">5", "5", "C", "C#", "か", "が"]
    assert not warned(Levels.learn, apart, "g")[1]


def test_numbers_with_a_value_label_are_no_factor():
    data = panel().assign(age=pd.Categorical(["Refused", *range(20, 49)] * 10))
    for right in ("age", "s(age)"):
        with pytest.raises(stvcm.DataError, match="labels for a few of them: 'Refused'"):
            stvcm.fit(f"v ~ {right}", data)
    assert len(stvcm.fit("v ~ C(age)", data).params) == 30


@pytest.mark.parametrize("table", [pl.DataFrame, pl.LazyFrame, pa.table])
def test_long_ids_stay_apart_beside_a_null(table):
    ids = [2**60, 2**60 + 1, None]
    assert Levels.learn(as_frame(table({"id": ids}))["id"], "id").labels == tuple(ids[:2])


def test_ids_that_pandas_has_rounded_are_reported():
    assert "may have merged" in warned(Levels.learn, [2.0**60, 5.0, None], "id")[1][0]


def test_only_the_columns_used_are_collected():
    data = panel()
    failing = pl.col("z").cast(pl.String).cast(pl.Date)
    lazy = pl.from_pandas(data).lazy().with_columns(unused=failing)
    fit = stvcm.fit("v ~ z", lazy, weights="w")
    assert fit.predict(lazy).tolist() == stvcm.fit("v ~ z", data, weights="w").predict().tolist()
    nested = pl.from_pandas(data).with_columns(box=pl.struct("lon", "lat"))
    assert as_frame(nested).shape == nested.shape
    with pytest.raises(stvcm.FormulaError, match="Did you mean 'year'"):
        stvcm.fit("v ~ yaer", nested)


def test_an_xarray_dataset_is_told_how():
    cube = xarray.Dataset.from_dataframe(panel().set_index(["id", "year"]))
    with pytest.raises(stvcm.DataError, match=r"\]\]\.to_dataframe\(\)\.reset_index\(\)"):
        stvcm.fit("v ~ z", cube)
    assert stvcm.fit("v ~ z + year", cube[["v", "z"]].to_dataframe().reset_index()).nobs == 300


def test_a_weight_of_zero_is_no_contact():
    neighbours = {"a": ["b", "c"], "b": ["a"], "c": ["a"]}
    weights = libpysal.weights.W(neighbours, {"a": [1, 0], "b": [1], "c": [0]})
    for form in (weights, libpysal.graph.Graph.from_W(weights)):
        assert read_adjacency(form, list("abc"), "area").edges.tolist() == [[0, 1]]
