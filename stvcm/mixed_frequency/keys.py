"""The columns that say which unit and period a row belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing
from stvcm.inputs.columns import is_missing
from stvcm.inputs.labels import plain_label


def column_names(argument: str, value: Any) -> tuple[str, ...]:
    """One column's name, or several, as a tuple."""
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise ValueError(f"{argument}= takes a column's name, or a list of different names.")
    return names


def combine(codes: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of some columns from 0, in sorted order."""
    combined = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        found, position = np.unique(column, return_inverse=True)
        combined = np.unique(combined * len(found) + position, return_inverse=True)[1]
    return combined


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that share an `inner` code always share their `outer` one."""
    return bool(combine([inner, outer]).max() + 1 == len(np.unique(inner)))


def has_values(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Which rows have a value in every one of the columns."""
    return ~np.any([is_missing(frame[column]) for column in columns], axis=0)


def show(label: Any) -> str:
    """A unit's or period's label as text, with dates free of a midnight."""
    if isinstance(label, tuple):
        return " ".join(map(show, label))
    return str(plain_label(label)).removesuffix(" 00:00:00")


def name_rows(frame: pd.DataFrame, columns: Sequence[str], rows: np.ndarray) -> str:
    """The distinct keys of some rows, for a message."""
    keys = frame[list(columns)].iloc[rows].drop_duplicates()
    first = [
        "(" + ", ".join(f"{c}={show(v)}" for c, v in zip(columns, key, strict=True)) + ")"
        for key in keys.head(5).itertuples(index=False)
    ]
    return ", ".join(first) + (f" and {len(keys) - 5:,} more" if len(keys) > 5 else "")


def name_groups(labels: Any) -> str:
    """Some units or periods, for a message."""
    return listing(map(show, labels))


def refuse_duplicates(
    frame: pd.DataFrame, columns: Sequence[str], code: np.ndarray, table: str, remedy: str
) -> None:
    """Refuse a table in which two rows have the same key, given each row's key as a number."""
    repeated = np.flatnonzero(pd.Index(code).duplicated())
    if repeated.size:
        raise DataError(
            f"{table} has duplicate keys: more than one row for "
            f"{name_rows(frame, columns, repeated)}. {remedy}"
        )
