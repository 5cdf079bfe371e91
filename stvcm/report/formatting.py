"""Numbers and labels as the text that a summary shows."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # Braces keep a row that starts with one of these from being read as an option of "\\".
    | {character: "{" + character + "}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)
_SMALLEST_PVALUE = 1e-16


def escape_latex(text: str) -> str:
    """Text that LaTeX prints as it is written."""
    return text.translate(_LATEX)


def is_number(value: object) -> bool:
    """Whether a value is a real number, which True and False are not taken to be."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def format_label(value: Any) -> str:
    """A row's or column's name, on one line and unrounded."""
    if isinstance(value, tuple):
        return ", ".join(filter(None, map(format_label, value)))
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return re.sub(r"\s", " ", str(value))


def format_fact(name: object, value: Any) -> str:
    """A value that stands alone. Counts get thousands separators, which years are spared."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(format_fact(name, item) for item in value)
    if isinstance(value, Integral) and abs(int(value)) >= 10_000:
        return f"{value:,}"
    return format_column(name, [value])[0] or "n/a"


def format_column(name: object, values: Iterable[Any]) -> list[str]:
    """A column's cells, with the same decimals throughout and missing values left blank.

    Numbers that those decimals would not show are written with an exponent.

    Examples
    --------
    >>> format_column("estimate", [12.3456, -0.25, 3e-9])
    ['12.346', '-0.250', '3.00e-09']
    >>> format_column("pvalue", [0.04321, 2e-7, 0.0])
    ['0.0432', '2.0e-07', '<1e-16']
    """
    values = list(values)
    pvalues = re.match(r"p[-_ ]?value", format_label(name), re.IGNORECASE)
    floats = [v for v in values if is_number(v) and not isinstance(v, Integral)]
    decimals = _decimals([abs(float(v)) for v in floats])

    def cell(value: Any) -> str:
        if not is_number(value):
            return format_label(value)
        if math.isnan(value):
            return ""
        if pvalues:
            return _pvalue(value)
        if isinstance(value, Integral):
            return str(value)
        if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e9:
            return f"{value + 0.0:.{decimals}f}"  # adding zero clears the sign of -0.0
        return f"{value:.2e}"

    return [cell(value) for value in values]


def _decimals(sizes: list[float]) -> int:
    """Enough for four digits of the largest and, up to four decimals, three of the smallest."""
    powers = [math.floor(math.log10(size)) for size in sizes if 1e-3 <= size < 1e9]
    return max(2, 3 - max(powers), min(2 - min(powers), 4)) if powers else 3


def _pvalue(value: float) -> str:
    if value < _SMALLEST_PVALUE:
        return f"<{_SMALLEST_PVALUE:.0e}"
    return f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"
