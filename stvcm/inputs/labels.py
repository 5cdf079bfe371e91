"""Labels: when two are the same, when they are near twins, and a factor's levels."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, listing, suggestion, warn
from stvcm.inputs.columns import MISSING, as_series, distinct, distinct_rows, plain_text, spread

UNSEEN = -2

_UNSEEN_MARKS = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_TYPESET = str.maketrans("\u2010\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "----''\"\"")
_PUNCTUATION = re.compile(r"""^['"]|[.,;'"]$|(?<=[a-z]{2})[-_.,'](?= ?[a-z])""", re.I)
_MARKUP = re.compile(r"</?[a-z]+>|&nbsp;|^\*\*|(?<=\w)\*\*$|\x1b\[[\d;]*m|\x00")  # from pasted text
_TWINS = "case, spaces or leading zeros, or in accents or punctuation"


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


def unit_numbers(frame: pd.DataFrame, columns: Iterable[str]) -> np.ndarray:
    """A number for each combination of the labels in some columns."""
    codes = [Levels.learn(frame[column], column).codes(frame[column]) for column in columns]
    return distinct_rows(np.column_stack(codes))[1]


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
