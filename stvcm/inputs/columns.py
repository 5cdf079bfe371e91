"""Read one column as numbers or as labels.

Text is only ever examined through its distinct values, so a check costs one pass of hashing.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stvcm.errors import DataError, check_choice, listing, suggestion, warn
from stvcm.inputs import spellings
from stvcm.inputs.periods import explain_periods

MISSING, UNSEEN = -1, -2

_UNSEEN_MARKS = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_TYPESET = str.maketrans("\u2010\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "----''\"\"")
_PUNCTUATION = re.compile(r"""^['"]|[.,;'"]$|(?<=[a-z]{2})[-_.,'](?= ?[a-z])""", re.I)
_MARKUP = re.compile(r"</?[a-z]+>|&nbsp;|^\*\*|(?<=\w)\*\*$|\x1b\[[\d;]*m|\x00")  # from pasted text
_TWINS = "case, spaces or leading zeros, or in accents or punctuation"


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


def unit_numbers(frame: pd.DataFrame, columns: Iterable[str]) -> np.ndarray:
    """A number for each combination of the labels in some columns."""
    codes = [Levels.learn(frame[column], column).codes(frame[column]) for column in columns]
    return distinct_rows(np.column_stack(codes))[1]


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


def plain_label(value: Any) -> Any:
    """A label as a plain value, the same whichever dtype carried it."""
    if isinstance(value, str | bytes):
        return plain_text(value)
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, pd.Interval):
        return str(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | Decimal):  # One empty row turns whole-number codes into floats.
        return int(value) if float(value).is_integer() else float(value)
    return value


def loose_label(label: Any) -> str:
    """What is left of a label once case, spaces, leading zeros and type are set aside."""
    text = "".join(str(label).split()).casefold().removesuffix("00:00:00")
    digits = re.fullmatch(r"0*(\d+)(?:\.0+)?", text)
    return digits[1] if digits else text


def _twin_key(label: Any) -> str:
    """Looser still. Signs and inner points stay, since A+ is not A-, nor is 1.5 the label 15."""
    text = _MARKUP.sub("", str(label))
    if not text.isascii():  # full-width letters, accents, invisible marks, and typeset dashes
        text = _UNSEEN_MARKS.sub("", unicodedata.normalize("NFKD", text)).translate(_TYPESET)
    return loose_label(_PUNCTUATION.sub("", text))


def sort_labels(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Labels in their natural order, or by their text if they are of several types."""
    labels = list(labels)
    try:
        return tuple(sorted(labels))
    except TypeError:
        return tuple(sorted(labels, key=repr))


def respelled(strangers: Iterable[Any], known: Iterable[Any]) -> str:
    """A sentence on a label that is a known one spelled another way, or nothing."""
    by_key = {_twin_key(label): label for label in known}
    for label in strangers:
        if (twin := by_key.get(_twin_key(label))) is not None:
            if isinstance(label, str) and isinstance(twin, str):
                cause = f"{_TWINS}: spell them alike"
            else:
                cause = "type: hold both as text, as with pandas.read_csv(..., dtype=str)"
            return f" {label!r} and {twin!r} differ only in {cause}."
    return ""


@dataclass(frozen=True, eq=False)
class Levels:
    """The labels of a factor, in order, and the way from a column to their positions.

    >>> levels = Levels.learn(pd.Series(["b", "a ", "b"]), "g")
    >>> levels.labels, levels.codes(pd.Series(["a", None, "b"])).tolist()
    (('a', 'b'), [0, -1, 1])
    """

    name: str
    labels: tuple[Any, ...]

    @classmethod
    def learn(cls, values: pd.Series, name: str) -> Levels:
        """The labels that occur: in the order of the categories if there is one, else sorted."""
        values = as_series(values)
        found = distinct(values)[1]
        _warn_of_rounded_ids(found, name)
        present = {plain_label(v) for v in found.tolist()}
        if not present:
            raise DataError(f"{name!r} has no labels: every row is missing.")
        if isinstance(values.dtype, pd.CategoricalDtype):
            ordered = dict.fromkeys(plain_label(v) for v in values.dtype.categories.tolist())
            labels = tuple(label for label in ordered if label in present)
        else:
            labels = sort_labels(present)
        _check_spellings(labels, name)
        return cls(name, labels)

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {plain_text(label): position for position, label in enumerate(self.labels)}

    def codes(self, values: pd.Series, unseen: str = "raise") -> np.ndarray:
        """Each row's position in `labels`: -1 if missing and, where allowed, -2 if unseen."""
        check_choice("unseen", unseen, ("raise", "allow"))
        rows, found = distinct(as_series(values))
        labels = [plain_label(v) for v in found.tolist()]
        positions = np.array([self._positions.get(v, UNSEEN) for v in labels], dtype=np.intp)
        new = list(dict.fromkeys(labels[i] for i in np.flatnonzero(positions == UNSEEN)))
        if new:
            twin = respelled(new, self.labels)
            message = (
                f"{self.name!r} has labels that the model has not seen: {listing(new)}. "
                f"It knows {listing(self.labels)}."
            )
            if unseen == "raise":
                raise DataError(message + (twin or suggestion(new[0], self.labels[:1000])))
            if twin:
                warn(message + twin)
        return spread(positions, rows, MISSING)


def _warn_of_rounded_ids(found: pd.Series, name: str) -> None:
    """One empty row makes pandas read whole numbers as floats, which keep only so many digits."""
    exact = 2**24 if str(found.dtype).lower() in ("float32", "float[pyarrow]") else 2**53
    if large := [v for v in found.tolist() if isinstance(v, float) and exact <= abs(v) < np.inf]:
        warn(
            f"{name!r} holds labels as floating-point numbers too long to be exact, such as "
            f"{large[0]:.0f}, so different labels may have merged. Read the column as text: "
            f"pandas.read_csv(..., dtype={{{name!r}: str}})."
        )


def _check_spellings(labels: tuple[Any, ...], name: str) -> None:
    """Point out labels that are probably one label typed in two ways."""
    if not any(isinstance(label, str) for label in labels):
        return
    groups = defaultdict(list)
    for label in labels:
        groups[_twin_key(label)].append(label)
    twins = [group for group in groups.values() if len(group) > 1]
    for group in twins:
        if not all(isinstance(label, str) for label in group):
            raise DataError(
                f"{name!r} holds the same label as text and as a number: {listing(group)}. "
                f"Read the whole column as text: pandas.read_csv(..., dtype={{{name!r}: str}})."
            )
    if twins:
        warn(
            f"{name!r} has labels that differ only in {_TWINS}, such as "
            f"{listing(twins[0])}. They count as different; if they are one, spell them alike."
        )
