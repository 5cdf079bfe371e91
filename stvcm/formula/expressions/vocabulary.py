"""The functions that every formula knows, and what a saved formula may use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing

CONTRASTS = "stvcm.contrasts"  # the key under which C() leaves its contrasts in Series.attrs


def _categorical(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    labels = pd.Series(values).astype("category")
    found = labels.cat.categories
    if found.dtype.kind == "f" and np.all(found == np.round(found)) and np.all(abs(found) < 2**53):
        # One missing value turns a column of years into floats; the labels should not change.
        labels = labels.cat.rename_categories(found.astype("int64"))
    if levels is not None:
        if left_out := [label for label in labels.dropna().unique() if label not in list(levels)]:
            raise DataError(
                f"{labels.name or 'A factor'} holds {listing(left_out)}, which levels= does not "
                "list. List every level, or remove those rows."
            )
        labels = labels.cat.set_categories(list(levels))
    labels.attrs = {CONTRASTS: contrasts}
    return labels


def _factor(values: Any, levels: Any = None) -> pd.Series:
    return _categorical(values, levels=levels)


def _relevel(values: Any, ref: Any) -> pd.Series:
    others = [label for label in _categorical(values).cat.categories if label != ref]
    return _categorical(values, levels=[ref, *others])


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


# These get their arguments as floats.
NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor", "sin", "cos", "tan")},
    "log": _log,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's own computes x ** 10
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "pmin": np.minimum,
    "pmax": np.maximum,
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    "plogis": lambda x: np.exp(-np.logaddexp(0, -x)),
    "as.numeric": lambda x: x,
    "mean": lambda x: np.mean(x),
    "median": lambda x: np.median(x),
    "sd": lambda x: np.std(x, ddof=1),
    "min": lambda x: np.min(x),
    "max": lambda x: np.max(x),
    "cbind": lambda successes, failures, /: np.column_stack(
        np.broadcast_arrays(successes, failures)
    ),
}
# These get columns as they are.
GENERAL: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": _categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "ifelse": np.where,
    "c": lambda *values: list(values),
}
# formulaic provides these. The first learn from the data at the fit and replay it afterwards.
TRANSFORMS = ("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc")
CODINGS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")),
)
VALUES: dict[str, Any] = {"pi": np.pi, "int": int, "float": float, "str": str, "bool": bool}
FLAGS = {"T": True, "F": False}

REMEDIES = {
    "lag": "Add the lagged values to the table, with data.groupby(unit)[column].shift().",
    "ns": 'A natural spline is cr(z, df=4, constraints="center").',
    "cut": "Add the classes to the table as a column, with pandas.cut.",
    "ln": "The natural logarithm is log().",
    "logit": "Write qlogis(), or import scipy.special.logit.",
    "interaction": "Write a:b.",
}

# A saved formula may use these and numpy's ufuncs. None of them reads a file or runs text.
_SAFE_NUMPY = {
    *("pi", "e", "inf", "nan", "where", "clip", "round", "isin", "digitize", "interp", "sinc"),
    *("mean", "median", "std", "var", "min", "max", "sum", "ptp", "quantile", "percentile"),
    *("nanmean", "nanmedian", "nanstd", "nanmin", "nanmax", "array", "asarray", "column_stack"),
    *("arange", "linspace", "float64", "int64", "datetime64"),
}
SAFE_ATTRIBUTES = {
    *("dt", "year", "quarter", "month", "day", "hour", "minute", "days", "dayofweek", "weekday"),
    *("dayofyear", "day_of_week", "day_of_year", "day_name", "month_name"),
    *("mean", "median", "std", "var", "min", "max", "sum", "quantile", "abs", "round", "clip"),
    *("astype", "isin", "between", "map", "unique", "values", "to_numpy"),
    *("str", "lower", "upper", "strip", "startswith", "endswith"),
}


def known(name: str) -> Any:
    """What a name means in every formula, or None."""
    for table in (NUMERIC, GENERAL, VALUES, FLAGS):
        if name in table:
            return table[name]
    root, _, rest = name.partition(".")
    if root in ("np", "numpy") and rest.isidentifier():
        return getattr(np, rest, None)
    if name in TRANSFORMS or name in CODINGS:
        from formulaic.transforms import TRANSFORMS as provided  # slow to import, seldom needed

        return getattr(provided[root], rest) if rest else provided[root]
    return None


def is_safe(name: str) -> bool:
    """Whether a formula read from a file may use this name without the caller passing it."""
    root, _, rest = name.partition(".")
    if root in ("np", "numpy"):
        return rest in _SAFE_NUMPY or isinstance(vars(np).get(rest), np.ufunc)
    return known(name) is not None


def function_names() -> Sequence[str]:
    """The names to choose from when a function is misspelt."""
    numpy = [f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc)]
    return ["s", "ti", "te", "offset", *NUMERIC, *GENERAL, *TRANSFORMS, *CODINGS, *numpy]
