"""Take a user's table to the columns that a model reads, now and at prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, warn
from stvcm.formula import ParsedFormula
from stvcm.formula.syntax import quote
from stvcm.inputs.coordinates import coordinate_columns, has_geometry
from stvcm.inputs.tables import as_frame

_GEOMETRY = ("geometry.x", "geometry.y")


@dataclass(frozen=True)
class Coordinates:
    """The columns that x and y stand for inside smooths: from coords=, or from a geometry."""

    columns: tuple[str, ...] = ()
    crs: str | None = None

    @classmethod
    def learn(
        cls,
        parsed: ParsedFormula,
        frame: pd.DataFrame,
        coords: Sequence[str] | None,
        also: Sequence[str] = (),
    ) -> Coordinates:
        """`also` names the coordinates that the model uses outside its smooths."""
        smoothed = {variable for smooth in parsed.smooths for variable in smooth.variables}
        smoothed |= set(map(quote, also))
        if coords is not None:
            columns = tuple(coordinate_columns(frame, coords)[0].columns)
            if smoothed & {"x", "y"}:
                return cls(columns)
            if not set(map(quote, columns)) <= smoothed:
                raise DataError("coords= is given, but no smooth uses it. Add s(x, y).")
        elif has_geometry(frame) and {"x", "y"} <= smoothed:
            _warn_of_hidden_columns(parsed, frame)
            return cls(_GEOMETRY, None if frame.crs is None else frame.crs.to_wkt())
        return cls()

    @property
    def aliases(self) -> dict[str, str]:
        return dict(zip("xy", map(quote, self.columns), strict=False))

    def table(
        self,
        data: Any,
        name: str = "data",
        columns: Sequence[str] = (),
        optional: Sequence[str] = (),
    ) -> pd.DataFrame:
        """The table, with a geometry's coordinates as columns, in the fit's own CRS.

        If only some `columns` will be read, and `optional` ones where they are present, another
        library's table has only those converted.
        """
        frame = as_frame(
            data, name, lambda headers: [*columns, *filter(headers.__contains__, optional)]
        )
        if self.columns != _GEOMETRY:
            return frame
        if has_geometry(frame):
            moved = self.crs is not None and frame.crs is not None and frame.crs != self.crs
            points = coordinate_columns(frame.to_crs(self.crs) if moved else frame, None)[0]
        elif {"x", "y"} <= set(frame.columns):
            points = frame[["x", "y"]]
        else:
            return frame
        return pd.DataFrame(frame).assign(**dict(zip(_GEOMETRY, points.to_numpy().T, strict=True)))

    def in_degrees(self, frame: pd.DataFrame) -> bool | None:
        """What the CRS says, for coordinates that come from a geometry."""
        known = self.columns == _GEOMETRY and self.crs is not None
        return bool(frame.crs.is_geographic) if known else None


def _warn_of_hidden_columns(parsed: ParsedFormula, frame: pd.DataFrame) -> None:
    """Warn if columns x and y look like coordinates too, and are not the geometry's."""
    others = {parsed.response, *(factor for term in parsed.terms for factor in term)}
    if {"x", "y"} & others or not all(c in frame and frame[c].dtype.kind in "iuf" for c in "xy"):
        return
    points = coordinate_columns(frame, None)[0]
    apart = np.abs(frame[["x", "y"]].to_numpy(float, na_value=np.nan) - points.to_numpy())
    # A polygon's own label point is near its centroid, but not on it.
    if (apart > 0.05 * (points.max() - points.min()).max()).any():
        warn(
            "The table has columns 'x' and 'y' that differ from its geometry. The smooths use the "
            "geometry, so x and y of new rows must be in its units too. To use the columns, pass "
            "coords=('x', 'y'); to use the geometry without this warning, drop them."
        )
