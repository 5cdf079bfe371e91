"""The fitted rows, in the order of their units and periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stvcm.errors import DataError
from stvcm.inputs.columns import Levels
from stvcm.inputs.tables import require_columns
from stvcm.inputs.times import Axis, steps
from stvcm.mixed_frequency.keys import combine, has_values, refuse_duplicates
from stvcm.mixed_frequency.serial import Timeline


@dataclass(frozen=True, eq=False)
class Calendar:
    """The labels of the unit columns, and the periods with their places on a regular grid."""

    levels: tuple[Levels, ...]
    axis: Axis
    periods: np.ndarray
    steps: np.ndarray

    @classmethod
    def learn(cls, low: pd.DataFrame, unit: tuple[str, ...], time: str) -> Calendar:
        axis = Axis.learn(low[time], time)
        periods, first = np.unique(axis.encode(low[time]), return_index=True)
        levels = tuple(Levels.learn(low[column], column) for column in unit)
        calendar = cls(levels, axis, periods, steps(low[time].iloc[first], time))
        refuse_duplicates(
            low,
            [*unit, time],
            combine([*calendar.codes(low).T, axis.encode(low[time])]),
            "low",
            "Keep one row for each unit and period, or add the column that tells them apart to "
            "unit=.",
        )
        return calendar

    def codes(self, low: pd.DataFrame) -> np.ndarray:
        """Each row's position among the labels of each unit column; negative if it has none."""
        return np.column_stack([c.codes(low[c.name], unseen="allow") for c in self.levels])

    def locate(self, low: pd.DataFrame) -> np.ndarray:
        """Each row's step. Periods that are new must continue the same grid."""
        times = self.axis.encode(low[self.axis.name])
        if np.isin(times, self.periods).all():
            return self.steps[np.searchsorted(self.periods, times)]
        found = steps(pd.Series(self.axis.decode(np.r_[self.periods, times])), self.axis.name)
        found = found - found[0]
        if not np.array_equal(found[: len(self.steps)], self.steps):
            raise DataError(
                f"The new values of {self.axis.name!r} fall between the fitted periods."
            )
        return found[len(self.steps) :]


@dataclass(frozen=True, eq=False)
class PanelRows:
    """The model's matrix and response, sorted by unit and period.

    Attributes
    ----------
    y
        The response less its offset.
    order, index
        Each sorted row's position among the rows kept, and those rows' labels in the user's order.
    unit_codes
        For each unit, its position among the labels of each unit column.
    """

    calendar: Calendar
    X: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    unit: np.ndarray
    step: np.ndarray
    order: np.ndarray
    index: pd.Index
    unit_codes: np.ndarray
    subperiods: tuple[int, int]  # the fewest and the most

    @classmethod
    def arrange(
        cls,
        calendar: Calendar,
        low: pd.DataFrame,
        X: np.ndarray,
        y: np.ndarray,
        offset: np.ndarray,
        count: np.ndarray,
    ) -> PanelRows:
        codes = calendar.codes(low)
        unit, step = combine(list(codes.T)), calendar.locate(low)
        order = np.lexsort([step, unit])
        rows = cls(
            calendar,
            X=X[order],
            y=(y - offset)[order],
            offset=offset[order],
            unit=unit[order],
            step=step[order],
            order=order,
            index=low.index.copy(),
            unit_codes=codes[np.unique(unit, return_index=True)[1]],
            subperiods=(int(count.min()), int(count.max())),
        )
        if len(rows.timeline().adjacent) < 2:
            raise DataError(
                f"The units are too short: too few rows follow another of their unit by one step "
                f"of {calendar.axis.name!r} to estimate the AR(1) coefficient. "
                "Check unit= and time=."
            )
        return rows

    def timeline(self) -> Timeline:
        return Timeline(self.unit, self.step)

    def labels(self, across: str) -> pd.Index:
        """The labels of the units, or of the periods that have rows."""
        calendar = self.calendar
        if across == "time":
            times = calendar.periods[np.searchsorted(calendar.steps, np.unique(self.step))]
            if calendar.axis.kind == "number" and not (times % 1).any():
                return pd.Index(times.astype(np.int64), name=calendar.axis.name)
            return pd.Index(calendar.axis.decode(times), name=calendar.axis.name)
        columns = [
            pd.Index([levels.labels[code] for code in codes], name=levels.name)
            for levels, codes in zip(calendar.levels, self.unit_codes.T, strict=True)
        ]
        return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)

    def series(self, values: np.ndarray, name: str) -> pd.Series:
        """Values of the sorted rows, back in the user's order."""
        return pd.Series(values[np.argsort(self.order)], index=self.index.copy(), name=name)

    def carry(self, low: pd.DataFrame, residuals: np.ndarray, rho: float) -> np.ndarray:
        """For each new row, what is left of its unit's latest earlier residual, if any."""
        names = [levels.name for levels in self.calendar.levels]
        require_columns(low, names, "forecast=True", "low")
        known = pd.MultiIndex.from_arrays(self.unit_codes.T)
        unit = known.get_indexer(pd.MultiIndex.from_arrays(self.calendar.codes(low).T))
        step = self.calendar.locate(low)
        # One number that sorts as (unit, step) does, so that a bisection finds the row before.
        span = self.step.max() + 2
        wanted = unit * span + np.clip(step, 0, span - 1)
        before = np.searchsorted(self.unit * span + self.step, wanted) - 1
        found = (before >= 0) & (self.unit[before] == unit)
        left = rho ** np.where(found, step - self.step[before], 0) * residuals[before]
        return np.where(has_values(low, names), found * left, np.nan)
