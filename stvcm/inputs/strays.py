"""Notice a few values far from all the others: typing errors, and codes for missing values.

A long tail is no fault, so a value is judged by the empty gap before it, not by its distance from
the mean. With u = asinh((x - median) / IQR), which is linear in the bulk and logarithmic in the
tails, a stray lies beyond a gap that is wider in u than the whole range of the other values, and
five times as wide in x. A value that is spelled like a code, such as -999, needs less.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from stvcm.errors import listing, warn
from stvcm.inputs.columns import distinct_rows

MOST_STRAYS = 5  # distinct values at either end
_LARGEST_SHARE = 0.05  # of the rows; more are a part of the design, such as a baseline year
_CODE = re.compile(r"-[789]|-?(?:9+[789]|7{2,}|8{2,}|9{2,}\.9+)|-32768|-?32767|65535")


def find_strays(numbers: np.ndarray, codes_only: bool = False) -> np.ndarray:
    """Which rows hold a far-out value.

    >>> find_strays(np.array([31.0, 45.0, -999.0, 52.0, np.nan])).tolist()
    [False, False, True, False, False]
    """
    if _plainly_clean(numbers):
        return np.zeros(len(numbers), dtype=bool)
    values, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    ends = range(min(MOST_STRAYS, len(values) - 2) + 1)
    # The most values first, since one stray hides another by widening the range.
    for low, high in sorted(product(ends, ends), key=sum, reverse=True)[:-1]:
        rest = values[low : len(values) - high]
        if len(rest) < 2:
            continue
        tails = [(values[:low], counts[:low]), (values[::-1][:high], counts[::-1][:high])]
        if all(
            _are_codes(tail, rest)
            or (not codes_only and rows.sum() <= _LARGEST_SHARE * counts.sum() and _far(tail, rest))
            for tail, rows in tails
            if len(tail)
        ):
            return (numbers < rest[0]) | (numbers > rest[-1])
    return np.zeros(len(numbers), dtype=bool)


def _plainly_clean(numbers: np.ndarray) -> bool:
    """Whether a sample shows that nothing can be a stray, which saves sorting a long column."""
    sample = numbers[:: len(numbers) // 5000 + 1]
    inner = np.unique(sample[np.isfinite(sample)])[MOST_STRAYS:-MOST_STRAYS]
    if len(inner) < 2:
        return False
    ends = np.nanmin(numbers), np.nanmax(numbers)
    return all(_gap(end, inner[0], inner[-1]) < 5 and not _is_code(end) for end in ends)


def _gap(value: float, low: float, high: float) -> float:
    """How far a value lies outside a range, in lengths of that range."""
    return max(low - value, value - high) / (high - low)


def _far(tail: np.ndarray, rest: np.ndarray) -> bool:
    """Both are sorted, and the tail's last value is that nearest to the rest."""
    if len(rest) < 5 or _gap(tail[-1], rest[0], rest[-1]) < 5:
        return False
    if len(tail) > 2 and np.ptp(tail) < rest[-1] - rest[0]:
        return False  # several that keep together are a population of their own
    lower, median, upper = rest[np.arange(1, 4) * len(rest) // 4]
    return (
        _gap(*np.arcsinh((np.array([tail[-1], rest[0], rest[-1]]) - median) / (upper - lower))) > 1
    )


def _are_codes(tail: np.ndarray, rest: np.ndarray) -> bool:
    # Among incomes -999 is near in size, but it alone is negative.
    apart = _gap(tail[-1], rest[0], rest[-1]) > 2 or (tail[-1] < 0 <= rest[0] and len(rest) > 5)
    return apart and all(map(_is_code, tail))


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(_spelled(value)))


def _spelled(number: float) -> str:
    return f"{number:.0f}" if number % 1 == 0 and abs(number) < 1e15 else f"{number:.6g}"


def _where(rows: np.ndarray, index: pd.Index | None) -> str:
    return "" if index is None else f" at index {listing(index[rows], 5)}"


def warn_of_strays(
    numbers: np.ndarray,
    name: str,
    index: pd.Index | None,
    *,
    given: pd.Series | None = None,
    codes_only: bool = False,
) -> bool:
    """Warn of far-out values, and say whether there are any. Times are shown as `given`."""
    stray = find_strays(numbers, codes_only)
    if not stray.any():
        return False

    def show(row: int | np.intp) -> str:
        return _spelled(numbers[row]) if given is None else str(given.iloc[row])

    rows, rest = np.flatnonzero(stray), np.where(stray, np.nan, numbers)
    found = ", ".join(map(show, rows[np.unique(numbers[rows], return_index=True)[1]]))
    warn(
        f"{name!r} is {found}{_where(stray, index)}, far from its other values "
        f"({show(np.nanargmin(rest))} to {show(np.nanargmax(rest))}), and this can decide the "
        "result. Correct a typing error, and set a code for a missing value to NaN."
    )
    return True


def warn_of_stray_places(points: np.ndarray, names: Sequence[str], index: pd.Index | None) -> None:
    """Warn of a far-out coordinate, or of a lone point at (0, 0), where failed geocoding lands."""
    origin = np.asarray(~points.any(axis=1))
    others = points[~origin]
    if origin.any() and len(others) >= 10:
        diagonal = np.hypot(*np.ptp(others, axis=0))
        if np.hypot(*others.T).min() > diagonal / 2 > 0 and len(distinct_rows(others)[0]) >= 10:
            warn(
                f"{names[0]!r} and {names[1]!r} are (0, 0){_where(origin, index)}, far from the "
                "other places, and this can decide the result. If the place is unknown, set both "
                "to NaN."
            )
            points = np.where(origin[:, None], np.nan, points)
    for name, column in zip(names, points.T, strict=True):
        warn_of_strays(column, name, index)
