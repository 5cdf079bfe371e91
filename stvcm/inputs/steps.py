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
_DAYS = {"day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}


def nearly_whole(gaps: np.ndarray, within: float = 0.25) -> np.ndarray:
    """Which gaps, given in steps, are about 1, 2, 3, ..."""
    return np.abs(gaps - np.maximum(np.rint(gaps), 1)) <= within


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
