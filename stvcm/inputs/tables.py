"""Accept a table, find its columns and choose its complete rows."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, listing, suggestion, warn
from stvcm.inputs.columns import is_missing

# A byte-order mark as itself, and as its UTF-8 bytes read in a Western code page.
_MARK = re.compile("^(?:\ufeff|\xef\xbb\xbf)")
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}


# Given a table's headers, as a table without rows, the columns that will be read.
Needs = Callable[[pd.DataFrame], Iterable[Any]]


def as_frame(data: Any, name: str = "data", needs: Needs | None = None) -> pd.DataFrame:
    """The table as a pandas DataFrame, with unpadded headers; the input is never changed.

    The result may share memory with the input, so callers must not write to it. Of another
    library's table, only the columns that `needs` picks are read and converted.

    >>> as_frame({" t ": [1, 2], "y": [0.5, 0.7]}).columns.tolist()
    ['t', 'y']
    """
    frame = _convert(data, name, needs)
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(f"{name} has several rows of headers. Give each column a single name.")
    if frame.empty:
        raise DataError(
            f"{name} is empty: it has {len(frame):,} rows and {frame.shape[1]:,} columns."
        )
    _check_reading(frame, name)
    headers = clean_headers(frame.columns)
    repeated = pd.Index(headers).duplicated()
    if repeated.any():
        raise DataError(
            f"{name} has more than one column named {listing(pd.Index(headers)[repeated].unique())}"
            ". Rename or drop the repeats."
        )
    if headers != list(frame.columns):
        frame = frame.copy(deep=False)
        frame.columns = headers
    return frame


def clean_headers(headers: Iterable[Any]) -> list[Any]:
    """Without padding or a byte-order mark."""
    return [_MARK.sub("", c).strip() if isinstance(c, str) else c for c in headers]


def is_partitioned(data: Any) -> bool:
    """Whether this is a Dask table, without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def _convert(data: Any, name: str, needs: Needs | None) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if _library(data) == "xarray":
        raise DataError(
            f"{name} is an xarray {type(data).__name__}. Make a table of the variables that the "
            f"model uses, as in {name}[['v', 'z']].to_dataframe().reset_index(). Leave the others "
            "out, since any dimension of theirs would repeat the rows."
        )
    if not is_partitioned(data) and (table := _collected(data, needs)) is not None:
        return table
    if isinstance(data, Mapping):
        single = all(pd.api.types.is_scalar(v) for v in data.values())
        try:
            return pd.DataFrame([dict(data)] if single and data else dict(data))
        except ValueError as error:
            sizes = {key: np.size(column) for key, column in data.items()}
            raise DataError(
                f"The columns of {name} do not make a table ({error}); their sizes are {sizes}."
            ) from None
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    remedy = ""
    if isinstance(data, str | os.PathLike):
        remedy = " Read a file first, as with pandas.read_csv(path)."
    elif is_partitioned(data):
        remedy = " This call needs the rows in memory: pass data.compute()."
    raise DataError(
        f"{name} must be a table with named columns (a pandas or polars DataFrame, or a dict of "
        f"columns), not {type(data).__name__}.{remedy}"
    )


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _collected(data: Any, needs: Needs | None) -> pd.DataFrame | None:
    """A table of polars, Arrow, DuckDB or the like, be it lazy; None for anything else."""
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if not isinstance(table, narwhals.DataFrame | narwhals.LazyFrame):
        return None
    if needs is not None:
        own = table.collect_schema().names()
        headers = clean_headers(own)
        # If a column is absent all are converted, so that the error can propose the right one.
        with suppress(ValueError):
            wanted = set(needs(pd.DataFrame(columns=headers)))
            if wanted and wanted <= set(headers):
                table = table.select([c for c, h in zip(own, headers, strict=True) if h in wanted])
    eager = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    native = eager.to_native()
    frame = _from_polars(native) if _library(native) == "polars" else eager.to_pandas()
    for column in eager.iter_columns():
        # Through floats, which is how both libraries hand over nulls, long ids would merge.
        if column.dtype in (narwhals.Int64, narwhals.UInt64) and column.null_count():
            whole, null = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
            frame[column.name] = pd.arrays.IntegerArray(whole, null, copy=True)
    return frame


