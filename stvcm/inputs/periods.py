"""Recognise periods that are packed into numbers or spelled as labels, and say how to convert."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from stvcm.errors import warn

# The factor that moves the year past the rest, and the format that reads the whole.
_PACKED_DATES = {
    10**10: "%Y%m%d%H%M%S",
    10**8: "%Y%m%d%H%M",
    10**6: "%Y%m%d%H",
    10**4: "%Y%m%d",
    100: "%Y%m",
}
# The name, the same factor, the largest number of a period, and the periods in a year.
_PACKED_PERIODS = (
    ("half-years", 10, 2, 2),
    ("quarters", 10, 4, 4),
    ("months", 100, 12, 12),
    ("weeks", 100, 53, 52.18),
    ("days", 1000, 366, 365.25),
)

_YEAR = r"(?:1[89]|2[01])\d\d"
# The name, the letter that marks the period's number, and the periods in a year.
_LETTERS = (
    ("half-years", "[hs]", 2),
    ("quarters", "q", 4),
    ("months", "m", 12),
    ("weeks", "w", 52.18),
)
_SPAN = re.compile(rf"(?:fy ?)?({_YEAR}) ?[-/\u2013] ?(?:\d\d)?(\d\d)", re.I)


def warn_of_packed_periods(numbers: np.ndarray, name: str) -> None:
    """Times written 20240131, 20241 or 2024.01 arrive as numbers, which jump at each new year."""
    low, high = np.fmin.reduce(numbers, initial=np.inf), np.fmax.reduce(numbers, initial=0)
    if not 1900 <= low < high < low * 2100 / 1900:
        return
    found = pd.unique(numbers[~np.isnan(numbers)])
    if packing := _packed_dates(found, f"data[{name!r}]") or _packed_periods(
        found, f"data[{name!r}]"
    ):
        warn(
            f"{name!r} is used as a number, but looks like {packing[0]} ({found[0]:.14g}), which "
            f"would be unevenly spaced. Convert it with {packing[1]}."
        )


def _packed_dates(found: np.ndarray, column: str) -> tuple[str, str] | None:
    if len(found) < 3 or (found % 1).any():
        return None
    forms = [f for s, f in _PACKED_DATES.items() if 1900 * s < found.min() < found.max() < 2100 * s]
    if len(found) >= 30 and 10**5 < found.min() < found.max() < 10**6:
        forms.append("%y%m%d")
    for form in forms:
        spelled = found.astype(np.int64).astype(str)
        dates = pd.to_datetime(spelled, format=form, errors="coerce")
        # pandas would also read a month or a day of one digit.
        if not dates.hasnans and (dates[:1000].strftime(form) == spelled[:1000]).all():
            return "dates", f"pandas.to_datetime({column}.astype(str), format={form!r})"
    return None


def _packed_periods(found: np.ndarray, column: str) -> tuple[str, str] | None:
    for kind, scale, last, per_year in _PACKED_PERIODS:
        shift = scale if found.max() < 2100 else 1  # 2024.01 for 202401
        whole = np.rint(found * shift)
        year, period = np.divmod(whole, scale)
        if (
            np.abs(whole - found * shift).max() < 0.05  # single precision is that coarse
            and 1900 <= year.min() < year.max() < 2100
            and 1 <= period.min() < period.max() <= last
            and (last / scale) ** len(found) < 1e-3  # or other numbers could fit by chance
        ):
            number = f"{column} % {scale}" if shift == 1 else f"({column} % 1 * {scale}).round()"
            return kind, f"{column} // {scale // shift} + ({number} - 1) / {per_year}"
    return None


def explain_periods(labels: list[str], name: str) -> str:
    """Two sentences if all the labels spell periods, like 2015/16, 2020m1 or Q1 2020."""
    if len(labels) < 2:
        return ""
    year = f"data[{name!r}].str.extract(r'(\\d{{4}})')[0].astype(float)"
    spans = map(_SPAN.fullmatch, labels)
    if all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
        return f"{name!r} holds spans of two years, such as {labels[0]!r}. Use the first: {year}."
    for kind, letter, per_year in _LETTERS:
        part = rf"{letter}\d\d?"
        pattern = re.compile(rf"{_YEAR}[-_:/ ]?{part}|{part}[-_/ ]{_YEAR}", re.I)
        if all(map(pattern.fullmatch, labels)):
            number = f"data[{name!r}].str.extract(r'(?i){letter}(\\d+)')[0].astype(float)"
            return (
                f"{name!r} holds {kind} as text, such as {labels[0]!r}. Convert them to years: "
                f"{year} + ({number} - 1) / {per_year}."
            )
    return ""
