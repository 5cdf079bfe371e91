"""Match each low-frequency row to its high-frequency rows, and say which have no sum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing
from stvcm.inputs.columns import is_missing, numeric
from stvcm.inputs.labels import Levels, plain_label, respelled
from stvcm.inputs.tables import require_columns
from stvcm.inputs.times import Axis
from stvcm.mixed_frequency.keys import combine, has_values, name_rows, refuse_duplicates, show


@dataclass(frozen=True, eq=False)
class Join:
    """Low rows with the same key share one *cell* of high rows, as units share a weather station.

    Attributes
    ----------
    cell, member
        The cell of each low row, and of each high row (-1 if no low row uses it).
    period, count
        Each low row's period on the time axis, and its number of high rows.
    incomplete
        Which low rows have no sum, by reason.
    """

    keys: tuple[str, ...]
    cell: np.ndarray
    member: np.ndarray
    period: np.ndarray
    count: np.ndarray
    incomplete: dict[str, np.ndarray]

    @property
    def usable(self) -> np.ndarray:
        """Which low rows have all their high rows."""
        return ~np.any(list(self.incomplete.values()), axis=0)

    @property
    def used(self) -> np.ndarray:
        """The positions of the high rows that the usable low rows need."""
        return np.flatnonzero(np.isin(self.member, self.cell[self.usable]))

    def problems(self, low: pd.DataFrame) -> str:
        """Sentences that name the low rows without a sum."""
        return " ".join(
            f"{rows.sum():,} of {len(low):,} rows of low have {reason}: "
            f"{name_rows(low, self.keys, np.flatnonzero(rows))}."
            for reason, rows in self.incomplete.items()
            if rows.any()
        )


def join_keys(
    low: pd.DataFrame, high: pd.DataFrame, unit: Sequence[str], time: str, used: Sequence[str]
) -> tuple[str, ...]:
    """The unit columns that both tables have, and the time column.

    A column of `high` that was meant as a key but is not one would make each sum run over
    several units' series, so look for one.
    """
    require_columns(high, [time], "time=", "high")
    keys = (*(column for column in unit if column in high.columns), time)
    absent = [column for column in unit if column not in keys]
    for column in (c for c in high.columns if c not in keys and c not in used):
        for name in absent:
            if _same_labels(high[column], low[name]) or str(column).lower() == name.lower():
                raise DataError(
                    f"high has no column {name!r}, but its column {column!r} seems to hold the "
                    f"same units. Rename it to {name!r}, or drop it if all units share one series."
                )
        if column in low.columns and _tells_series_apart(low, high, column, unit, keys):
            raise DataError(
                f"Both tables have a column {column!r}, which seems to tell the series of high "
                f"apart. Join on it with unit={[column, *unit]}, or drop it from high."
            )
    return keys


def _same_labels(values: pd.Series, units: pd.Series) -> bool:
    # Whole numbers are not compared: twelve units and twelve months would look alike.
    labels = {plain_label(v) for v in units.dropna().unique() if isinstance(v, str)}
    if len(labels) < 2 or values.dtype.kind in "biufmM":
        return False
    return len(labels & {plain_label(v) for v in values.dropna().unique()}) > len(labels) / 2


def _tells_series_apart(
    low: pd.DataFrame, high: pd.DataFrame, column: str, unit: Sequence[str], keys: Sequence[str]
) -> bool:
    def most_values(frame: pd.DataFrame, by: Sequence[str]) -> int:
        groups = frame.groupby(list(by) or np.zeros(len(frame)), observed=True)
        return groups[column].nunique().max()

    return most_values(low, unit) == 1 and most_values(high, keys) > 1


def join(
    low: pd.DataFrame,
    high: pd.DataFrame,
    keys: tuple[str, ...],
    columns: Sequence[str],
    subperiods: int | str | None,
) -> Join:
    """Join low rows, whose keys are complete, to the `columns` of `high`."""
    require_columns(high, [*keys, *columns], table="high")
    lost = np.flatnonzero(~has_values(high, keys) & has_values(high, columns))
    if lost.size:
        raise DataError(
            f"{lost.size:,} rows of high have values but lack {' or '.join(map(repr, keys))}, so "
            f"their period is unknown (index {listing(high.index[lost], 5)}). Fill in or drop them."
        )
    times = _times(low[keys[-1]], high[keys[-1]], keys[-1])
    code = combine([*(_units(low[key], high[key], key) for key in keys[:-1]), times])
    cell, member = code[: len(low)], code[len(low) :]
    member = np.where(np.isin(member, cell), member, -1)
    matched = member >= 0
    _refuse_repeated_readings(high[matched], member[matched], keys, columns)

    count = np.bincount(member[matched], minlength=cell.max() + 1)[cell]
    # Timestamps would match each period's first reading, and silently lose the rest.
    own, offered = np.unique(times[: len(low)]), np.unique(times[len(low) :])
    per_period = np.diff(np.searchsorted(offered, own))
    if count.max() == 1 and per_period.size and per_period.min() > 1:
        raise DataError(
            f"Each period matches a single row of high, whose {keys[-1]!r} holds finer times. It "
            "must name the period that a reading belongs to: round it down, as with "
            ".dt.floor('D') or .dt.to_period('M')."
        )
    incomplete = {"no rows in high": count == 0}
    blank = {column: np.isin(cell, member[is_missing(high[column])]) for column in columns}
    lacking = " or ".join(repr(column) for column in columns if blank[column].any())
    incomplete[f"missing values of {lacking} in high"] = np.any(list(blank.values()), axis=0)
    joined = Join(keys, cell, member, times[: len(low)], count, incomplete)
    if subperiods is None:
        return joined
    expected = _expected(low, subperiods)
    stated = f"the {subperiods!r} expected"
    if (surplus := np.flatnonzero(count > expected)).size:
        raise DataError(
            f"high has more rows than {stated} for "
            f"{name_rows(low, keys, surplus)}. Look for duplicate rows, or for a unit column that "
            "the tables do not share."
        )
    short = {f"fewer rows in high than {stated}": joined.usable & (count < expected)}
    return replace(joined, incomplete=incomplete | short)


def _units(low: pd.Series, high: pd.Series, name: str) -> np.ndarray:
    """Codes for the labels of both tables, one after the other."""
    levels, offered = Levels.learn(low, name), Levels.learn(high, name)
    absent = set(levels.labels) - set(offered.labels)
    twin = respelled(sorted(absent, key=repr), offered.labels)
    if twin or len(absent) == len(levels.labels):
        raise DataError(
            f"The labels of {name!r} do not match: low has {listing(sorted(absent, key=repr))} "
            f"and high has {listing(offered.labels)}.{twin}"
        )
    known = {label: code for code, label in enumerate(levels.labels)}
    recode = np.array([*(known.get(label, -1) for label in offered.labels), -1])
    return np.concatenate([levels.codes(low), recode[offered.codes(high)]])


def _times(low: pd.Series, high: pd.Series, name: str) -> np.ndarray:
    """The periods of both tables as numbers, one after the other."""
    axis, other = Axis.of(low, name), Axis.of(high, name)
    examples = f"low has {show(low.iloc[0])} and high has {show(high.dropna().iloc[0])}"
    alike = axis.kind == other.kind and (axis.kind != "period" or axis.unit == other.unit)
    # Pandas periods in low know which dates they contain.
    if not alike and (axis.kind, other.kind) != ("period", "datetime"):
        raise DataError(f"{name!r} must be of one kind in both tables, but {examples}.")
    periods, readings = axis.encode(low), axis.encode(high)
    if not np.isin(readings, periods).any():
        raise DataError(f"The two tables share no value of {name!r}: {examples}.")
    return np.concatenate([periods, np.nan_to_num(readings, nan=np.inf)])


def _refuse_repeated_readings(
    high: pd.DataFrame, member: np.ndarray, keys: Sequence[str], columns: Sequence[str]
) -> None:
    """Refuse copied rows. Equal readings are no copies, so this needs a sub-period column."""
    if not len(high):
        return
    for label in (c for c in high.columns if c not in keys and c not in columns):
        if high[label].dtype.kind in "fb" or is_missing(high[label]).any():
            continue
        reading = combine([member, pd.factorize(high[label])[0]])
        distinct = np.unique(reading, return_index=True)[1]
        per_cell = np.bincount(member[distinct])
        # A sub-period column is a date or takes the same few values in every period.
        labels_rows = high[label].dtype.kind == "M" or high[label].nunique() == per_cell.max()
        rows = combine([reading, *(pd.factorize(high[c])[0] for c in columns)]).max() + 1
        if labels_rows and np.median(per_cell[per_cell > 0]) > 2 and rows < 1.05 * len(distinct):
            remedy = "Remove the repeats, or they would be summed twice."
            if rows > len(distinct):
                remedy += f" If both readings are real, drop the column {label!r}."
            refuse_duplicates(high, [*keys, label], reading, "high", remedy)
            return


def _expected(low: pd.DataFrame, subperiods: int | str) -> np.ndarray:
    if isinstance(subperiods, str):
        require_columns(low, [subperiods], "subperiods=", "low")
        return numeric(low[subperiods], subperiods)
    if isinstance(subperiods, bool) or not isinstance(subperiods, Integral) or subperiods < 1:
        raise ValueError(f"subperiods={subperiods!r} must be a whole number or a column of low.")
    return np.full(len(low), subperiods)
