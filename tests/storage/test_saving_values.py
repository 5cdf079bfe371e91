"""Values and tables come back from a file as they went in."""

import datetime as dt
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from stvcm.storage.files import load, save

# Across the night when New York's clocks go back, so that one hour comes twice.
HOURS = pd.date_range("2021-11-07 04:00", periods=3, freq="h", tz="UTC")
LOCAL = HOURS.tz_convert("America/New_York")
DAY = dt.date(2020, 2, 29)


@pytest.fixture
def again(tmp_path):
    def round_trip(value):
        save(value, tmp_path / "value.stvcm")
        return load(tmp_path / "value.stvcm")

    return round_trip


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 1, 1.0, -0.0, 0.1 + 0.2, 2**80, "Zürich", b"\0", 1j, Decimal("1.10")],
        [float("nan"), float("inf"), pd.NA, pd.NaT],
        [np.float32(0.1), np.float64("nan"), np.int8(-3), np.uint64(2**64 - 1), np.True_],
        [np.datetime64("2020-01"), np.datetime64("NaT", "s"), np.timedelta64(3, "D")],
        [DAY, dt.datetime(1500, 1, 2, 3), dt.time(4, 5), dt.timedelta(days=1.5)],
        [*LOCAL, pd.Timestamp("2020-01-01 00:00:00.000000001+05:30"), pd.Timedelta("1h")],
        [pd.Period("2020Q3", "Q-MAR"), pd.Interval(0, 1.5), slice(1, None), range(2, 9, 3)],
        {("x", "y"): (1, [2]), 3: {4}, None: frozenset(), DAY: {}, "ref": {"type": "class"}},
        MappingProxyType({"a": 1}),
    ],
)
def test_plain_values(again, value):
    assert repr(again(value)) == repr(value)


@pytest.mark.parametrize(
    "array",
    [
        np.asfortranarray(np.random.default_rng(0).normal(size=(3, 4))),
        np.arange(10, dtype=np.int16)[::3],
        np.empty((0, 2)),
        np.array(2.5),
        np.array(["a", "bc"]),
        np.array([["a", None], [1, 2.5]], dtype=object),
        np.broadcast_to(1.0, 3),
    ],
)
def test_arrays(again, array):
    loaded = again(array)
    np.testing.assert_array_equal(loaded, array, strict=True)
    assert np.isfortran(loaded) == np.isfortran(array)
    assert loaded.flags.writeable == array.flags.writeable


def test_sparse_and_masked_arrays(again):
    matrix, masked = again([sparse.csc_array([[0, 2.0], [3, 0]]), np.ma.masked_equal([1, 2], 2)])
    assert isinstance(matrix, sparse.csc_array)
    assert matrix.toarray().tolist() == [[0, 2], [3, 0]]
    assert masked.tolist() == [1, None]


COLUMNS = {
    "float": pd.Series([1.5, np.nan, 3], dtype="float32"),
    "text": pd.Series(["a", np.nan, "a"]),
    "object text": pd.Series(["a", None, ""], dtype=object),
    "object dates": pd.Series(list(HOURS), dtype=object),
    "mixed": pd.Series([1, "1", (1, 2)]),
    "string": pd.Series(["a", None, "b"], dtype="string[python]"),
    "Int64": pd.Series([2**60 + 1, None, 3], dtype="Int64"),
    "Float32": pd.Series([1.5, None, 3], dtype="Float32"),
    "boolean": pd.Series([True, None, False], dtype="boolean"),
    "category": pd.Series(["b", None, "a"], dtype=pd.CategoricalDtype(["z", "b", "a"], True)),
    "bins": pd.Series(pd.cut([1, 5, 9], 2)),
    "seconds": pd.Series(["2020-01-01", None, "1600-01-01"], dtype="datetime64[s]"),
    "utc": pd.Series(HOURS),
    "zoned": pd.Series(LOCAL).shift(-1),
    "durations": pd.Series(HOURS).diff(),
    "periods": pd.Series(["2020-01", None, "2021-05"], dtype="period[M]"),
    "dates": pd.Series([DAY, None, DAY]),
}


def assert_column_returns(again, column):
    frame = column.to_frame("values").set_axis(pd.Index(column, dtype=column.dtype, name="key"))
    pd.testing.assert_frame_equal(again(frame), frame, check_exact=True, check_index_type=True)
    pd.testing.assert_frame_equal(again(frame.head(0)), frame.head(0))
    pd.testing.assert_series_equal(again(column), column, check_exact=True)


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_and_indexes(again, name):
    assert_column_returns(again, COLUMNS[name])


def test_arrow_columns(again):
    pa = pytest.importorskip("pyarrow")
    cases = [2**60 + 1, 0.5, True, "a", DAY, LOCAL[2], dt.timedelta(1), Decimal("1.25")]
    arrays = [pa.array([value, None, value]) for value in cases]
    for array in [*arrays, arrays[3].dictionary_encode()]:
        assert_column_returns(again, pd.Series(pd.arrays.ArrowExtensionArray(array)))
    assert_column_returns(again, pd.Series(["a", None], dtype="string[pyarrow]"))


def test_equal_objects_of_different_types_stay_apart(again):
    loaded = again(pd.Series([1, 1.0, True], dtype=object))
    assert list(map(type, loaded)) == [int, float, bool]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["a", "a", "b"]),
        pd.RangeIndex(10, 4, -2, name="row"),
        pd.date_range("2020-01-01", periods=3, freq="MS"),
        pd.MultiIndex.from_arrays([["a", None, "a"], LOCAL], names=["place", None]),
    ],
)
def test_row_and_column_labels(again, labels):
    frame = pd.DataFrame(np.arange(9).reshape(3, 3), index=labels, columns=labels)
    for table in (frame, frame.iloc[:, :0]):
        pd.testing.assert_frame_equal(again(table), table, check_index_type=True)


def test_geometry(again):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    shapes = [shapely.Point(0.1, 1 / 3), None, shapely.box(0, 0, 1, 1)]
    frame = geopandas.GeoDataFrame({"a": [1, 2, 3], "shape": shapes}, geometry="shape", crs=4326)
    loaded, series = again([frame, frame.geometry])
    assert list(loaded.geometry) == list(series) == shapes
    assert loaded.crs == series.crs == frame.crs
    assert loaded.geometry.name == "shape"
