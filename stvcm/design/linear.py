"""From a formula without smooths to a response and a matrix of full rank."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.parametric import Parametric
from stvcm.errors import DataError, listing
from stvcm.formula import ParsedFormula, parse
from stvcm.formula.expressions.expression import (
    Expression,
    caller_context,
    columns_used,
    formula_table,
)
from stvcm.inputs.columns import numeric
from stvcm.inputs.tables import RowMask, complete_rows, require_columns


@dataclass(frozen=True, eq=False, repr=False)
class LinearData:
    """The complete rows of a table, as a linear model sees them.

    Attributes
    ----------
    frame
        The rows kept, with their own index and all their columns.
    response
        By position and not yet converted; a DataFrame for cbind(successes, failures).
    offset
        The sum of the formula's offsets, or None.
    """

    parsed: ParsedFormula
    frame: pd.DataFrame
    mask: RowMask
    response: pd.Series
    parametric: Parametric
    X: np.ndarray
    offset: np.ndarray | None

    def __repr__(self) -> str:
        return f"LinearData({self.parsed.text!r}, {len(self.frame):,} rows)"


def linear_data(
    formula: str | ParsedFormula,
    data: Any,
    *,
    extra: Sequence[str] = (),
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    caller: str = "fit_local",
) -> LinearData:
    """Check a formula and a table, and build the design.

    Parameters
    ----------
    extra
        Other columns that a row needs in order to be kept.
    caller
        The entry point to name in errors.

    Examples
    --------
    >>> data = {"y": [1.0, 3.0, 2.0, 5.0], "z": [0.0, 1.0, 2.0, 3.0]}
    >>> linear_data("y ~ z", data).X.shape
    (4, 2)
    """
    parsed, context = parse(formula), caller_context(context)
    _refuse_smooths_and_bars(parsed, caller)
    frame = formula_table(parsed, data, context, extra)
    used = columns_used(parsed, frame, context)
    require_columns(frame, list(extra))
    mask = complete_rows(frame, list(dict.fromkeys([*used, *extra])), missing=missing)
    frame = frame.iloc[np.flatnonzero(mask.keep)]
    response = Expression.learn(parsed.response, frame, context).evaluate(frame)
    parametric = Parametric.learn(parsed, frame, context)
    X = parametric.matrix(frame)
    check_full_rank(X, parametric.names)
    offsets = [Expression.learn(text, frame, context) for text in parsed.offsets]
    values = [numeric(offset.evaluate(frame), offset.name) for offset in offsets]
    return LinearData(
        parsed, frame, mask, response, parametric, X, np.sum(values, axis=0) if values else None
    )


def _refuse_smooths_and_bars(parsed: ParsedFormula, caller: str) -> None:
    found = [(f"smooths such as {smooth.label}", smooth.span) for smooth in parsed.smooths]
    found += [(f"random effects such as {effect.label}", effect.span) for effect in parsed.random]
    if parsed.group is not None:
        found.append((f"| {parsed.group}", parsed.span_of(parsed.group)))
    if found:
        what, span = found[0]
        raise parsed.error(f"{caller}() does not take {what}: remove it, or use stvcm.fit().", span)


def check_full_rank(X: np.ndarray, names: Sequence[str]) -> None:
    """Refuse too few rows, and name the first column that is constant or follows from others."""
    rows, width = X.shape
    if rows <= width:
        raise DataError(
            f"There are too few rows: {rows:,} for {width:,} coefficients. "
            "Use more data or fewer terms."
        )
    has_intercept = width > 0 and names[0] == "Intercept"
    columns = np.array(X, dtype=float)
    flat = np.ptp(columns, axis=0) <= 1e-14 * np.abs(columns).max(axis=0)
    for j in range(has_intercept, width):
        if flat[j] and (has_intercept or columns[0, j] == 0):
            raise DataError(
                f"{names[j]!r} is constant ({columns[0, j]:g} in every row used), so its effect "
                "cannot be estimated. Remove it from the formula."
            )
    if has_intercept:  # or else a large offset, as in UTM coordinates, would look like aliasing
        columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    triangle = np.asarray(np.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r"))
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)[:1]:
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [names[int(i)] for i in np.flatnonzero(np.abs(weights) > 1e-6)]
        raise DataError(
            f"{names[j]!r} is collinear with {listing(others)}, so their effects cannot be told "
            "apart. Remove one of them from the formula."
        )
