"""From a formula and two tables to one matrix, with each spline summed over the sub-periods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from stvcm.basis.margin import Margin
from stvcm.design.linear import check_full_rank
from stvcm.design.parametric import Parametric
from stvcm.errors import DataError, warn
from stvcm.formula import ParsedFormula
from stvcm.formula.expressions.expression import Expression, columns_used
from stvcm.formula.expressions.names import Names
from stvcm.formula.terms import Smooth
from stvcm.inputs.columns import check_varies, numeric
from stvcm.inputs.tables import complete_rows, require_columns
from stvcm.mixed_frequency.join import Join, join, join_keys
from stvcm.mixed_frequency.keys import has_values
from stvcm.mixed_frequency.rows import Calendar, PanelRows

COUNT = "n_subperiods"


@dataclass(frozen=True, eq=False)
class SummedSmooth:
    """The basis of one f, centred so that f averages zero over the readings that were fitted."""

    label: str
    variable: Expression
    margin: Margin
    means: np.ndarray
    quantiles: np.ndarray  # of the readings, for the grid and the rug of a plot

    @classmethod
    def learn(
        cls, parsed: ParsedFormula, term: Smooth, high: pd.DataFrame, context: Mapping[str, Any]
    ) -> SummedSmooth:
        variable = Expression.learn(term.variables[0], high, context)
        readings = numeric(variable.evaluate(high), variable.name)
        points, counts = np.unique(readings, return_counts=True)
        try:
            margin = Margin.learn(points[:, None], term.margins[0].bs, term.margins[0].k)
        except DataError as error:
            raise DataError(f"{term.label} cannot be built: {error}") from None
        means = counts @ margin.evaluate(points[:, None]) / len(readings)
        quantiles = np.quantile(readings, np.linspace(0, 1, 501), method="nearest")
        return cls(term.label, variable, margin, means, quantiles)

    def readings(self, high: pd.DataFrame) -> np.ndarray:
        return numeric(self.variable.evaluate(high), self.variable.name)

    def basis(self, readings: np.ndarray) -> np.ndarray:
        return self.margin.evaluate(readings[:, None]) - self.means

    def check_range(self, readings: np.ndarray) -> None:
        low, high = self.quantiles[[0, -1]]
        room = 0.05 * (high - low)
        if beyond := int(((readings < low - room) | (readings > high + room)).sum()):
            warn(
                f"{beyond:,} readings of {self.variable.name!r} lie well outside the fitted "
                f"range, {low:g} to {high:g}, where {self.label} is extrapolated."
            )


@dataclass(frozen=True, eq=False)
class SummedDesign:
    """The recipe for the model's matrix: parametric columns, the count if any, then the splines.

    A constant in f adds that constant times the number of sub-periods to the response. When the
    number varies this is a column of its own, and `fixed_count` is None.
    """

    response: str
    parametric: Parametric
    offsets: tuple[Expression, ...]
    smooths: tuple[SummedSmooth, ...]
    keys: tuple[str, ...]
    subperiods: int | str | None
    counted: bool
    fixed_count: int | None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns before the splines."""
        return self.parametric.names + (COUNT,) * self.counted

    @property
    def blocks(self) -> list[slice]:
        """Where each smooth's columns stand."""
        ends = np.cumsum([len(self.names), *(smooth.margin.width for smooth in self.smooths)])
        return [slice(int(a), int(b)) for a, b in pairwise(ends)]

    @property
    def penalty_weights(self) -> np.ndarray:
        """A row for each smooth, with the prior precisions of its own columns."""
        weights = np.zeros((len(self.smooths), self.blocks[-1].stop))
        for row, smooth, block in zip(weights, self.smooths, self.blocks, strict=True):
            row[block] = smooth.margin.precision
        return weights

    def matrix(self, low: pd.DataFrame, high: pd.DataFrame, joined: Join) -> np.ndarray:
        """A row for each usable low row."""
        high = high.iloc[joined.used]
        return np.hstack(
            [
                self.parametric.matrix(low[joined.usable]),
                joined.count[joined.usable, None][:, : int(self.counted)],
                *(joined.sum(smooth.basis(smooth.readings(high))) for smooth in self.smooths),
            ]
        )

    def offset(self, low: pd.DataFrame) -> np.ndarray:
        return sum((numeric(e.evaluate(low), e.name) for e in self.offsets), np.zeros(len(low)))

    def replay(self, low: pd.DataFrame, high: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """For new tables: the positions of the low rows with sums, their matrix and offset."""
        stated = [self.subperiods] if isinstance(self.subperiods, str) else []
        require_columns(low, [*self.keys, *self.parametric.columns, *stated], table="low")
        keyed = np.flatnonzero(has_values(low, [*self.keys, *stated]))
        if not keyed.size:
            raise DataError(f"No row of low has a value in each of {[*self.keys, *stated]}.")
        low = low.iloc[keyed]
        columns = list(dict.fromkeys(c for s in self.smooths for c in s.variable.columns))
        # If every fitted period had one length, nothing is known about any other.
        joined = join(low, high, self.keys, columns, self.fixed_count or self.subperiods)
        if not joined.usable.any():
            raise DataError(f"No row can be predicted. {joined.problems(low)}")
        if problems := joined.problems(low):
            warn(f"{problems} Their predictions are NaN.")
        if doubts := joined.doubts(low):
            warn(doubts)
        for smooth in self.smooths:
            smooth.check_range(smooth.readings(high.iloc[joined.used]))
        offset = self.offset(low[joined.usable])
        return keyed[joined.usable], self.matrix(low, high, joined), offset


def build(
    parsed: ParsedFormula,
    low: pd.DataFrame,
    high: pd.DataFrame,
    unit: tuple[str, ...],
    time: str,
    subperiods: int | str | None,
    missing: str,
    context: Mapping[str, Any],
) -> tuple[SummedDesign, PanelRows, list[str]]:
    """Check and join the tables. Returns the recipe, the rows to fit, and notes on the rest."""
    _check_terms(parsed)
    require_columns(low, unit, "unit=", "low")
    require_columns(low, [time], "time=", "low")
    stated = [subperiods] if isinstance(subperiods, str) else []
    require_columns(low, stated, "subperiods=", "low")
    low_columns, high_columns = _columns(parsed, low, high, context)
    mask = complete_rows(low, [*low_columns, *unit, time, *stated], missing)
    # Learned before any row is dropped, so that duplicates show and dropped periods are gaps.
    calendar = Calendar.learn(low[has_values(low, [*unit, time])], unit, time)
    low = low[mask.keep]
    keys = join_keys(low, high, unit, time, high_columns)
    joined = join(low, high, keys, high_columns, subperiods)
    notes = [mask.note(), *_report(joined, low, missing)]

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
        smooths=tuple(SummedSmooth.learn(parsed, s, readings, context) for s in parsed.smooths),
        keys=keys,
        subperiods=subperiods,
        counted=True,
        fixed_count=None if np.ptp(count) else int(count[0]),
    )
    X = design.matrix(low, high, joined)
    width = len(design.parametric.names)
    if _spanned(X[:, :width], count):
        design, X = replace(design, counted=False), np.delete(X, width, axis=1)
    _check_identified(design, X)
    rows = PanelRows.arrange(calendar, kept, X, y, design.offset(kept), count)
    if _spanned(rows.X[:, ~design.penalty_weights.any(axis=0)], rows.y, tolerance=1e-13):
        raise DataError(
            f"The response {response.name!r} is an exact function of the covariates, so there "
            "are no errors to model. Check the formula."
        )
    return design, rows, notes


