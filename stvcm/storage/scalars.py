"""Single values that JSON lacks (dates, periods, NaN, shapes) as JSON objects, and back."""

from __future__ import annotations

import datetime as dt
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from stvcm.runtime import require

Node = dict[str, Any]


def write_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's name, or the seconds of a fixed offset."""
    if zone is None:
        return None
    # zoneinfo, pytz and dateutil each keep the name in a place of their own.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    if name:
        return name
    offset = zone.utcoffset(None)
    if offset is None:
        raise TypeError(f"The time zone {zone!r} cannot be saved, as it has no name.")
    return offset.total_seconds()


def read_zone(zone: str | float | None) -> Any:
    """The time zone, in a form that pandas takes."""
    if isinstance(zone, str):
        return ZoneInfo(zone).key  # checked first, as pandas would also take the path of a file
    return None if zone is None else dt.timezone(dt.timedelta(seconds=zone))


def write_scalar(value: Any) -> Node | None:
    """The node for a single value, or None if it is of no kind known here."""
    if value is pd.NA or value is pd.NaT:
        return {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"type": "numpy", "dtype": value.dtype.name, "value": int(value.astype("int64"))}
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        number = repr(float(value.item())) if value.dtype.kind == "f" else value.item()
        return {"type": "numpy", "dtype": value.dtype.name, "value": number}
    if isinstance(value, dt.datetime):
        stamp = pd.Timestamp(value)
        return {
            "type": "timestamp" if isinstance(value, pd.Timestamp) else "datetime",
            "value": int(stamp.asm8.astype("int64")),
            "unit": stamp.unit,
            "zone": write_zone(stamp.tz),
        }
    if isinstance(value, dt.timedelta):
        span = pd.Timedelta(value)
        kind = "duration" if isinstance(value, pd.Timedelta) else "timedelta"
        return {"type": kind, "value": int(span.asm8.astype("int64")), "unit": span.unit}
    if isinstance(value, pd.Period):
        return {"type": "period", "value": value.ordinal, "freq": value.freqstr}
    if isinstance(value, bytes):
        return {"type": "bytes", "value": value.hex()}
    for plain in (float, complex, Decimal, UUID, dt.date, dt.time):
        if isinstance(value, plain):
            return {"type": plain.__name__.lower(), "value": str(value)}
    shapely = sys.modules.get("shapely")
    if shapely is not None and isinstance(value, shapely.Geometry):
        return {"type": "wkb", "value": value.wkb_hex}
    return None


def _read_timestamp(node: Node) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(node["value"], node["unit"]))
    zone = read_zone(node["zone"])
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _read_duration(node: Node) -> pd.Timedelta:
    return pd.Timedelta(np.timedelta64(node["value"], node["unit"]))


SCALAR_READERS: dict[str, Callable[[Node], Any]] = {
    "NA": lambda node: pd.NA,
    "NaT": lambda node: pd.NaT,
    "numpy": lambda node: np.array(node["value"]).astype(str(node["dtype"]))[()],
    "timestamp": _read_timestamp,
    "datetime": lambda node: _read_timestamp(node).to_pydatetime(),
    "duration": _read_duration,
    "timedelta": lambda node: _read_duration(node).to_pytimedelta(),
    "period": lambda node: pd.Period(ordinal=node["value"], freq=node["freq"]),
    "bytes": lambda node: bytes.fromhex(node["value"]),
    "float": lambda node: float(node["value"]),
    "complex": lambda node: complex(node["value"]),
    "decimal": lambda node: Decimal(node["value"]),
    "uuid": lambda node: UUID(node["value"]),
    "date": lambda node: dt.date.fromisoformat(node["value"]),
    "time": lambda node: dt.time.fromisoformat(node["value"]),
    "wkb": lambda node: require("shapely", "geo").from_wkb(node["value"]),
}
