"""Columns as numbers and as labels."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from stvcm import DataError, ModelWarning
from stvcm.inputs.columns import check_varies, is_categorical, is_missing, numeric
from stvcm.inputs.labels import Levels

TEXT_DTYPES = [object, "string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string())]


@pytest.mark.parametrize(
    "values",
    [
        *(pd.Series([1, None, 0], dtype=d) for d in ("Int8", "Float32", "int64[pyarrow]", object)),
        *(pd.Series([True, None, False], dtype=d) for d in ("boolean", "bool[pyarrow]", object)),
        pd.Series([1, None, 0], dtype="category"),
        pd.Series([Decimal(1), pd.NA, Decimal(0)]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array([1, np.nan, 0]))),
    ],
)
def test_every_numeric_dtype_gives_the_same_floats(values):
    np.testing.assert_equal(numeric(values, "z"), [1, np.nan, 0])
    assert is_missing(values).tolist() == [False, True, False]
    assert is_categorical(values, "z") == (values.dtype == "category")


def test_the_array_is_not_a_view_of_the_input():
    values = pd.Series([1.0, 2.0])
    numeric(values, "z")[0] = 9
    assert values[0] == 1


@pytest.mark.parametrize("dtype", TEXT_DTYPES)
@pytest.mark.parametrize(
    ("texts", "shown"),
    [
        (["1,5", "2,25", "3"], "'1,5', '2,25'.*decimal=','"),
        (["1.234,5", "2,25"], "decimal=',', thousands='.'"),
        (["1,200", "950"], "thousands=',' if.*decimal=',' if"),
        (["0", "1", "N/A", "?", "-"], r"na_values=\['N/A', '\?', '-'\]"),
        (["$1,200", "(300)", "4%"], r"'\$1,200'.*currency"),
        (["37001", "37003"], "'37001', '37003'.*to_numeric"),
        ([f"{i} kg" for i in range(30)], "'0 kg'.*units"),
    ],
)
def test_numbers_as_text_are_shown_and_never_become_a_factor(texts, shown, dtype):
    values = pd.Series(texts, dtype=dtype)
    with pytest.raises(DataError, match=shown):
        numeric(values, "z")
    with pytest.raises(DataError, match=shown + r".*C\(z\)"):
        is_categorical(values, "z")


def test_one_bad_value_among_many_is_found():
    values = pd.Series([*map(str, range(10_001)), "see note"])
    with pytest.raises(DataError, match="text: 'see note'"):
        is_categorical(values, "z")


@pytest.mark.parametrize(
    "texts", [["9E", "AA"], ["1st", "2nd"], ["0-4", "5-9"], ["none", "some"], ["May", "June"]]
)
def test_labels_are_labels(texts):
    assert is_categorical(pd.Series(texts), "g")
    with pytest.raises(DataError, match="must hold numbers"):
        numeric(pd.Series(texts), "g")


def test_dates_are_not_labels():
    assert not is_categorical(pd.Series(["2020-01-01", "2020-01-02"]), "day")


def test_infinite_and_constant_columns_are_named():
    with pytest.raises(DataError, match=r"'z' is infinite in 1 of 2 rows \(index 'b'\)"):
        numeric(pd.Series([1, -np.inf], index=["a", "b"]), "z")
    with pytest.raises(DataError, match="'z' is constant"):
        check_varies(np.array([0.3, 0.1 + 0.2, np.nan]), "z", "a covariate")
    check_varies(np.array([1e-30, 2e-30]), "z", "a covariate")
    check_varies(np.array([1e12, 1e12 + 1]), "z", "a covariate")


@pytest.mark.parametrize("dtype", [*TEXT_DTYPES, "category"])
def test_codes_held_as_text_are_labels(dtype):
    values = pd.Series(["37001", "01001", None, " 37001", ""], dtype=dtype)
    levels = Levels.learn(values, "fips")
    assert sorted(levels.labels) == ["01001", "37001"]
    decoded = [levels.labels[c] if c >= 0 else c for c in levels.codes(values)]
    assert decoded == ["37001", "01001", -1, "37001", -1]


def test_levels_keep_category_order_and_ignore_row_order():
    sizes = pd.Series(pd.Categorical(["high", "low"], categories=["low", "mid", "high"]))
    assert Levels.learn(sizes, "g").labels == ("low", "high")
    for values in ([10, 2, 1], [2.0, 1.0, 10.0]):
        assert Levels.learn(pd.Series(values), "g").labels == (1, 2, 10)


def test_an_unseen_label_is_an_error_unless_allowed():
    levels = Levels.learn(pd.Series(["37001", "37003"]), "fips")
    assert levels.codes(["37003", "x", None], unseen="allow").tolist() == [1, -2, -1]
    with pytest.raises(DataError, match="not seen: 'x'"):
        levels.codes(["x"])
    with pytest.raises(DataError, match="37001 and '37001' differ only in type"):
        levels.codes([37001])
    with pytest.warns(ModelWarning, match="differ only in type"):
        levels.codes([37001], unseen="allow")


def test_one_label_in_two_spellings_is_pointed_out():
    with pytest.warns(ModelWarning, match="'Bath', 'bath'"):
        Levels.learn(pd.Series(["bath", "Bath"]), "g")
    with pytest.raises(DataError, match="as text and as a number"):
        Levels.learn(pd.Series([1001, "01001"]), "g")
