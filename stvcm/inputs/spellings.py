"""Recognise numbers and dates that arrived as text, and say what kept them so."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from stvcm.errors import DataError, listing
from stvcm.inputs.periods import explain_periods
from stvcm.inputs.zones import in_own_zone

_PLACEHOLDER = re.compile(r"[-\u2013\u2014.?*]+|#.+[!?]|#?n[./]?a\.?|nan|null|none|missing", re.I)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.I | re.A)
_DRESSED = re.compile(
    r"[-+\u2212\u2013(<>~'$€£¥\s]*[.,]?\d[\d.,'\u2019\s]*(?:e[-+]?\d+)?[-)%*$€£¥\s]*", re.I
)
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*\s*[^\d\s]{1,8}|[A-Z]{3}\s[-+]?\d[\d.,]*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*,\d+(?:e[-+]?\d+)?", re.I)

_CLOCK = r"(?:[T ,]+\d{1,2}:?\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(
    rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}|\d{{4}}[-/](?:0[1-9]|1[0-2])",
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d)({_CLOCK})")
_NAMED_MONTH = re.compile(
    rf"(?:\d\d?[-. ]*{_MONTH}|{_MONTH}(?: \d\d?)?)[-, ]+(\d{{4}}|\d\d){_CLOCK}", re.I
)
QUARTER = re.compile(r"\d{4}-?Q[1-4]", re.I)
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$")
_DATES = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH, QUARTER)

# A verdict on a whole column needs only so many of its distinct values.
_SAMPLE = 2000


def _sample(values: list[Any]) -> list[str]:
    """Values from all through the list, as text, without the placeholders for "missing"."""
    spaced = map(str, values[:: len(values) // _SAMPLE + 1])
    return [text for text in spaced if not _PLACEHOLDER.fullmatch(text)]


def _is_date(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _DATES)


def mostly_dates(values: list[str]) -> bool:
    """Whether most of these distinct values spell dates."""
    sample = _sample(values)
    return 2 * sum(map(_is_date, sample)) > len(sample)


def mostly_numbers(values: list[Any]) -> bool:
    """Whether a person would read most of these distinct values as numbers."""
    sample = _sample(values)
    # A few values like "1st" or "10 mg" are labels; dozens of them are measurements.
    patterns = (_DRESSED, _WITH_UNIT) if len(sample) > 20 else (_DRESSED,)
    return 2 * sum(any(p.fullmatch(text) for p in patterns) for text in sample) > len(sample)


def explain_numbers(values: list[str], name: str) -> str:
    """The message for a column of numbers held as text: the values at fault and the remedy."""
    faulty = [text for text in values if not _PLAIN.fullmatch(text)]
    words = [text for text in faulty if not re.search(r"^(?!#).*\d", text)]  # "#DIV/0!" is one.
    dressed = [text for text in faulty if re.search(r"^(?!#).*\d", text)]
    remedies = []
    if name in words:
        words.remove(name)
        remedies.append("The header is repeated among the rows: remove those rows.")
    if words:
        remedies.append(
            f"If {listing(words, 3)} stands for a missing value, read the file with "
            f"na_values={words[:3]!r}; if it is a note or a total, remove its row."
        )
    if dressed and all(_THOUSANDS.fullmatch(text) for text in dressed):
        remedies.append(
            "Read the file with thousands=',' if the commas group thousands, "
            "or with decimal=',' if they are decimal commas."
        )
    elif dressed and all(_DECIMAL_COMMA.fullmatch(text) for text in dressed):
        grouped = ", thousands='.'" if any("." in text for text in dressed) else ""
        remedies.append(f"These are decimal commas: read the file with decimal=','{grouped}.")
    elif dressed:
        remedies.append(
            "Remove units, currency and percent signs, separators and other marks, "
            "then convert the column with pandas.to_numeric."
        )
    return f"{name!r} looks numeric but is held as text: {listing(faulty or values, 5)}. " + (
        " ".join(remedies)
        or "Remove any row of units, notes or totals, then convert it with pandas.to_numeric."
    )


def parse_dates(values: list[str], name: str) -> pd.DatetimeIndex:
    """Distinct date texts as timestamps. Whatever could be read in two ways is refused."""
    remedy = f"Convert it first, with pandas.to_datetime(data[{name!r}], format=...)."
    if name in values:
        raise DataError(f"The header is repeated among the rows of {name!r}: remove those rows.")
    if seasons := explain_periods(values, name):  # 2001/02 would pass for a month
        raise DataError(seasons)
    zoned = [text for text in values if _OFFSET.search(text)]
    if 0 < len(zoned) < len(values):
        raise DataError(f"{name!r} gives a time zone in some rows only: {zoned[0]!r}. {remedy}")

    def read(spelled: list[str], form: str = "ISO8601") -> pd.DatetimeIndex:
        return pd.to_datetime(spelled, format=form, errors="coerce", utc=bool(zoned))

    if all(_YEAR_FIRST.fullmatch(text) for text in values):
        dates = read(values)
        if dates.hasnans:
            dates = read(values, "mixed")
            # That parser would take a month above 12 for the day.
            months = [int(re.split(r"\D", text)[1]) for text in values]
            dates = dates.where(pd.Index(months) <= 12)
    elif all(numbered := [_YEAR_LAST.fullmatch(text) for text in values]):
        parts = [match.groups() for match in numbered if match]
        _check_century([part[3] for part in parts], values, name, remedy)
        form = "mixed" if any(part[4] for part in parts) else "ISO8601"
        readings = [
            read([f"{part[3]}-{part[month]}-{part[day]}{part[4]}" for part in parts], form).where(
                pd.Index([int(part[month]) for part in parts]) <= 12
            )
            for day, month in ((0, 2), (2, 0))
        ]
        dates, other = sorted(readings, key=lambda reading: reading.isna().sum())
        if not other.hasnans and not dates.equals(other):
            example = values[(dates != other).argmax()]
            forms = [parts[0][1].join(f) for f in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
            raise DataError(
                f"The dates in {name!r} are ambiguous: {example!r} may have the day or the month "
                f"first. Convert them with pandas.to_datetime(data[{name!r}], "
                f"format={forms[0]!r}), or format={forms[1]!r}."
            )
    elif all(named := [_NAMED_MONTH.fullmatch(text) for text in values]):
        _check_century([match[1] for match in named if match], values, name, remedy)
        dates = read(values, "mixed")
    else:
        usual = max(_DATES[:3], key=lambda p: sum(bool(p.fullmatch(v)) for v in _sample(values)))
        odd = [text for text in values if not usual.fullmatch(text)]
        raise DataError(
            f"{name!r} has values that are not dates, or not spelled like its other dates: "
            f"{listing(odd, 5)}. Write them all like 2024-01-31, and leave missing ones blank."
        )
    if dates.hasnans:
        odd = [text for text, bad in zip(values, dates.isna(), strict=True) if bad]
        raise DataError(
            f"{name!r} has dates that do not exist, or that swap day and month against the "
            f"other rows: {listing(odd, 5)}. Correct them, or leave them blank."
        )
    if zoned:
        return in_own_zone(dates, parse_dates([_OFFSET.sub(r"\1", text) for text in values], name))
    return dates


def _check_century(years: list[str], values: list[str], name: str, remedy: str) -> None:
    short = [text for text, year in zip(values, years, strict=True) if len(year) < 4]
    if short:
        raise DataError(
            f"The dates in {name!r} are ambiguous: {short[0]!r} has no four-digit year. {remedy}"
        )
