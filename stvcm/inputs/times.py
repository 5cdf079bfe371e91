"""Put numbers, dates and periods on a number line, and find the grid that times lie on."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing, warn
from stvcm.inputs import spellings
from stvcm.inputs.columns import as_series, distinct, holds_times, numeric, spread, texts
from stvcm.inputs.periods import warn_of_packed_periods
from stvcm.inputs.strays import warn_of_strays
from stvcm.inputs.zones import in_own_zone, zone_name

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
_MILLISECONDS = 86_400_000
_KINDS = {"number": "numbers", "datetime": "dates", "period": "periods", "duration": "durations"}


@dataclass(frozen=True, eq=False)
class Axis:
    """How one variable maps to numbers and back.

    Attributes
    ----------
    name
        The column or expression.
    kind
        "number" (as it is), "datetime" (days since 1970, for dates and date text too),
        "period" (ordinals) or "duration" (days).
    unit
        The frequency of periods, or the time zone of datetimes that have one.

    Examples
    --------
    >>> axis = Axis.learn(pd.Series(["1970-01-02", "1970-02-01"]), "date")
    >>> axis.kind, axis.encode(["1970-01-11"]).tolist()
    ('datetime', [10.0])
    """

    name: str
    kind: str = "number"
    unit: str | None = None

    @classmethod
    def learn(cls, values: Any, name: str) -> Axis:
        """The axis that suits a column, with a warning of values that look wrong on it."""
        values = as_series(values)
        axis = cls.of(values, name)
        numbers, plain = axis.encode(values), axis.kind == "number"
        warn_of_strays(numbers, name, values.index, given=None if plain else values)
        if plain:
            warn_of_packed_periods(numbers, name)
        return axis

    @classmethod
    def of(cls, values: Any, name: str) -> Axis:
        """The axis alone, for values that have been checked or may well be far out."""
        found = _read(values, name)[1]
        if isinstance(found, pd.PeriodIndex):
            return cls(name, "period", found.freqstr)
        if isinstance(found, pd.DatetimeIndex):
            zone = None if found.tz is None else zone_name(found)
            if found.tz is not None and zone is None:
                warn(
                    f"{name!r} has offsets from UTC that no one time zone explains, so its days "
                    "and hours are those of UTC. For each row's own clock, remove the offsets; for "
                    f"one zone's, use pandas.to_datetime(data[{name!r}], utc=True).dt.tz_convert()."
                )
                zone = "UTC"
            return cls(name, "datetime", zone)
        if isinstance(found, pd.TimedeltaIndex):
            return cls(name, "duration")
        return cls(name)

    def encode(self, values: Any) -> np.ndarray:
        """The values as floats, with NaN where they are missing."""
        codes, found = _read(values, self.name)
        if isinstance(found, np.ndarray):
            if self.kind == "number" or np.isnan(found).all():
                return found
        elif not len(found):
            return np.full(len(codes), np.nan)
        elif (numbers := self._numbers(found)) is not None:
            return spread(numbers, codes)
        like = f", such as {str(self.decode([0])[0])!r}" if self.kind != "number" else ""
        raise DataError(
            f"{self.name!r} held {_KINDS[self.kind]} when the model was fitted, but now holds "
            f"{listing(as_series(values).dropna().head(3))}. Give {_KINDS[self.kind]}{like}."
        )

    def _numbers(self, times: pd.Index) -> np.ndarray | None:
        """Times on this axis, or None if they are of a kind that does not belong on it."""
        if self.kind == "duration" and isinstance(times, pd.TimedeltaIndex):
            return times.to_numpy() / _DAY
        if self.kind == "period":
            if isinstance(times, pd.DatetimeIndex):
                times = times.tz_localize(None).to_period(self.unit)
            if isinstance(times, pd.PeriodIndex) and times.freqstr == self.unit:
                return times.asi8.astype(float)
        if self.kind == "datetime" and isinstance(times, pd.DatetimeIndex):
            if self.unit and times.tz is None:
                times = self._in_zone(times)
            # An axis with a zone counts instants; one without reads the local clock.
            clock = times.tz_convert(None) if self.unit else times.tz_localize(None)
            return (clock.to_numpy() - _EPOCH) / _DAY
        return None

    def _in_zone(self, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
        times = clock.tz_localize(self.unit, nonexistent="shift_forward", ambiguous="NaT")
        if times.hasnans:
            twice = clock[times.isna()][0]
            raise DataError(
                f"{self.name!r} has the time {twice}, which came twice when the clocks went back. "
                f"Give its offset from UTC too, as in '{twice.tz_localize(self.unit, True)}'."
            )
        return times

    def on_clock(self, values: pd.Series) -> pd.Series:
        """The values as times of the data's own kind and zone, to read days and hours from."""
        if self.kind == "datetime" and str(self.unit).startswith(("UTC+", "UTC-")):
            found = _read(values, self.name)[1]
            if str(getattr(found, "tz", None)) not in ("None", "UTC", self.unit):
                warn(
                    f"{self.name!r} was always at {self.unit} in the fit, and its days and hours "
                    "are read at that offset. If the clocks change, fit to times with a named "
                    f"zone: pandas.to_datetime(data[{self.name!r}], utc=True).dt.tz_convert()."
                )
        return pd.Series(self.decode(self.encode(values)))

    def decode(self, array: Any) -> Any:
        """Numbers as values of the data's own kind; a fraction goes to the nearest period."""
        array = np.atleast_1d(np.asarray(array, dtype=float))
        if self.kind == "number":
            return array
        if self.kind == "period":
            ordinals = np.rint(np.nan_to_num(array)).astype(np.int64)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=self.unit).where(~np.isnan(array))
        spans = np.rint(array * _MILLISECONDS).astype("timedelta64[ms]")
        if self.kind == "duration":
            return pd.TimedeltaIndex(spans)
        dates = pd.DatetimeIndex(_EPOCH + spans)
        return dates.tz_localize("UTC").tz_convert(self.unit) if self.unit else dates

    def plottable(self, array: Any) -> np.ndarray:
        """Numbers as values that matplotlib can place: periods become dates, durations days."""
        array = np.atleast_1d(np.asarray(array, dtype=float))
        if self.kind == "period":
            whole = np.floor(array)
            start, end = (self.decode(whole + i).to_timestamp().to_numpy() for i in (0, 1))
            return start + (end - start) * (array - whole)
        return self.decode(array).tz_localize(None).to_numpy() if self.kind == "datetime" else array


