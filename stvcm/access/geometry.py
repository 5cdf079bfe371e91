"""Reading planar points and shapes from tables, and sampling locations inside polygons."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import numeric
from stvcm.inputs.strays import warn_of_stray_places
from stvcm.inputs.tables import require_columns
from stvcm.runtime import require

geopandas = require("geopandas", "geo")
pyproj = require("pyproj", "geo")
shapely = require("shapely", "geo")

_DEGREES = re.compile(r"(^|_)(lon|lng|long|longitude|lat|latitude)($|_)", re.IGNORECASE)
_PROJECT = (
    "Distances need a planar system: project every input to the same one, as in "
    "table.to_crs(network.crs) or table.to_crs(table.estimate_utm_crs()); for a graph, "
    "osmnx.project_graph(graph)."
)
# Steps by these irrational amounts cover the unit square more evenly than independent draws.
_EVEN_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
_MOST_CANDIDATES = 2**21


def is_web_mercator(crs: Any) -> bool:
    """Whether this is the projection of web maps, which is planar but not true to scale."""
    return "Pseudo-Mercator" in crs.name


def planar_crs(crs: Any, table: str) -> Any:
    """The coordinate reference system, or None if it is unknown; refused if in degrees."""
    if crs is None:
        return None
    try:
        crs = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise DataError(
            f"The CRS of {table}, {crs!r}, is not known. Give a code such as 'EPSG:26910'."
        ) from error
    if crs.is_geographic:
        raise DataError(f"The CRS of {table}, {crs.name}, is geographic (in degrees). {_PROJECT}")
    if is_web_mercator(crs):
        warn(
            f"The CRS of {table}, {crs.name}, stretches distances away from the equator, by "
            f"41% at latitude 45. {_PROJECT}"
        )
    return crs


def common_crs(systems: Mapping[str, Any]) -> Any:
    """The one CRS of the named inputs; those that state none are taken to share it."""
    known = [(table, crs) for table, crs in systems.items() if crs is not None]
    for table, crs in known[1:]:
        if not crs.equals(known[0][1], ignore_axis_order=True):
            raise DataError(
                f"The CRS of {table} is {crs.name}, but that of {known[0][0]} is "
                f"{known[0][1].name}. Convert one to the other with .to_crs()."
            )
    return known[0][1] if known else None


def shape_column(frame: pd.DataFrame) -> str | None:
    """The name of the table's column of shapes, if it has one."""
    active = frame.active_geometry_name if isinstance(frame, geopandas.GeoDataFrame) else None
    return next((c for c in (active, "geometry", "wkt", "WKT") if c in frame.columns), None)


def parse_shapes(frame: pd.DataFrame, table: str) -> tuple[np.ndarray, Any]:
    """The shapes in a geometry or well-known text column (None where blank), and their CRS."""
    name = shape_column(frame)
    if name is None:
        raise DataError(
            f"There is no geometry in {table}: give a GeoDataFrame, or a 'wkt' column of text."
        )
    column = frame[name]
    shapes = np.array(column, dtype=object)
    shapes[pd.isna(shapes)] = None
    text = ~shapely.is_valid_input(shapes)
    shapes[text] = shapely.from_wkt([str(value) for value in shapes[text]], on_invalid="ignore")
    if (unread := text & shapely.is_missing(shapes)).any():
        raise DataError(
            f"Column {name!r} of {table} is not well-known text, such as 'POINT (1 2)', in "
            f"rows {listing(frame.index[unread])}. Correct them; they may have been cut short."
        )
    shapes[shapely.is_empty(shapes)] = None
    return shapely.force_2d(shapes), getattr(column.array, "crs", None)


def read_shapes(frame: pd.DataFrame, table: str) -> tuple[np.ndarray, Any]:
    """As `parse_shapes`, but refused unless they are planar."""
    shapes, crs = parse_shapes(frame, table)
    return shapes, planar_crs(crs, table)


def read_coordinates(frame: pd.DataFrame, coords: Sequence[str], table: str) -> np.ndarray:
    """Two columns as an (n, 2) array, NaN where missing."""
    if isinstance(coords, str) or len(coords) != 2:
        raise ValueError(f"coords={coords!r} must name two columns, as in coords=('x', 'y').")
    if not set(coords) <= set(frame.columns):
        degrees = [c for c in frame.columns if _DEGREES.search(str(c))]
        if len(degrees) >= 2 and tuple(coords) == ("x", "y"):
            _refuse_degrees(degrees, table)
    require_columns(frame, list(coords), role="coords=", table=table)
    points = np.column_stack([numeric(frame[name], name) for name in coords])
    if all(_DEGREES.search(str(c)) for c in coords) and not (np.abs(points) > 360).any():
        _refuse_degrees(coords, table)
    return points


def _refuse_degrees(names: Sequence[str], table: str) -> None:
    raise DataError(
        f"Columns {listing(names)} of {table} are geographic (in degrees). Make a GeoDataFrame "
        f"with geopandas.points_from_xy(longitude, latitude, crs=4326). {_PROJECT}"
    )


def read_places(
    frame: pd.DataFrame, coords: Sequence[str], table: str
) -> tuple[np.ndarray, np.ndarray | None, Any]:
    """Each row's point or centroid (NaN if it has none), the shapes if any, and the CRS."""
    if shape_column(frame) is None:
        return read_coordinates(frame, coords, table), None, None
    shapes, crs = read_shapes(frame, table)
    centres = shapely.centroid(shapes)
    points = np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
    points[np.isinf(points)] = np.nan  # as projecting a missing-value code gives
    return points, shapes, crs


def check_places(points: np.ndarray, table: str, index: pd.Index) -> None:
    """Warn of points far from all the others, such as (0, 0)."""
    known = ~np.isnan(points).any(axis=1)
    warn_of_stray_places(points[known], (f"x of {table}", f"y of {table}"), index[known])


def sample_locations(polygon: Any, count: int, shift: np.ndarray) -> np.ndarray | None:
    """Points spread evenly over a polygon, or None if it is too thin to hit.

    Candidates cover the bounding box from a random start, `shift`. A polygon's points thus
    depend on the seed and on its own outline, not on its name, its row or the other polygons.
    """
    low, high = np.reshape(polygon.bounds, (2, 2))
    size = 4 * count
    while size <= max(_MOST_CANDIDATES, 64 * count):
        candidates = low + (high - low) * ((shift + np.outer(np.arange(size), _EVEN_STEPS)) % 1)
        inside = candidates[shapely.contains_xy(polygon, *candidates.T)]
        if len(inside) >= count:
            return inside[:count]
        size *= 4
    return None


def boundary_segments(region: Any) -> np.ndarray:
    """The outline of a polygon or multipolygon, (m, 2 ends, 2), with the inside on the left."""
    segments = []
    for part in shapely.get_parts(region):
        for ring in shapely.get_rings(shapely.geometry.polygon.orient(part)):
            corners = shapely.get_coordinates(ring)
            segments.append(np.stack([corners[:-1], corners[1:]], axis=1))
    return np.concatenate(segments)
