"""The unit of a network's lengths, which need not be that of its coordinates.

OSMnx gives metres in every projection, even one in feet. No table states this, so it is read
from the ratio of the streets' given lengths to their lengths as drawn.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from stvcm.access.streets.graph import Streets
from stvcm.errors import DataError

_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "miles": 1609.344}


def _map_unit(crs: Any) -> float:
    """Metres in one unit of the coordinates; NaN without a CRS."""
    return math.nan if crs is None else crs.axis_info[0].unit_conversion_factor


def length_scale(streets: Streets, crs: Any) -> float | None:
    """Units of length in one unit of the coordinates; None for times and unknown units."""
    if streets.timed:
        return None
    # A street that is drawn straight may really wind, so the ranges reach further above 1.
    for metres in _METRES.values():
        scale = _map_unit(crs) / metres
        if 0.97 < streets.stretch / scale < 1.25 and not math.isclose(scale, 1, rel_tol=1e-4):
            return scale
    return 1.0 if 0.9 < streets.stretch < 2 else None


def unit_name(layers: Sequence[Streets], crs: Any) -> str | None:
    """The unit of the distances on these street maps, or in a straight line, if it is known."""
    scales = [length_scale(streets, crs) or math.nan for streets in layers] or [1.0]
    for name, metres in _METRES.items():
        if all(math.isclose(_map_unit(crs) / scale, metres, rel_tol=1e-4) for scale in scales):
            return name
    return None


def off_street_scale(streets: Streets, crs: Any) -> float:
    """The factor that lets a distance on the map be added to the streets' lengths."""
    scale = length_scale(streets, crs)
    if scale is None:
        raise DataError(
            "off_street=True adds distances on the map to the network's lengths, but those are "
            f"travel times or in an unknown unit: they come to {streets.stretch:.3g} for each unit "
            "of the coordinates. Build the network with length=None, or leave off_street out."
        )
    return scale


def check_one_unit(layers: Sequence[Streets], crs: Any) -> None:
    """Refuse to average street maps whose lengths are in different units."""
    known = {s: streets for streets in layers if (s := length_scale(streets, crs)) is not None}
    if len(known) > 1:
        names = (unit_name([streets], crs) or "the map's unit" for streets in known.values())
        raise DataError(
            f"The networks' lengths are in different units, {' and '.join(names)}. Convert them "
            "to one, or build each network with length=None."
        )