def _read(values: Any, name: str) -> tuple[np.ndarray, Any]:
    """Row codes and an index of the distinct times; or, for numbers, no codes and every row."""
    values = as_series(values)
    if values.dtype.kind not in "biuf":
        codes, found = distinct(values)
        if holds_times(found):
            return codes, _as_times(found, name)
    return np.empty(0, dtype=np.intp), numeric(values, name)


def _as_times(found: pd.Series, name: str) -> pd.Index:
    if isinstance(found.dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or (
        isinstance(found.dtype, np.dtype) and found.dtype != object
    ):
        return pd.Index(found)
    items = found.tolist()  # Objects, or an Arrow type.
    if len(texts(found)) == len(items) > 0:
        if all(spellings.QUARTER.fullmatch(text) for text in items):
            return pd.PeriodIndex(items, freq="Q")
        return spellings.parse_dates(items, name)
    if all(isinstance(v, datetime.timedelta) for v in items):
        return pd.TimedeltaIndex(items)
    if all(isinstance(v, pd.Period) and v.freq == items[0].freq for v in items):
        return pd.PeriodIndex(items)
    if all(isinstance(v, datetime.date | np.datetime64) for v in items):
        zones = {str(getattr(v, "tzinfo", None)) for v in items}
        if len(zones) == 1:
            return pd.to_datetime(items)
        if "None" not in zones:
            clock = pd.to_datetime([v.replace(tzinfo=None) for v in items])
            return in_own_zone(pd.to_datetime(items, utc=True), clock)
    examples = {(type(v), getattr(v, "tzinfo", None), getattr(v, "freq", None)): v for v in items}
    raise DataError(
        f"{name!r} mixes kinds of time: {listing(examples.values())}. "
        "Convert the whole column, as with pandas.to_datetime."
    )


def steps(values: Any, name: str) -> np.ndarray:
    """Each time's position on the coarsest regular grid through all the times, from 0.

    Calendar months, quarters and years count as regular, and the grid may have gaps.

    >>> steps(pd.Series(["2024-01-31", "2024-02-29", "2024-04-30"]), "month").tolist()
    [0, 1, 3]
    """
    codes, found = _read(values, name)
    if isinstance(found, np.ndarray):
        codes, found = pd.factorize(found)
    if (codes < 0).any():
        raise DataError(f"{name!r} is missing in {(codes < 0).sum():,} rows. Every row needs one.")
    if isinstance(found, pd.DatetimeIndex):
        ticks = _calendar_ticks(found)
    elif isinstance(found, pd.TimedeltaIndex):
        ticks = np.rint(found.to_numpy() / np.timedelta64(1, "ms"))
    else:
        ticks = found.asi8 if isinstance(found, pd.PeriodIndex) else found
    grid, first, places = np.unique(ticks, return_index=True, return_inverse=True)
    positions = _grid_positions(grid.astype(float))
    if positions is None:
        raise DataError(
            f"The times in {name!r} do not lie on a regular grid: {listing(found[first], 5)}. "
            "Round them to a common step, such as the day or the month; gaps are allowed."
        )
    return positions[places][codes]


def _calendar_ticks(dates: pd.DatetimeIndex) -> np.ndarray:
    """Dates as whole numbers of the calendar unit that they keep to."""
    clock = dates.tz_localize(None)
    instants = dates.tz_convert(None) if dates.tz else clock
    months = (12 * clock.year + clock.month).to_numpy()
    day, to_end = clock.day.to_numpy(), (clock.days_in_month - clock.day).to_numpy()
    # First working days and mid-months wander by a few days.
    if len(set(months)) == clock.nunique() and min(np.ptp(day), np.ptp(to_end)) <= 3:
        return months
    # Local midnights are a day apart even where the clocks change between them.
    daily = (clock - clock.normalize()).nunique() == 1
    return np.rint(((clock if daily else instants).to_numpy() - _EPOCH) / np.timedelta64(1, "ms"))


def _grid_positions(times: np.ndarray) -> np.ndarray | None:
    """Positions of ascending times on a regular grid, or None if they keep to none."""
    gaps = np.diff(times)
    real = gaps > 4 * np.finfo(float).eps * np.abs(times).max(initial=0)  # 0.1 + 0.2 is 0.3.
    if not real.any():
        return np.zeros(len(times), dtype=np.int64)
    if not (times % 1).any():
        candidates = [(float(np.gcd.reduce(gaps.astype(np.int64))), 1e-6)]
    else:  # Decimal years are often rounded, so the smallest gap gets some slack.
        smallest = gaps[real].min()
        candidates = [(smallest, 0.02), *((smallest / k, 1e-6) for k in range(2, 11))]
    for step, slack in candidates:
        positions = np.append(0, np.cumsum(np.rint(gaps / step)))
        fitted = (times - times[0]) * positions[-1] / (times[-1] - times[0])
        # Any times fit a fine enough grid; one that is all but empty is not theirs.
        if np.abs(fitted - positions).max() <= slack and np.median(gaps) <= 50 * step:
            return positions.astype(np.int64)
    return None
