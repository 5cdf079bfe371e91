"""Tell a period that lacks readings from one that the calendar made shorter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stvcm.errors import listing
from stvcm.inputs.columns import is_missing
from stvcm.inputs.times import Axis
from stvcm.mixed_frequency.join import Join
from stvcm.mixed_frequency.keys import combine, name_rows

_CALENDAR_SLACK = 0.15  # months, and their working days, differ from the usual by less than this
_MOST = 0.8  # the share of periods that makes a rule


@dataclass(frozen=True)
class Lengths:
    """What the fitted periods were like, so that a new one can be judged on its own.

    Attributes
    ----------
    fewest, most
        The usual numbers of readings.
    spacing
        The days between readings, if evenly spaced dates fill the periods. Then the dates decide.
    """

    fewest: float
    most: float
    spacing: float | None = None

    @classmethod
    def learn(cls, joined: Join, low: pd.DataFrame, high: pd.DataFrame) -> Lengths:
        in_period = _usual_counts(joined)
        usual = float(in_period.median())
        slack = 0 if (in_period == usual).mean() >= _MOST else _CALENDAR_SLACK * usual
        spacing, dated = None, _Dated.read(joined, low, high)
        if dated is not None and dated.gaps.any():
            gap = float(np.median(dated.gaps))
            if gap > 0 and dated.fill(gap)[joined.cell[joined.usable]].mean() >= _MOST:
                spacing = gap
        return cls(usual - slack, usual + slack, spacing)

    def doubts(self, joined: Join, low: pd.DataFrame, high: pd.DataFrame) -> str:
        """A sentence that names the rows with a suspicious number of readings, or nothing."""
        count, dated = joined.count, _Dated.read(joined, low, high) if self.spacing else None
        if self.spacing and dated is not None:
            odd = ~dated.fill(self.spacing)[joined.cell]
            every = pd.Timedelta(days=self.spacing).round("s")
            expected = f"the dates should be {str(every).removesuffix(' 00:00:00')} apart"
        else:
            odd = count != _usual_counts(joined).reindex(joined.period).to_numpy()
            odd |= (count < self.fewest) | (count > self.most)
            expected = f"the median is {(self.fewest + self.most) / 2:g}"
        rows = np.flatnonzero(odd & joined.usable)
        if not rows.size:
            return ""
        return (
            f"{rows.size:,} rows of low have an unusual number of rows in high "
            f"({listing(np.unique(count[rows]))}; {expected}), which may be incomplete or hold "
            f"duplicates: {name_rows(low, joined.keys, rows)}. Pass subperiods=, a number or a "
            "column of low, to say how many each period should have."
        )


def _usual_counts(joined: Join) -> pd.Series:
    """For each period, the median number of readings in its series."""
    cells = pd.DataFrame({"period": joined.period, "count": joined.count}, index=joined.cell)
    cells = cells[(joined.count > 0) & ~cells.index.duplicated()]
    return cells.groupby("period")["count"].quantile(0.5, interpolation="higher")


@dataclass(frozen=True, eq=False)
class _Dated:
    """In days: the gaps between a cell's readings, and what its period has before and after."""

    cell: np.ndarray  # of each gap
    gaps: np.ndarray
    before: np.ndarray  # for each cell
    after: np.ndarray

    @classmethod
    def read(cls, joined: Join, low: pd.DataFrame, high: pd.DataFrame) -> _Dated | None:
        """None unless the periods know their ends, and the readings their dates."""
        time, used = joined.keys[-1], joined.used
        axis, name = Axis.of(low[time], time), _date_column(high, time)
        if axis.kind != "period" or name is None:
            return None
        # Gaps are in elapsed time, and a period's ends are on the local clock.
        dates, local = high[name].iloc[used], Axis(name, "datetime")
        days = Axis.of(dates, name).encode(dates)
        order = np.lexsort([days, joined.member[used]])
        cell, days, clock = joined.member[used][order], days[order], local.encode(dates)[order]
        opens = np.r_[True, cell[1:] != cell[:-1]]
        period = np.zeros(joined.cell.max() + 1)
        period[joined.cell] = joined.period
        own = period[cell[opens]]
        start, end = (local.encode(axis.decode(own + i).to_timestamp()) for i in (0, 1))
        before, after = np.full((2, len(period)), np.inf)
        before[cell[opens]] = clock[opens] - start
        after[cell[opens]] = end - clock[np.roll(opens, -1)]
        return cls(cell[~opens], np.diff(days)[~opens[1:]], before, after)

    def fill(self, spacing: float) -> np.ndarray:
        """Which cells have evenly spaced readings, with no room for another at either end."""
        slack = min(spacing / 4, 0.05)  # daily readings are 23 hours apart at a clock change
        uneven = np.bincount(self.cell, np.abs(self.gaps - spacing) > slack, len(self.before))
        return (uneven == 0) & (self.before < spacing - 1e-9) & (self.after < spacing + slack)


def _date_column(high: pd.DataFrame, time: str) -> str | None:
    """The column that dates the readings: a further one of dates, or else `time` itself."""
    others = [c for c in high.columns if c != time and high[c].dtype.kind == "M"]
    if len(others) == 1 and not is_missing(high[others[0]]).any():
        return others[0]
    return time if Axis.of(high[time], time).kind == "datetime" else None


def repeated_dates(
    joined: Join, high: pd.DataFrame, unit: Sequence[str], columns: Sequence[str]
) -> str:
    """A sentence if `high` seems to stack the series of units that it does not name."""
    absent = [column for column in unit if column not in joined.keys]
    name = _date_column(high, joined.keys[-1]) if absent or not unit else None
    if name is None:
        return ""
    high, cell = high.iloc[joined.used], joined.member[joined.used]
    reading = combine([cell, pd.factorize(high[name])[0]])
    repeats = np.bincount(reading)
    # Dates that only name the period are not the readings' own.
    if np.median(repeats) < 2 or len(repeats) == len(np.unique(cell)):
        return ""
    labels = [c for c in high.columns if c not in columns and high[c].dtype.kind != "f"]
    told_apart = combine([reading, *(pd.factorize(high[c])[0] for c in labels)]).max() + 1
    sharing = np.bincount(joined.cell)[cell]
    if told_apart > 0.95 * len(high) and np.mean(repeats[reading] == sharing) < _MOST:
        return ""  # such as the hours of each date
    lacking = f"no column {listing(absent)}" if absent else "no unit column"
    return (
        f"high repeats each {name!r} about {np.median(repeats):g} times and has {lacking}, so each "
        "sum runs over all those readings. If they belong to different units, name the unit in "
        "both tables and in unit=. If they are one series, pass subperiods=."
    )