def _check_terms(parsed: ParsedFormula) -> None:
    takes = "fit_mixed_frequency() takes"
    if parsed.group is not None:
        raise parsed.error(f"{takes} no groups: remove this.", parsed.span_of(parsed.group))
    for effect in parsed.random:
        raise parsed.error(f"{takes} no random effects: use C() for a level each.", effect.span)
    for smooth in parsed.smooths:
        if smooth.by or len(smooth.variables) > 1 or smooth.margins[0].bs == "mrf":
            message = f"{takes} smooths of one numeric variable, without by=, such as s(rain)."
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
        from_high += Names.find(smooth.variables[0], both, context).columns
        for column in (c for c in from_high if c not in high.columns):
            raise parsed.error(
                f"Smooths are summed over the rows of high, which has no column {column!r}. "
                f"For a curve in a column of low, use bs({column}, df=5).",
                smooth.span,
            )
    return from_low, list(dict.fromkeys(from_high))


def _report(joined: Join, low: pd.DataFrame, missing: str) -> list[str]:
    """Raise or warn about rows without a trustworthy sum, and return what was said."""
    problems, doubts = joined.problems(low), joined.doubts(low)
    if not joined.usable.any():
        raise DataError(f"No row of low has all its rows in high. {problems}")
    if missing == "raise" and problems:
        raise DataError(f"{problems} Fill them in, or pass missing='drop' to leave those rows out.")
    if missing == "raise" and doubts:
        raise DataError(doubts)
    notes = [
        problems and f"{problems} Those rows were dropped.",
        doubts and f"{doubts} They were summed as they are.",
    ]
    for note in filter(None, notes):
        warn(note)
    if spare := int((joined.member < 0).sum()):
        notes.append(f"{spare:,} rows of high belong to no complete row of low, and are not used.")
    return notes


def _spanned(columns: np.ndarray, values: np.ndarray, tolerance: float = 1e-8) -> bool:
    basis = np.linalg.qr(columns)[0]
    left = values - basis @ (basis.T @ values)
    return bool(np.linalg.norm(left) <= tolerance * np.linalg.norm(values))


def _check_identified(design: SummedDesign, X: np.ndarray) -> None:
    if design.counted and COUNT in design.parametric.names:
        raise DataError(f"{COUNT!r} is the name of the number of sub-periods: rename that column.")
    names = list(design.names)
    for smooth, block in zip(design.smooths, design.blocks, strict=True):
        if np.ptp(X[:, block], axis=0).max() < 1e-8:
            raise DataError(
                f"{smooth.variable.name!r} takes the same values in every period, so the sum of "
                f"{smooth.label} is constant and cannot be estimated. Remove it from the formula."
            )
        names += [f"the linear part of {smooth.label}"] * int((smooth.margin.precision == 0).sum())
    check_full_rank(X[:, ~design.penalty_weights.any(axis=0)], names)
