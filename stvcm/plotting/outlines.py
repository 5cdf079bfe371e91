"""The polygons of `polygons=`, as plain arrays that need no geographic library."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing

if TYPE_CHECKING:
    from matplotlib.path import Path

Ring = np.ndarray  # (corners, 2), closed: anticlockwise round land, clockwise round a hole

_KINDS = {"Polygon", "Multipolygon", "Geometrycollection"}


@dataclass(frozen=True, eq=False)
class Outlines:
    """Shapes, each a list of rings. A missing shape has none."""

    shapes: list[list[Ring]]
    table: pd.DataFrame  # the shapes' index and their other columns
    aspect: float = 1.0  # the drawn length of a unit of y, against one of x

    @property
    def corners(self) -> np.ndarray:
        return np.vstack([ring for rings in self.shapes for ring in rings])

    @property
    def paths(self) -> list[Path]:
        return [as_path(rings) for rings in self.shapes]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions (point, shape) of each point in a shape. A border belongs to both sides."""
        order = np.argsort(points[:, 0])
        east, margin = points[order, 0], 1e-9 * np.ptp(self.corners, axis=0).max()
        pairs = [np.empty((2, 0), dtype=int)]
        for number, rings in enumerate(self.shapes):
            if rings:
                corners = np.vstack(rings)
                low, high = corners.min(axis=0) - margin, corners.max(axis=0) + margin
                near = order[slice(*np.searchsorted(east, [low[0], high[0]]))]
                near = near[(points[near, 1] >= low[1]) & (points[near, 1] <= high[1])]
                inside = near[sum(_winding(ring, points[near], margin) for ring in rings) > 0]
                pairs.append(np.stack([inside, np.full(len(inside), number)]))
        point, shape = np.hstack(pairs)
        return point, shape

    def keys(self, labels: pd.Index) -> pd.Index:
        """The column, or the index, that holds the most of the areas' `labels`."""
        index, wanted = self.table.index, set(labels)
        candidates = [(name, pd.Index(column)) for name, column in self.table.items()]
        candidates.append((index.name, index))

        def merit(candidate: tuple[Any, pd.Index]) -> tuple[bool, bool, int, bool]:
            name, keys = candidate
            found = len(wanted.intersection(k for k in keys if pd.api.types.is_hashable(k)))
            # Row numbers match areas numbered 1, 2, ... by accident, so they are the last resort.
            row_numbers = name is None and keys.equals(pd.RangeIndex(len(keys)))
            usable = found == len(wanted) if row_numbers else found > 0
            named = name is not None and name == labels.name
            return usable, usable and named, found, not row_numbers

        merits = [merit(candidate) for candidate in candidates]
        best = [c for c, m in zip(candidates, merits, strict=True) if m == max(merits)]
        if not max(merits)[0]:
            raise DataError(
                f"The areas ({listing(labels.unique(), 4)}) match neither the polygons' index "
                f"({listing(index, 4)}) nor any of their columns. Pass "
                "polygons.set_index(column), with labels of the same type and spelling as the "
                "data's."
            )
        name, keys = best[-1]
        if keys is not index and any(list(other) != list(keys) for _, other in best):
            raise DataError(
                f"The polygons' columns {listing(name for name, _ in best)} all hold the areas' "
                f"labels. Choose one, as in polygons.set_index({name!r})."
            )
        return keys


def read_outlines(polygons: Any) -> Outlines:
    """Read a GeoDataFrame, a GeoSeries, or a DataFrame with well-known text in a column `wkt`."""
    geographic = False
    if hasattr(type(polygons), "to_wkt"):
        texts = polygons.geometry.to_wkt(rounding_precision=-1)
        geographic = polygons.crs is not None and polygons.crs.is_geographic
        table = pd.DataFrame(polygons).select_dtypes(exclude="geometry")
    elif isinstance(polygons, pd.DataFrame) and "wkt" in polygons.columns:
        texts, table = polygons["wkt"], polygons.drop(columns="wkt")
    else:
        raise TypeError(
            "polygons= takes a GeoDataFrame, a GeoSeries, or a DataFrame with well-known text in "
            f"a column 'wkt', not this {type(polygons).__name__}. Read a file of boundaries with "
            "geopandas.read_file(path)."
        )
    known = texts.dropna().astype(str)
    kinds = {re.split(r"[\s(]", text.strip(), maxsplit=1)[0][:20].title() for text in known}
    shapes = [[] if pd.isna(text) else _rings(str(text), at) for at, text in texts.items()]
    if not kinds <= _KINDS or not any(shapes):
        held = listing(sorted(kinds - _KINDS)) or "nothing"
        raise DataError(f"polygons= must hold polygons, but holds {held}.")
    if not geographic:
        return Outlines(shapes, table)
    latitude = polygons.total_bounds[1::2].mean()
    return Outlines(shapes, table, 1 / np.cos(np.radians(latitude)))


def as_path(rings: list[Ring]) -> Path:
    from matplotlib.path import Path

    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))


def _rings(text: str, label: Any) -> list[Ring]:
    """In well-known text, "))" ends a polygon, whose first ring is its shell and the rest holes."""
    rings = []
    for body in re.findall(r"POLYGON[ ZM]*(\([^GLMP]*)", text.upper()):
        for polygon in re.split(r"\)\s*\)", body):
            for number, corners in enumerate(re.findall(r"\(([^()]+)", polygon)):
                try:
                    ring = np.loadtxt(corners.split(","), usecols=(0, 1), ndmin=2)
                except ValueError:
                    ring = np.empty((0, 2))
                if len(ring) < 4 or (ring[0] != ring[-1]).any():
                    raise DataError(
                        f"The polygon at index {label!r} is not well-known text with closed rings, "
                        f"such as 'POLYGON ((0 0, 1 0, 1 1, 0 0))': it has {corners[:40]!r}."
                    )
                rings.append(ring if _is_anticlockwise(ring) == (number == 0) else ring[::-1])
    return rings


def _is_anticlockwise(ring: Ring) -> bool:
    x, y = (ring - ring[0]).T
    return bool(x[:-1] @ y[1:] >= y[:-1] @ x[1:])  # the sign of the shoelace formula


def _winding(ring: Ring, points: np.ndarray, margin: float) -> np.ndarray:
    """1 inside a shell, -1 inside a hole, and 0 outside. The margin widens the land."""
    inside = as_path([ring]).contains_points(points, radius=margin)
    return inside * (1 if _is_anticlockwise(ring) else -1)