def _from_polars(data: Any) -> pd.DataFrame:
    """Column by column through NumPy, because polars' own conversion needs pyarrow."""
    columns = {}
    for column in data.iter_columns():
        kind = type(column.dtype).__name__
        flat = not column.dtype.is_nested() and kind not in ("Int128", "UInt128")
        values = pd.Series(column.to_numpy()) if flat else pd.Series(column.to_list(), dtype=object)
        if kind == "Enum":
            values = values.astype(pd.CategoricalDtype(column.dtype.categories.to_list()))
        elif kind == "Categorical":
            values = values.astype("category")
        elif zone := getattr(column.dtype, "time_zone", None):
            values = values.dt.tz_localize("UTC").dt.tz_convert(zone)
        columns[column.name] = values
    return pd.DataFrame(columns)


def _check_reading(frame: pd.DataFrame, name: str) -> None:
    """Recognise what `pandas.read_csv` makes of a file when given the wrong options."""
    headers = [str(c) for c in frame.columns]
    first = headers[0]
    if first.startswith(("\xff\xfe", "\xfe\xff")) or "\0" in first:
        raise DataError(f"{name} looks like a UTF-16 file: read it with encoding='utf-16'.")
    if declared := re.fullmatch(r"sep=(.?)", first):
        raise DataError(
            f"{name} starts with a spreadsheet's 'sep=' line: read it with "
            f"pandas.read_csv(path, sep={declared[1] or ','!r}, skiprows=1)."
        )
    for separator, word in _SEPARATORS.items():
        joined = len(headers) == 1 and separator in first
        if joined and separator in _first_row(frame):
            comma = ", with decimal=',' if it has decimal commas" if separator == ";" else ""
            raise DataError(
                f"{name} has the single column {first[:60]!r}: its file is separated by {word}. "
                f"Read it with pandas.read_csv(path, sep={separator!r}){comma}."
            )
    # Under a title, pandas leaves columns unnamed or, if the title is one cell, makes them index.
    unnamed = sum(header.startswith("Unnamed: ") for header in headers)
    own_index = not isinstance(frame.index, pd.RangeIndex) and not any(frame.index.names)
    if len(headers) == 1:
        titled = own_index and not pd.api.types.is_integer_dtype(frame.index)
    else:
        titled = unnamed >= max(len(headers) - 1, 1) or (own_index and frame.index.nlevels > 1)
    if titled and _has_header_row(frame):
        raise DataError(
            f"{name} seems to have a title or an empty row above its header: its columns are "
            f"named {listing(headers, 4)}. Read it with pandas.read_csv(path, skiprows=n), where "
            "n is the number of lines above the header."
        )
    if own_index and not headers[-1].startswith("Unnamed: ") and frame.iloc[:, -1].isna().all():
        warn(
            f"The last column of {name}, {headers[-1]!r}, is empty. If the rows of its file end "
            "in a separator, every column has slipped under the wrong header: read it with "
            "pandas.read_csv(path, index_col=False)."
        )


def _first_row(frame: pd.DataFrame) -> str:
    """The first row with its index, where pandas puts fields that outnumber the headers."""
    index = frame.index[0] if isinstance(frame.index[0], tuple) else (frame.index[0],)
    return " ".join(map(str, (*index, *frame.iloc[0])))


def _has_header_row(frame: pd.DataFrame) -> bool:
    """Whether one of the top rows is all text, in a table that has numbers further down."""
    top = frame.head(20)
    rows = [[*(i if isinstance(i, tuple) else ()), *row] for i, *row in top.itertuples()]
    worded = [
        all(isinstance(v, str) and not re.fullmatch(r"[-+\d.,\s]+", v) for v in row) for row in rows
    ]
    return any(worded) and not all(worded)


