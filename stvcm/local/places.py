"""Where the observations lie, and how to read further points on the same map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing, warn
from stvcm.inputs.coordinates import Projection, coordinate_columns, has_geometry
from stvcm.inputs.limits import check_count, check_memory
from stvcm.inputs.tables import as_frame, require_columns
from stvcm.local.families import Array

# How far outside the data, in diagonals of their bounding box, a focal point may lie.
_FAR, _TOO_FAR = 1, 10


@dataclass(frozen=True, eq=False)
class Places:
    """The observations' coordinates."""

    points: Array  # on a plane
    projection: Projection
    from_geometry: bool
    crs: str | None

    def read(self, table: Any, argument: str) -> pd.DataFrame:
        """The coordinates of a table, a geometry column or a list of pairs, in the data's units."""
        names = list(self.projection.names)
        if type(table).__name__ == "GeoSeries":
            table = table.to_frame("geometry")
        elif isinstance(table, list | tuple | np.ndarray) and not _has_names(table):
            table = pd.DataFrame(_pairs(table, argument), columns=names)
        frame = as_frame(table, argument)
        if has_geometry(frame) and self.from_geometry:
            if self.crs is not None and frame.crs is not None:
                frame = frame.to_crs(self.crs)
            return coordinate_columns(frame, None)[0]
        require_columns(frame, names, role="placing its rows", table=argument)
        return coordinate_columns(frame, names)[0]

    def planar(self, coordinates: pd.DataFrame, argument: str) -> Array:
        """Focal points on the observations' plane, checked to lie near them."""
        focal = self.projection.apply(coordinates.to_numpy())
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        outside = np.hypot(*(focal - focal.clip(low, high)).T) / np.hypot(*(high - low))
        if outside.max() > _FAR:
            message = (
                f"{argument} has points up to {outside.max():,.1f} times the data's own extent "
                f"away from them, at index {listing(coordinates.index[outside > _FAR], 5)}. "
                "Check that its coordinates have the data's units and order."
            )
            if outside.max() > _TOO_FAR:
                raise DataError(message)
            warn(message)
        return focal


def check_size(points: int, columns: int, what: str, remedy: str) -> None:
    """Refuse too many focal points, or more covariance matrices than memory holds."""
    check_count(points, "focal points", what, remedy)
    # The matrices are held in parts, joined and reordered, and a batch needs room to be worked on.
    check_memory(
        8.0 * (columns + 2) ** 2 * (3 * points + 10 * min(points, 1000)),
        f"Fitting {columns:,} coefficients at {points:,} focal points",
        f"{remedy} Or use fewer terms.",
    )


def _has_names(table: Any) -> bool:
    return isinstance(table, np.ndarray) and bool(table.dtype.names)


def _pairs(values: Any, argument: str) -> Array:
    try:
        pairs = np.atleast_2d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,):
        raise DataError(
            f"{argument} must be a table with the coordinates' columns, or pairs of numbers such "
            "as [(0.0, 1.5), (2.0, 3.5)]."
        )
    return pairs
