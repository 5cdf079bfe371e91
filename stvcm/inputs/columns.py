"""Read one column: its distinct values, its gaps, and whether it holds numbers or labels.

Text is only ever examined through its distinct values, so a check costs one pass of hashing.
"""

from __future__ import annotations

import datetime
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stvcm.errors import DataError, listing
from stvcm.inputs import spellings
from stvcm.inputs.periods import explain_periods

MISSING = -1


def as_series(values: Any) -> pd.Series:
    """A column, array, list or single value as a Series."""
    if isinstance(values, pd.Series):
        return values
    if types.is_scalar(values):
        return pd.Series([values])
    return pd.Series(values if isinstance(values, np.ndarray | pd.Index) else list(values))


def may_hold_text(values: pd.Series) -> bool:
    """Whether the dtype is one for text, bytes or any objects."""
    return types.is_string_dtype(values.dtype) or "binary" in str(values.dtype)


def plain_text(value: Any) -> Any:
    """Text or bytes as unpadded text, in one of the two encodings of accents; all else as it is."""
    if isinstance(value, bytes):  # as from SAS, HDF5 and NetCDF files
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return unicodedata.normalize("NFC", str(value).strip()) if isinstance(value, str) else value


def distinct(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's position among the distinct values (-1 if missing), and those values.

    Text and bytes become `plain_text`, so two values may be equal; blank text counts as missing.
    """
    try:
        codes, uniques = pd.factorize(values)
    except TypeError:
        raise DataError(
            f"Column {values.name!r} holds lists or other containers. Give one value per row."
        ) from None
    if isinstance(uniques.dtype, pd.CategoricalDtype):
        uniques = uniques.astype(uniques.dtype.categories.dtype)
    found = pd.Series(uniques)
    if types.is_float_dtype(found):  # Arrow keeps NaN apart from null.
        blank = np.isnan(found.to_numpy(float, na_value=np.nan))
    elif may_hold_text(found):
        found = pd.Series([plain_text(v) for v in found.tolist()], dtype=object)
        blank = (found == "").to_numpy()
    else:
        return codes, found
    if blank.any():
        codes = spread(np.where(blank, MISSING, np.cumsum(~blank) - 1), codes, MISSING)
        found = found[~blank].reset_index(drop=True)
    return codes, found


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct rows and each row's position among them; by hashing, so it is fast."""
    number = np.zeros(len(values), dtype=np.intp)
    count = 1
    for column in values.T:
        codes, found = pd.factorize(column, sort=True)
        number, cells = pd.factorize(number * len(found) + codes, sort=True)
        count = len(cells)
    distinct = np.empty((count, values.shape[1]))
    distinct[number] = values
    return distinct, number


def spread(per_value: np.ndarray, codes: np.ndarray, missing: float = np.nan) -> np.ndarray:
    """Hand each row the result worked out for its distinct value."""
    return np.append(per_value, missing)[codes]


def is_missing(values: pd.Series) -> np.ndarray:
    """Which rows hold no value: NaN, None, NaT, NA or blank text."""
    if types.is_float_dtype(values):
        return np.isnan(values.to_numpy(float, na_value=np.nan))
    if may_hold_text(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return distinct(values)[0] == MISSING
    return values.isna().to_numpy()


def holds_numbers(values: pd.Series) -> bool:
    """Whether the column holds real numbers or booleans, whatever its dtype."""
    if values.dtype == object:
        return all(isinstance(v, Real | Decimal | np.bool_) for v in values.dropna())
    return values.dtype.kind in "biuf" or "decimal" in str(values.dtype)


def texts(found: pd.Series) -> list[str]:
    """Those of the distinct values that are text."""
    return [v for v in found.tolist() if isinstance(v, str)] if found.dtype == object else []


def numeric(values: pd.Series, name: str) -> np.ndarray:
    """The column as a new array of finite floats, with NaN where it is missing.

    >>> numeric(pd.Series([1, None, 3], dtype="Int64"), "z").tolist()
    [1.0, nan, 3.0]
    """
    values = as_series(values)
    if values.dtype.kind in "biuf":
        array = values.to_numpy(float, na_value=np.nan, copy=True)
    else:
        codes, found = distinct(values)
        if len(found) and not holds_numbers(found):
            raise DataError(_why_not_numbers(found, name))
        array = spread(np.array(found.tolist(), dtype=float), codes)
    infinite = np.isinf(array)
    if infinite.any():
        raise DataError(
            f"{name!r} is infinite in {infinite.sum():,} of {len(array):,} rows "
            f"(index {listing(values.index[infinite], 5)}). Look for a division by zero or the "
            "log of zero; correct those rows or set them to NaN."
        )
    return array


def is_categorical(values: pd.Series, name: str) -> bool:
    """Whether a covariate holds labels, rather than numbers or times.

    Text that reads as numbers is refused, since it would get a coefficient for every value.
    A categorical dtype says that labels are meant, unless it is numbers with a few value labels.

    >>> is_categorical(pd.Series(["urban", "rural"]), "kind")
    True
    """
    values = as_series(values)
    as_factor = (
        f"If the values are labels, write C({name if name.isidentifier() else f'`{name}`'})."
    )
    if isinstance(values.dtype, pd.CategoricalDtype):
        named = texts(pd.Series(values.dtype.categories))
        if named and len(values.dtype.categories) - len(named) > max(len(named), 10):
            raise DataError(
                f"{name!r} holds numbers, and labels for a few of them: {listing(named, 5)}. If "
                "those are missing values, convert it with "
                f"pandas.to_numeric(data[{name!r}].astype(object), errors='coerce'); if not, read "
                f"the file with convert_categoricals=False. {as_factor}"
            )
        return True
    if not may_hold_text(values):
        return isinstance(values.dtype, pd.IntervalDtype)
    found = distinct(values)[1]
    if holds_numbers(found) or holds_times(found):
        return False
    if spellings.mostly_numbers(found.tolist()):
        raise DataError(f"{_why_not_numbers(found, name)} {as_factor}")
    return True


def holds_times(found: pd.Series) -> bool:
    """Whether distinct values are dates, periods or durations, or text that spells dates."""
    if found.dtype != object:
        return found.dtype.kind in "mM" or isinstance(found.dtype, pd.PeriodDtype)
    kinds = (datetime.date, datetime.timedelta, np.datetime64, pd.Period)
    return any(isinstance(v, kinds) for v in found) or spellings.mostly_dates(texts(found))


def _why_not_numbers(found: pd.Series, name: str) -> str:
    if periods := explain_periods(texts(found), name):
        return periods
    if not holds_times(found) and spellings.mostly_numbers(found.tolist()):
        return spellings.explain_numbers(texts(found), name)
    held = "dates or times" if holds_times(found) else "text" if texts(found) else "other values"
    return f"{name!r} must hold numbers here, but holds {held}: {listing(found.head(5))}."


def check_varies(array: np.ndarray, name: str, role: str = "a covariate") -> None:
    """Refuse a variable that takes one value, to rounding; `role` says what it is for."""
    seen = np.asarray(array, dtype=float)
    seen = seen[~np.isnan(seen)]
    if not seen.size:
        raise DataError(f"{name!r} has no values, so it cannot serve as {role}.")
    if np.ptp(seen) <= 4 * np.finfo(float).eps * np.abs(seen).max():
        raise DataError(
            f"{name!r} is constant ({seen[0]:g} in every row used), so it cannot serve as "
            f"{role}. Leave it out, or use rows in which it varies."
        )


@dataclass(frozen=True, eq=False)
class RowCheck:
    """Refuses some values of the variable `name`, and says in which rows they stand."""

    name: str
    index: pd.Index

    def refuse(self, values: np.ndarray, bad: np.ndarray, fault: str, remedy: str) -> None:
        if bad.any():
            raise DataError(
                f"{self.name!r} is {fault} in {bad.sum():,} of {len(bad):,} rows "
                f"({listing(values[bad][:3])}, at index {listing(self.index[bad], 3)}). {remedy}"
            )

    def counts(self, values: np.ndarray, remedy: str) -> None:
        """Refuse all but whole numbers from zero up; `remedy` is that for fractions."""
        self.refuse(values, values < 0, "negative", "A count cannot be: correct those rows.")
        self.refuse(values, np.abs(values - np.rint(values)) > 1e-6, "fractional", remedy)
