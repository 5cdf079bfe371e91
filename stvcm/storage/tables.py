"""Tables, indexes and columns taken apart into plain values and arrays, and put together again.

`split_table` gives a kind and a dict of parts; `TABLE_BUILDERS[kind](**parts)` undoes it. Parts
may be tables in their turn. The builders' argument names are part of the file format.
"""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stvcm.runtime import require
from stvcm.storage.scalars import read_zone, write_zone

Split = tuple[str, dict[str, Any]]

_MASKED = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def split_table(value: Any) -> Split | None:
    """The kind and parts of a pandas object, or None if the value is not one."""
    geopandas = sys.modules.get("geopandas")
    geo = geopandas and isinstance(value, geopandas.GeoDataFrame | geopandas.GeoSeries)
    if isinstance(value, pd.DataFrame):
        return "frame", {
            "index": value.index,
            "columns": value.columns,
            "values": [_values(column) for _, column in value.items()],
            "geometry": value.active_geometry_name if geo else None,
        }
    if isinstance(value, pd.Series):
        parts = {"index": value.index, "values": _values(value), "name": value.name}
        return "geoseries" if geo else "series", parts
    if isinstance(value, pd.RangeIndex):
        steps = range(value.start, value.stop, value.step)
        return "range_index", {"steps": steps, "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "multi_index", {
            "levels": list(value.levels),
            "codes": list(value.codes),
            "names": list(value.names),
        }
    if isinstance(value, pd.Index):
        return "index", {"values": _values(value), "name": value.name, "freq": _frequency(value)}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _split_column(value)
    return None


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _frequency(index: pd.Index) -> str | None:
    """An index's frequency, if its name says all about it (that of custom holidays does not)."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.freq is None:
        return None
    try:
        named = pd.tseries.frequencies.to_offset(index.freqstr)
    except ValueError:
        return None
    return index.freqstr if named == index.freq else None


def _split_column(column: Any) -> Split | None:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = {"codes": column.codes, "categories": dtype.categories, "ordered": dtype.ordered}
        return "categorical", parts
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", {"utc": column.tz_convert(None).to_numpy(), "zone": write_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": column.asi8, "freq": column.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": column.left, "right": column.right, "closed": column.closed}
    if isinstance(dtype, pd.SparseDtype):
        return "sparse_column", {"values": column.to_dense(), "fill_value": dtype.fill_value}
    if isinstance(dtype, pd.StringDtype):
        return "text", {
            "values": column.to_numpy(dtype=object, na_value=None),
            "arrow": dtype.storage != "python",
            "nullable": dtype.na_value is pd.NA,
        }
    if type(column) in _MASKED.values():
        values = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "nullable", {"values": values, "missing": column.isna()}
    if isinstance(dtype, pd.ArrowDtype):
        return "arrow", _split_arrow(column)
    if dtype.name == "geometry":
        crs = None if column.crs is None else column.crs.to_wkt()
        return "geometry", {"shapes": np.asarray(column, dtype=object), "crs": crs}
    return None


def _split_arrow(column: Any) -> dict[str, Any]:
    arrow = require("pyarrow").array(column)
    missing = np.asarray(column.isna())
    if column.dtype.kind in "iufmM" and not str(arrow.type).startswith("date"):
        values = arrow.drop_null().to_numpy(zero_copy_only=False)
    else:
        values = np.fromiter(arrow.drop_null().to_pylist(), dtype=object)
    return {"values": values, "missing": missing, "dtype": _describe_arrow(arrow.type)}


def _describe_arrow(dtype: Any) -> list[Any]:
    pa = require("pyarrow")
    if pa.types.is_timestamp(dtype):
        return ["timestamp", dtype.unit, dtype.tz]
    if pa.types.is_decimal128(dtype):
        return ["decimal", dtype.precision, dtype.scale]
    if pa.types.is_dictionary(dtype):
        return ["dictionary", str(dtype.index_type), _describe_arrow(dtype.value_type)]
    try:
        pa.type_for_alias(str(dtype))
    except ValueError:
        raise TypeError(f"A column of the Arrow type {dtype} cannot be saved.") from None
    return [str(dtype)]


def _arrow_type(name: str, *details: Any) -> Any:
    pa = require("pyarrow")
    if name == "dictionary":
        return pa.dictionary(pa.type_for_alias(details[0]), _arrow_type(*details[1]))
    if name == "timestamp" and details[1] is not None and details[1][0] not in "+-":
        read_zone(details[1])  # refuses what is not the name of a zone
    makers = {"timestamp": pa.timestamp, "decimal": pa.decimal128}
    return makers[name](*details) if name in makers else pa.type_for_alias(name)


def _arrow(values: np.ndarray, missing: np.ndarray, dtype: list[Any]) -> Any:
    pa = require("pyarrow")
    present = pa.array(values.tolist() if values.dtype == object else values, _arrow_type(*dtype))
    rows = pa.array(np.cumsum(~missing) - 1, mask=missing)
    return pd.arrays.ArrowExtensionArray(present.take(rows))


def _text(values: np.ndarray, arrow: bool, nullable: bool) -> Any:
    storage = "pyarrow" if arrow and importlib.util.find_spec("pyarrow") else "python"
    if nullable:
        return pd.array(values, dtype=pd.StringDtype(storage))
    try:
        return pd.array(values, dtype=pd.StringDtype(storage, na_value=np.nan))
    except TypeError:  # pandas 2.2 keeps such text as objects
        return np.where(pd.isna(values), np.nan, values)


def _series(index: pd.Index, values: Any, name: Any = None) -> pd.Series:
    # The dtype is stated so that pandas does not look for text or dates among objects.
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(index: pd.Index, columns: pd.Index, values: list[Any], geometry: Any) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))  # labels go on last, as they may repeat
    frame = pd.DataFrame({i: _series(rows, column) for i, column in enumerate(values)}, index=rows)
    frame.index, frame.columns = index, columns
    if geometry is None:
        return frame
    return require("geopandas", "geo").GeoDataFrame(frame, geometry=geometry)


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if freq is None else type(index)(index, freq=freq)


def _geometry(shapes: np.ndarray, crs: str | None) -> Any:
    geopandas = require("geopandas", "geo")
    system = None if crs is None else require("pyproj", "geo").CRS.from_wkt(crs)
    return geopandas.array.from_shapely(shapes, crs=system)


TABLE_BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": _series,
    "geoseries": lambda **parts: require("geopandas", "geo").GeoSeries(_series(**parts)),
    "index": _index,
    "range_index": lambda steps, name: pd.RangeIndex.from_range(steps, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(
        codes, categories, ordered
    ),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(read_zone(zone)).array,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(
        left, right, closed
    ),
    "sparse_column": lambda values, fill_value: pd.arrays.SparseArray(
        values, fill_value=fill_value
    ),
    "text": _text,
    "nullable": lambda values, missing: _MASKED[values.dtype.kind](values, missing),
    "arrow": _arrow,
    "geometry": _geometry,
}
