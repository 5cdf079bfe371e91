"""From a formula and two tables to a design and its rows, refusing what cannot work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.learning import random_terms
from stvcm.design.linear import check_full_rank
from stvcm.design.parametric import Parametric
from stvcm.design.size import check_size
from stvcm.engine.identify import aliased_columns
from stvcm.errors import DataError, warn
from stvcm.formula import ParsedFormula, Smoothing
from stvcm.formula.expressions.expression import Expression, columns_used
from stvcm.formula.expressions.names import Names
from stvcm.inputs.columns import check_varies, numeric
from stvcm.inputs.tables import complete_rows, require_columns
from stvcm.mixed_frequency.design import COUNT, SummedDesign
from stvcm.mixed_frequency.join import Join, join, join_keys
from stvcm.mixed_frequency.keys import has_values
from stvcm.mixed_frequency.lengths import Lengths, repeated_dates
from stvcm.mixed_frequency.rows import Calendar, PanelRows
from stvcm.mixed_frequency.smooths import learn_smooths


def build(
    parsed: ParsedFormula,
    low: pd.DataFrame,
    high: pd.DataFrame,
    unit: tuple[str, ...],
    time: str,
    subperiods: int | str | None,
    missing: str,
    context: Mapping[str, Any],
) -> tuple[SummedDesign, PanelRows, int]:
    """Check and join the tables. Returns the recipe, the rows, and how many readings are spare."""
    _check_terms(parsed)
    require_columns(low, unit, "unit=", "low")
    require_columns(low, [time], "time=", "low")
    stated = [subperiods] if isinstance(subperiods, str) else []
    require_columns(low, stated, "subperiods=", "low")
    low_columns, high_columns = _columns(parsed, low, high, context)
    mask = complete_rows(low, [*low_columns, *unit, time, *stated], missing)
    # Learned before any row is dropped, so that duplicates show.
    calendar = Calendar.learn(low[has_values(low, [*unit, time])], unit, time)
    low = low[mask.keep]
    keys = join_keys(low, high, unit, time, high_columns)
    joined = join(low, high, keys, high_columns, subperiods)
    if not joined.usable.any():
        raise DataError(f"No row of low has all its rows in high. {joined.problems(low)}")
    lengths, doubts = None, ""
    if subperiods is None:
        lengths = Lengths.learn(joined, low, high)
        doubts = lengths.doubts(joined, low, high)
        if stacked := repeated_dates(joined, high, unit, high_columns):
            warn(stacked)
    _report(joined, low, doubts, missing)

    kept, readings = low[joined.usable], high.iloc[joined.used]
    response = Expression.learn(parsed.response, kept, context)
    if response.parts:
        raise parsed.error("The response must be one column.", parsed.span_of(parsed.response))
    y = numeric(response.evaluate(kept), response.name)
    check_varies(y, response.name, "the response")
    count = joined.count[joined.usable]
    design = SummedDesign(
        response=response.name,
        parametric=Parametric.learn(parsed, kept, context),
        offsets=tuple(Expression.learn(text, kept, context) for text in parsed.offsets),
        smooths=learn_smooths(parsed, readings, context),
        keys=keys,
        subperiods=subperiods,
        counted=True,
        fixed_count=None if np.ptp(count) else int(count[0]),
        lengths=lengths,
    )
    X = design.matrix(low, high, joined)
    width = len(design.parametric.names)
    if _spanned(X[:, :width], count):
        design, X = replace(design, counted=False), np.delete(X, width, axis=1)
    design, X = _without_unseen_columns(design, X)
    _check_identified(design, X)
    random = random_terms(parsed, kept, context, X.shape[1], calendar.units(kept))
    design = replace(design, random=random)
    if random:
        _check_random(design, len(kept))
    rows = PanelRows.arrange(calendar, kept, X, y, design.offset(kept), count, random)
    if _spanned(rows.X[:, design.unpenalized], rows.y, tolerance=1e-13):
        raise DataError(
            f"The response {response.name!r} is an exact function of the covariates, so there "
            "are no errors to model. Check the formula."
        )
    return design, rows, int((joined.member < 0).sum())


def _check_terms(parsed: ParsedFormula) -> None:
    takes = "fit_mixed_frequency() takes"
    if parsed.group is not None:
        raise parsed.error(f"{takes} no groups: remove this.", parsed.span_of(parsed.group))
    for smooth in parsed.smooths:
        size = {"s": 1, "te": 2}.get(smooth.kind)
        if (
            smooth.by
            or not len(smooth.variables) == len(smooth.margins) == size
            or any(margin.bs == "mrf" for margin in smooth.margins)
        ):
            message = (
                f"{takes} s() of one numeric variable or te() of two, without by=, such as "
                "s(rain) or te(rain, month)."
            )
            raise parsed.error(message, smooth.span)
        if smooth.of_levels or smooth.smoothing != Smoothing():
            message = (
                f'{takes} no fx=, sp= or id=, and no bs="re", "fs" or "sz". Leave that out; a '
                "random effect is (1 | g)."
            )
            raise parsed.error(message, smooth.span)
    if not parsed.smooths:
        message = "The formula needs a smooth of a column of high, such as s(rain)."
        raise parsed.error(message, (0, len(parsed.text)))


def _columns(
    parsed: ParsedFormula, low: pd.DataFrame, high: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """The columns read from each table: smooths read high, and all else reads low."""
    both = pd.DataFrame(columns=list(dict.fromkeys([*low.columns, *high.columns])))
    columns_used(parsed, both, context)
    from_low = columns_used(replace(parsed, smooths=()), both, context)
    if from_low[0] not in low.columns:
        raise DataError(
            f"The response {from_low[0]!r} is in high, not in low. The table with one row for each "
            "unit and period comes first."
        )
    for column in (c for c in from_low if c not in low.columns):
        raise parsed.error(
            f"{column!r} is a column of high, which only smooths can read. Write s({column}), or "
            "add its total or mean for each period to low.",
            parsed.span_of(column),
        )
    from_high = []
    for smooth in parsed.smooths:
        from_high += [c for v in smooth.variables for c in Names.find(v, both, context).columns]
        for column in (c for c in from_high if c not in high.columns):
            raise parsed.error(
                f"Smooths are summed over the rows of high, which has no column {column!r}. "
                f"For a curve in a column of low, use bs({column}, df=5).",
                smooth.span,
            )
    return from_low, list(dict.fromkeys(from_high))


def _report(joined: Join, low: pd.DataFrame, doubts: str, missing: str) -> None:
    """Raise or warn about rows without a trustworthy sum."""
    problems = joined.problems(low)
    if missing == "raise" and problems:
        raise DataError(f"{problems} Fill them in, or pass missing='drop' to leave those rows out.")
    if missing == "raise" and doubts:
        raise DataError(doubts)
    if problems:
        warn(f"{problems} Those rows were dropped.")
    if doubts:
        warn(f"{doubts} They were summed as they are.")


def _spanned(columns: np.ndarray, values: np.ndarray, tolerance: float = 1e-8) -> bool:
    basis = np.linalg.qr(columns)[0]
    left = values - basis @ (basis.T @ values)
    return bool(np.linalg.norm(left) <= tolerance * np.linalg.norm(values))


def _without_unseen_columns(design: SummedDesign, X: np.ndarray) -> tuple[SummedDesign, np.ndarray]:
    """Drop the columns of te() in one variable whose sums are constant, or repeat a fixed effect.

    The months of te(rain, month) are such, when every period has the same ones.
    """
    fixed, blocks = design.unpenalized, design.blocks
    optional = np.zeros(X.shape[1], dtype=bool)
    for smooth, block in zip(design.smooths, blocks, strict=True):
        if smooth.slices:
            optional[block.start + np.r_[0, smooth.alone(0), smooth.alone(1)]] = True
    unseen = optional & (np.ptp(X, axis=0) < 1e-8)
    order = np.r_[np.flatnonzero(fixed & ~optional), np.flatnonzero(fixed & optional & ~unseen)]
    centred = X[:, order] - X[:, order].mean(axis=0)
    unseen[order[list(aliased_columns(centred.T @ centred))]] = True
    unseen &= optional
    smooths = tuple(
        replace(smooth, dropped=tuple(np.flatnonzero(unseen[block]).tolist()))
        for smooth, block in zip(design.smooths, blocks, strict=True)
    )
    return replace(design, smooths=smooths), X[:, ~unseen]


def _check_random(design: SummedDesign, count: int) -> None:
    for term in design.random:
        if term.slope is None and len(term.factor) == count:
            raise DataError(
                f"{term.label} has a level for every row, so the errors hold it already. It is for "
                "rows that share a level, such as several units at one site in one year."
            )
    widths = {term.label: len(term.factor) for term in design.random}
    check_size(design.layout, widths, 4 * count * design.layout.width)


def _check_identified(design: SummedDesign, X: np.ndarray) -> None:
    if design.counted and COUNT in design.parametric.names:
        raise DataError(f"{COUNT!r} is the name of the number of sub-periods: rename that column.")
    names = list(design.names)
    for smooth, block in zip(design.smooths, design.blocks, strict=True):
        variables = " and ".join(repr(reading.name) for reading in smooth.readings)
        if not (np.ptp(X[:, block], axis=0) >= 1e-8).any():
            raise DataError(
                f"The sum of {smooth.label} is constant and cannot be estimated, as high has the "
                f"same values in every period for {variables}. Remove it from the formula."
            )
        if not any(map(smooth.has_effect, range(len(smooth.readings)))):
            raise DataError(
                f"{smooth.label} holds the effects of {variables} too, and another term repeats "
                "one of them. Remove that term: te() needs no s() beside it."
            )
        names += [f"the linear part of {smooth.label}"] * int(design.unpenalized[block].sum())
    check_full_rank(X[:, design.unpenalized], names)
