"""The entry point: formula and tables -> design -> estimator -> result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from stvcm.errors import check_choice, kept_warnings, warn
from stvcm.formula import parse
from stvcm.formula.expressions.expression import caller_context
from stvcm.inputs.tables import as_frame
from stvcm.mixed_frequency.backfit import backfit
from stvcm.mixed_frequency.joint import fit_jointly
from stvcm.mixed_frequency.keys import column_names
from stvcm.mixed_frequency.preparation import build
from stvcm.mixed_frequency.result import MixedFrequencyFit


def fit_mixed_frequency(
    formula: str,
    low: Any,
    high: Any,
    *,
    unit: str | Sequence[str] | None = None,
    time: str,
    method: str = "reml",
    subperiods: int | str | None = None,
    cov_type: str = "nonrobust",
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> MixedFrequencyFit:
    """Fit a panel in which a covariate is measured more often than the response.

    The model is y[i, t] = sum over k of f(x[i, t, k]) + z[i, t]' beta + e[i, t], where k runs over
    the sub-periods of period t and each unit's errors are AR(1).

    Parameters
    ----------
    formula
        Such as ``"y ~ s(rain) + z + w"``. Smooths read `high`; everything else reads `low`.
        ``te(rain, month)`` lets f differ by sub-period, and ``(1 | site:year)`` is a random effect.
    low
        A table with one row for each unit and period.
    high
        A table with one row for each sub-period. It joins `low` on `time` and on whichever `unit`
        columns it has, so several units can share one series.
    unit, time
        The column or columns that name a unit, and the column that names the period. A single
        series needs no `unit`.
    method
        "reml" is one joint fit, with standard errors and bands. "backfit" is the five steps in
        Pamplona, Lansangan and Barrios (2019).
    subperiods
        How many rows of `high` make a complete period: a number, or a column of `low`. Without
        it, periods of an unusual length are named in a warning, and summed as they are.
    cov_type
        "nonrobust" takes the units as independent. "cluster" allows for shocks that they share
        in a period, and for unequal variances.
    missing
        "drop" leaves out rows of `low` that have missing values or incomplete periods, with a
        warning that names them. "raise" refuses them.
    context
        Names that the formula may use beside the columns; by default, the caller's.

    Examples
    --------
    >>> from stvcm.datasets import simulate_mixed_frequency
    >>> low, high = simulate_mixed_frequency(rho=0.5)
    >>> fit = fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")
    >>> print(f"{fit.params['z']:.1f} {low['beta'][0]:.1f} {fit.rho:.1f}")
    1.2 1.2 0.5
    """
    method = method.lower() if isinstance(method, str) else method  # R writes "REML"
    check_choice("method", method, ("reml", "backfit"))
    check_choice("cov_type", cov_type, ("nonrobust", "cluster"))
    if method == "backfit" and cov_type == "cluster":
        raise ValueError("Backfitting gives no standard errors: use cov_type with method='reml'.")
    units = () if unit is None else column_names("unit", unit)
    if not isinstance(time, str) or time in units:
        raise ValueError("time= takes the name of one column, which is not among those of unit=.")
    context = caller_context(context)
    parsed = parse(formula, context)

    def named(headers: pd.DataFrame) -> list[str]:
        return [c for c in headers.columns if c in formula or c in (*units, time, subperiods)]

    with kept_warnings() as notes:
        low, high = as_frame(low, "low", named), as_frame(high, "high", named)
        design, rows, spare = build(parsed, low, high, units, time, subperiods, missing, context)
    estimate = fit_jointly(design, rows, cov_type) if method == "reml" else backfit(design, rows)
    for note in estimate.notes:
        warn(note)
    if spare:
        notes.append(f"{spare:,} rows of high belong to no complete row of low, and are not used.")
    notes += estimate.notes
    return MixedFrequencyFit(formula, method, cov_type, design, rows, estimate, tuple(notes))
