"""The fitted rows, in the order of their units and periods."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.kernels import persistence
from stvcm.design.factors import RandomTerm
from stvcm.errors import DataError
from stvcm.inputs.labels import Levels
from stvcm.inputs.steps import Step
from stvcm.inputs.tables import require_columns
from stvcm.inputs.times import Axis
from stvcm.mixed_frequency.keys import combine, has_values, refuse_duplicates


@dataclass(frozen=True, eq=False)
class Calendar:
    """The labels of the unit columns, the periods, and the step over which rho is stated.

    `numbers` name the periods, in ascending order. A fit saved in format 1 kept no `given_step`.
    """

    levels: tuple[Levels, ...]
    axis: Axis
    periods: np.ndarray
    numbers: np.ndarray
    given_step: Step | None = None

    @classmethod
    def learn(cls, low: pd.DataFrame, unit: tuple[str, ...], time: str) -> Calendar:
        axis = Axis.learn(low[time], time)
        times = axis.encode(low[time])
        periods = np.unique(times)
        levels = tuple(Levels.learn(low[column], column) for column in unit)
        calendar = cls(levels, axis, periods, np.arange(len(periods)))
        refuse_duplicates(
            low,
            [*unit, time],
            combine([calendar.units(low), times]),
            "low",
            "Keep one row for each unit and period, or add the column that tells them apart to "
            "unit=.",
        )
        return calendar

    @property
    def step(self) -> Step:
        return self.given_step or Step.of_grid(self.axis, self.periods)

    def codes(self, low: pd.DataFrame) -> np.ndarray:
        """Each row's position among the labels of each unit column; negative if it has none."""
        codes = [c.codes(low[c.name], unseen="allow") for c in self.levels]
        return np.column_stack(codes or [np.zeros(len(low), dtype=np.intp)])  # or a single series

    def units(self, low: pd.DataFrame) -> np.ndarray:
        """The rows' units, numbered from 0 in the order of their labels."""
        return combine(list(self.codes(low).T))

    def times(self, numbers: np.ndarray) -> np.ndarray:
        """The periods with these numbers, on the time axis."""
        return self.periods[np.searchsorted(self.numbers, numbers)]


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
    levels, slopes
        For each random term, each row's level and what its effect multiplies.
    """

    calendar: Calendar
    X: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    unit: np.ndarray
    period: np.ndarray
    order: np.ndarray
    index: pd.Index
    unit_codes: np.ndarray
    subperiods: tuple[int, int]  # the fewest and the most
    levels: tuple[np.ndarray, ...] = ()
    slopes: tuple[np.ndarray, ...] = ()

    @classmethod
    def arrange(
        cls,
        calendar: Calendar,
        low: pd.DataFrame,
        X: np.ndarray,
        y: np.ndarray,
        offset: np.ndarray,
        count: np.ndarray,
        random: Sequence[RandomTerm],
    ) -> PanelRows:
        times = calendar.axis.encode(low[calendar.axis.name])
        unit, period = calendar.units(low), np.searchsorted(calendar.periods, times)
        order = np.lexsort([period, unit])
        spans = AR1.link(unit, times).gaps
        if len(spans) < 2:
            raise DataError(
                f"The units are too short: too few rows follow another of their unit in "
                f"{calendar.axis.name!r} to estimate the AR(1) coefficient. Check unit= and time=."
            )
        return cls(
            replace(calendar, given_step=Step.learn(calendar.axis, times, spans)),
            X=X[order],
            y=(y - offset)[order],
            offset=offset[order],
            unit=unit[order],
            period=period[order],
            order=order,
            index=low.index.copy(),
            unit_codes=calendar.codes(low)[np.unique(unit, return_index=True)[1]],
            subperiods=(int(count.min()), int(count.max())),
            levels=tuple(term.factor.codes(low)[order] for term in random),
            slopes=tuple(term.values(low)[order] for term in random),
        )

    def random_parts(
        self, random: Sequence[RandomTerm]
    ) -> Iterator[tuple[RandomTerm, np.ndarray, np.ndarray]]:
        return zip(random, self.levels, self.slopes, strict=True)

    def cells(self, keys: Sequence[str]) -> np.ndarray:
        """A number for each series of readings and period, given the columns of the join."""
        joined = [j for j, levels in enumerate(self.calendar.levels) if levels.name in keys]
        return combine([*self.unit_codes[self.unit][:, joined].T, self.period])

    def ar1(self) -> AR1:
        """The links between each unit's successive rows."""
        return AR1.link(self.unit, self.calendar.times(self.period)).in_steps(self.calendar.step)

    def labels(self, across: str) -> pd.Index:
        """The labels of the units, or of the periods that have rows."""
        calendar = self.calendar
        if across == "time":
            times = calendar.times(np.unique(self.period))
            if calendar.axis.kind == "number" and not (times % 1).any():
                return pd.Index(times.astype(np.int64), name=calendar.axis.name)
            return pd.Index(calendar.axis.decode(times), name=calendar.axis.name)
        if not calendar.levels:
            return pd.Index(["the series"])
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
        axis, step = self.calendar.axis, self.calendar.step
        fitted, times = self.calendar.times(self.period), axis.encode(low[axis.name])
        # One number that sorts as (unit, time) does, so that a bisection finds the row before.
        key = combine([np.r_[self.unit, unit], np.r_[fitted, times]])
        before = np.searchsorted(key[: len(fitted)], key[len(fitted) :]) - 1
        found = (before >= 0) & (self.unit[before] == unit)
        gaps = step.count(np.where(found, times - fitted[before], 0))
        if step.whole and (gaps % 1).any():
            raise DataError(f"The new values of {axis.name!r} fall between the fitted periods.")
        left = found * persistence(rho, gaps) * residuals[before]
        return np.where(has_values(low, [*names, axis.name]), left, np.nan)
