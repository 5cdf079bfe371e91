"""Find the time zone of times that carry only their offsets from UTC, as a CSV file keeps them.

In UTC they would be the right instants, but on other days and at other hours.
"""

from __future__ import annotations

import datetime
import zoneinfo
from functools import lru_cache

import numpy as np
import pandas as pd

_NO_ZONE = datetime.timezone(datetime.timedelta(0), "several offsets")


def in_own_zone(instants: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The instants in a zone whose clock reads as `clock` does. Failing one, they stay in UTC.

    >>> instants = pd.to_datetime(["2021-01-01 00:00+01:00", "2021-07-01 00:00+02:00"], utc=True)
    >>> in_own_zone(instants, pd.to_datetime(["2021-01-01", "2021-07-01"])).hour.tolist()
    [0, 0]
    """
    utc = instants.tz_convert(None)
    order = np.argsort(utc)
    seconds = utc.as_unit("s").asi8[order]
    offsets = (clock - utc).total_seconds().to_numpy()[order]
    changes = np.flatnonzero(np.diff(offsets))
    if not len(changes):
        return instants.tz_convert(datetime.timezone(datetime.timedelta(seconds=offsets[0])))
    # The times on either side of a change rule out most zones, and cheaply.
    near = np.append(changes[:50], changes[:50] + 1)
    for zone in _zones_with(
        tuple(zip(seconds[near].tolist(), offsets[near].tolist(), strict=True))
    ):
        if (instants.tz_convert(zone).tz_localize(None) == clock).all():
            return instants.tz_convert(zone)
    return instants.tz_convert(_NO_ZONE)


@lru_cache(maxsize=16)
def _zones_with(offsets: tuple[tuple[int, float], ...]) -> list[str]:
    """The zones that have each offset at its instant; both are in seconds."""
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    wanted = [(epoch + datetime.timedelta(0, t), datetime.timedelta(0, by)) for t, by in offsets]
    zones = (zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones()))
    return [z.key for z in zones if all(t.astimezone(z).utcoffset() == by for t, by in wanted)]


def zone_name(dates: pd.DatetimeIndex) -> str | None:
    """A name that brings the dates' clock back, or None if no zone does."""
    if dates.tz is _NO_ZONE:
        return None
    try:
        dates[:1].tz_convert(str(dates.tz))
    except (KeyError, ValueError):  # as for the zones of dateutil
        return zone_name(in_own_zone(dates, dates.tz_localize(None)))
    return str(dates.tz)
