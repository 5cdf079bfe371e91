"""The time step over which an autocorrelation is stated: the usual gap within units."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stvcm.errors import DataError
from stvcm.inputs.times import Axis, steps

_COMMON = 0.2  # the share of gaps that makes a gap a usual one
_WOBBLE = 0.1  # in steps: months counted in days, or a clock change in twelve hours, are within it
_MONTH = 365.2425 / 12
_UNEVEN = 3.5  # days by which a day of the month strays from a grid of mean months
_WANDER = 3  # days by which a first working day moves
_DAYS = {"day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}


def nearly_whole(gaps: np.ndarray, within: float = 0.25) -> np.ndarray:
    """Which gaps, given in steps, are about 1, 2, 3, ..."""
    return np.abs(gaps - np.maximum(np.rint(gaps), 1)) <= within


def real_gaps(gaps: np.ndarray) -> np.ndarray:
    """Without those between two spellings of one time, such as 0.1 + 0.2 and 0.3."""
    return gaps[gaps > 1e-9 * gaps.max(initial=0)]


def on_calendar(axis: Axis, times: np.ndarray, size: float) -> tuple[float, float]:
    """A step as the calendar of some sorted times has it, and their wobble about whole steps.

    The wobble is in steps, and allows for later times on that calendar. It is 0 if the times are
    not whole steps apart.

    >>> axis = Axis("date", "datetime")
    >>> on_calendar(axis, axis.encode(["2021-07-01", "2022-07-01"]), 365)[0]
    365.2425
    """
    elapsed, slack = times - times[0], 0.0

    def off(size: float) -> float:
        return float(np.abs(elapsed / size - np.rint(elapsed / size)).max())

    if axis.kind == "datetime":
        dates, months = axis.decode(times), max(round(size / _MONTH), 1) * _MONTH
        wander = min(np.ptp(dates.day), np.ptp(dates.days_in_month - dates.day))
        # Exactly 30 days apart is no month, unless the day of the month stays too.
        if abs(size - months) <= _UNEVEN and wander <= _WANDER * (off(size) > 1e-6):
            size, slack = months, (_UNEVEN + _WANDER * (wander > 0)) / months
        elif axis.unit and size > 0.5 and abs(size - round(size)) < 0.05:
            size, slack = float(round(size)), 0.05 / round(size)  # the clocks change by an hour
    merged = len(np.unique(np.rint(elapsed / size))) < len(np.unique(np.round(elapsed / size, 6)))
    if merged or off(size) > max(slack, _WOBBLE):
        return size, 0.0
    # Rounded numbers, such as decimal years, stray further as the grid is carried past the data.
    return size, slack if off(size) <= slack else min(3 * off(size), _WOBBLE)


@dataclass(frozen=True, eq=False)
class Step:
    """A length of time.

    Attributes
    ----------
    axis, size
        The time column, and the length in its numbers (days, for dates).
    whole
        Whether the gaps are whole steps, so that the calendar's wobble is rounded away.

    Examples
    --------
    >>> dates = pd.Series(["2024-01-31", "2024-02-29", "2024-03-31", "2024-05-31"])
    >>> axis = Axis.learn(dates, "date")
    >>> times = axis.encode(dates)
    >>> step = Step.learn(axis, times, np.diff(times))
    >>> str(step), step.count(np.diff(times)).tolist()
    ('1 month', [1.0, 1.0, 2.0])
    """

    axis: Axis
    size: float
    whole: bool

    @classmethod
    def learn(cls, axis: Axis, times: np.ndarray, spans: np.ndarray) -> Step:
        """From all the times, and the positive spans between each unit's successive ones."""
        with suppress(DataError):
            grid = cls.of_grid(axis, times)
            if np.mean(grid.count(spans) == 1) >= _COMMON:
                return grid
        # Units keep their own clocks, or some times are off the grid. Where many rows are
        # missing the step is the shortest common span, and otherwise it is the middle one.
        for share in (_COMMON / 2, 0.5):
            size = _typical(spans, float(np.quantile(spans, share, method="lower")))
            gaps = spans / size
            common = np.mean(np.abs(gaps - 1) <= _WOBBLE) >= _COMMON
            if common and nearly_whole(gaps, _WOBBLE).mean() >= 0.9:
                break
        if nearly_whole(gaps, _WOBBLE).all():
            return cls(axis, _as_months(axis, size, spans), True)
        return cls(axis, size, False)

    @classmethod
    def of_grid(cls, axis: Axis, times: np.ndarray) -> Step:
        """The step of the coarsest regular grid through all the times."""
        times = np.unique(times)
        size = np.ptp(times) / max(steps(pd.Series(axis.decode(times)), axis.name).max(), 1)
        return cls(axis, _as_months(axis, float(size), np.diff(times)), True)

    @classmethod
    def of_visits(cls, axis: Axis, times: np.ndarray) -> Step:
        """Where no unit is followed: the step of the times' grid, or else their usual gap."""
        times = np.unique(times)
        gaps = real_gaps(np.diff(times))
        # Whole numbers are granted a finer grid than others, so the unit is taken out first.
        start, unit = (times[0], gaps.min()) if axis.kind == "number" else (0.0, 1.0)
        with suppress(DataError):
            size = cls.of_grid(axis, np.round((times - start) / unit, 9)).size * unit
            return cls(axis, float(f"{size:.12g}"), True)
        return cls.learn(axis, times, gaps)

    def count(self, spans: np.ndarray) -> np.ndarray:
        """Spans of time as numbers of steps."""
        gaps = spans / self.size
        return np.where(self.whole & nearly_whole(gaps), np.rint(gaps), gaps)

    def __str__(self) -> str:
        axis = self.axis
        if axis.kind in ("number", "period"):
            unit = "unit" if axis.kind == "number" else "period"
            return f"{_amount(self.size, unit)} of {axis.name}"
        for name, days in (("year", 12 * _MONTH), ("month", _MONTH)):
            if abs(self.size / days - max(round(self.size / days), 1)) < 1e-9:
                return _amount(self.size / days, name)
        name = next((name for name, days in _DAYS.items() if self.size > 0.99 * days), "second")
        return _amount(self.size / _DAYS[name], name)


def _typical(spans: np.ndarray, near: float) -> float:
    """Of the spans close to `near`: the value that most have, or else their mean."""
    close = spans[np.abs(spans / near - 1) <= 1.5 * _WOBBLE]
    middle = np.median(close)
    return float(middle if np.isclose(close, middle, atol=0).mean() >= 0.75 else close.mean())


def _as_months(axis: Axis, size: float, spans: np.ndarray) -> float:
    """A step of about some months is those months, unless it is a fixed number of days."""
    months = max(round(size / _MONTH), 1) * _MONTH
    if axis.kind != "datetime" or abs(size - months) > 1.5:
        return size
    fixed = nearly_whole(spans / size, 0.05 / size).all()  # but for a clock change
    return months if not fixed and nearly_whole(spans / months).all() else size


def _amount(count: float, unit: str) -> str:
    number = f"{count:,.0f}" if count >= 1000 else f"{count:.4g}"
    return f"{number} {unit}{'s' * (number != '1')}"
