"""What a table says about its streets: which way they run, and whether cars may use them.

GDAL, which reads OpenStreetMap files for GeoPandas, gives a few tags a column each and packs the
rest into one text, ``"oneway"=>"yes","lanes"=>"2"``. It interprets none of them.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import distinct
from stvcm.inputs.labels import plain_label
from stvcm.inputs.tables import require_columns

_PACKED = ("other_tags", "all_tags")

# 1 is one-way as drawn, and -1 against the drawing. A street whose direction changes with the
# hour or with a traffic light can be travelled both ways.
_DIRECTIONS = {
    **dict.fromkeys(["true", "yes", "1", "1.0"], 1),
    **dict.fromkeys(["false", "no", "0", "0.0", "reversible", "alternating"], 0),
    **dict.fromkeys(["-1", "-1.0", "reverse"], -1),
}

_MAIN_ROADS = ["motorway", "trunk", "primary", "secondary", "tertiary"]
_ROADS = [*_MAIN_ROADS, *(f"{kind}_link" for kind in _MAIN_ROADS)]
_ROADS += ["unclassified", "residential", "living_street", "road"]
_CLOSED = ["no", "private", "agricultural", "forestry", "emergency", "military", "bus", "psv"]


def _words(column: pd.Series, key: str | None = None) -> np.ndarray:
    """A column in lower case, "" where blank; with `key`, that tag's value among packed tags."""
    codes, found = distinct(column)
    words = [str(plain_label(value)) for value in found.tolist()]
    if key is not None:  # A quote inside a value is escaped, so it cannot start a match.
        pair = re.compile(rf'(?:^|[,{{]) ?"{key}" ?(?:=>|:) ?"([^"]*)"')
        words = [match[1] if (match := pair.search(text)) else "" for text in words]
    return np.array([*(word.strip().lower() for word in words), ""], dtype=object)[codes]


def _tag(frame: pd.DataFrame, *keys: str) -> np.ndarray:
    """Each row's value for the first of the keys that it has, in a column or packed."""
    values = np.full(len(frame), "", dtype=object)
    for key in keys:
        for name in (key, *_PACKED):
            if name in frame.columns:
                found = _words(frame[name], None if name == key else key)
                values = np.where(values == "", found, values)
    return values


def _decode(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction that each word states (NaN if none), and the words that are not known."""
    stated = pd.Series(words).map(_DIRECTIONS).to_numpy(float)
    return stated, pd.unique(words[np.isnan(stated) & (words != "")])


def has_packed_tags(frame: pd.DataFrame) -> bool:
    """Whether the table looks like GDAL's reading of an OpenStreetMap file."""
    return any(name in frame.columns for name in _PACKED)


def open_to_cars(frame: pd.DataFrame) -> np.ndarray:
    """Which ways are public roads. The most specific of the access tags decides."""
    permission = _tag(frame, "motorcar", "motor_vehicle", "vehicle", "access")
    is_road = np.isin(_tag(frame, "highway"), _ROADS) & (_tag(frame, "area") != "yes")
    return is_road & ~np.isin(permission, _CLOSED)


def osm_directions(frame: pd.DataFrame) -> np.ndarray:
    """Each way's direction for cars. Motorways and roundabouts are one-way unless tagged not."""
    stated, unknown = _decode(_tag(frame, "oneway:motorcar", "oneway:motor_vehicle", "oneway"))
    if len(unknown):
        warn(
            f"Some ways have the oneway tags {listing(unknown)}, which are not known and count "
            "as absent. To decide for them, give the lines a column 'oneway'."
        )
    circles = np.isin(_tag(frame, "junction"), ["roundabout", "circular"])
    implied = circles | (_tag(frame, "highway") == "motorway")
    return np.where(np.isnan(stated), implied, stated).astype(int)


def directions(frame: pd.DataFrame, oneway: str | bool | None, table: str) -> np.ndarray | None:
    """For each row 1, -1 or 0 (two-way); None if the table does not mark directions."""
    if isinstance(oneway, bool):
        return np.full(len(frame), int(oneway))
    if oneway is None and has_packed_tags(frame):
        return osm_directions(frame)
    if oneway is None and "oneway" not in frame.columns:
        return None
    name = "oneway" if oneway is None else oneway
    require_columns(frame, [name], role="oneway=", table=table)
    stated, unknown = _decode(_words(frame[name]))
    if len(unknown):
        raise DataError(
            f"Column {name!r} of {table} holds {listing(unknown)}. Mark one-way streets with "
            "True, 'yes' or 1 (-1 if against the direction drawn), and the rest with False, "
            "'no', 0 or nothing."
        )
    return np.nan_to_num(stated).astype(int)