def require_columns(
    frame: pd.DataFrame, names: Iterable[Any], role: str = "the model", table: str = "data"
) -> None:
    """Refuse a table that lacks any of the columns that `role` needs."""
    names = [names] if isinstance(names, str) else names
    absent = [name for name in dict.fromkeys(names) if name not in frame.columns]
    if absent:
        raise DataError(
            f"{table} has no column {listing(absent)}, which {role} needs."
            f"{absence_hint(frame, absent[0])} Its columns are {listing(frame.columns, 20)}."
        )


def absence_hint(frame: pd.DataFrame, name: Any) -> str:
    """A sentence on why a column may be absent, or nothing."""
    if name is not None and name in frame.index.names:
        return f" {name!r} is in the index: call reset_index() first."
    for header in frame.columns:
        if str(header).casefold() == str(name).casefold():
            return f" Did you mean {header!r}? Names must match in case."
    if (frame.head(10).astype(str) == str(name)).to_numpy().any():
        return f" {name!r} stands in a row: if a title precedes the header, read with skiprows=."
    if sum(bool(re.fullmatch(r"[-\d.]+", str(c))) for c in frame.columns) > frame.shape[1] / 2:
        return " The headers are numbers: if the file has no header row, read it with names=."
    return suggestion(name, frame.columns)


@dataclass(frozen=True, eq=False)
class RowMask:
    """Which rows a model uses, and how many values each incomplete column lacks."""

    keep: np.ndarray
    counts: dict[str, int]

    @property
    def dropped(self) -> int:
        """The number of rows left out."""
        return int(len(self.keep) - self.keep.sum())

    def note(self) -> str:
        """A sentence for a summary; empty if every row is used."""
        return _dropped_note(len(self.keep), self.dropped, self.counts)


def _dropped_note(rows: int, dropped: int, counts: Mapping[str, int]) -> str:
    return f"Dropped {_tally(rows, dropped, counts)}." if dropped else ""


def _tally(rows: int, dropped: int, counts: Mapping[str, int]) -> str:
    columns = ", ".join(f"{column}: {count:,}" for column, count in counts.items())
    return f"{dropped:,} of {rows:,} rows with missing values ({columns})"


def complete_rows(frame: pd.DataFrame, columns: Iterable[str], missing: str = "drop") -> RowMask:
    """The one row mask for all of a model's columns. Dropping a row warns.

    >>> complete_rows(pd.DataFrame({"y": [1.0, 2.0], "note": [None, "a"]}), ["y"]).dropped
    0
    """
    check_choice("missing", missing, ("drop", "raise"))
    mask = find_complete(frame, columns)
    where = f", at index {listing(frame.index[~mask.keep], 5)}" if missing == "raise" else ""
    report_missing(len(frame), len(frame) - mask.dropped, mask.counts, missing, where)
    return mask


def find_complete(frame: pd.DataFrame, columns: Iterable[str]) -> RowMask:
    """The mask alone, for callers that report it themselves."""
    columns = list(dict.fromkeys(columns))
    require_columns(frame, columns)
    keep = np.ones(len(frame), dtype=bool)
    counts = {}
    for column in columns:
        absent = is_missing(frame[column])
        if absent.any():
            counts[column] = int(absent.sum())
            keep &= ~absent
    return RowMask(keep, counts)


def report_missing(
    rows: int, complete: int, counts: Mapping[str, int], missing: str, where: str = ""
) -> str:
    """Warn of incomplete rows, or refuse them. Returns the warning, for a summary."""
    if complete == rows:
        return ""
    tally = _tally(rows, rows - complete, counts)
    if not complete:
        raise DataError(
            f"No complete row is left: there are {tally}. "
            "Fill those columns in, or leave them out of the model."
        )
    if missing == "raise":
        raise DataError(
            f"Found {tally}{where}. Fill them in, or pass missing='drop' to leave those rows out."
        )
    warn(note := _dropped_note(rows, rows - complete, counts))
    return note
