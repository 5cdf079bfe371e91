"""Find a table's coordinates, and turn longitude and latitude into kilometres."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, listing, warn
from stvcm.inputs.columns import distinct_rows, numeric
from stvcm.inputs.strays import warn_of_stray_places
from stvcm.inputs.tables import require_columns

EARTH_RADIUS_KM = 6371.0088
_LONGITUDE = re.compile(r"longitud|(?<![a-z])(?:intpt)?(?:lon|long|lng)(?![a-z])")
_LATITUDE = re.compile(r"latitud|(?<![a-z])(?:intpt)?lat(?![a-z])")

_AXES = (("x", "y"), ("east", "north"), ("e", "n"), ("col", "row"), ("column", "row"))


def coordinate_names(coords: object) -> list[str]:
    """The columns that coords= names. Anything else names none: `coordinate_columns` judges it."""
    return list(coords) if isinstance(coords, tuple | list) else []


def coordinate_columns(
    frame: pd.DataFrame, coords: Sequence[str] | None
) -> tuple[pd.DataFrame, bool | None]:
    """The two coordinates as floats, and whether a CRS says that they are degrees.

    Without `coords`, they are the points or centroids of the geometry, named x and y.

    >>> table = pd.DataFrame({"east": [1, 2], "north": [3, 4]})
    >>> coordinate_columns(table, ("east", "north"))[0].to_numpy().tolist()
    [[1.0, 3.0], [2.0, 4.0]]
    """
    if coords is None:
        return _from_geometry(frame)
    names = [coords] if isinstance(coords, str) or not np.iterable(coords) else list(coords)
    if len(names) != 2 or not all(np.isscalar(name) for name in names) or names[0] == names[1]:
        raise DataError("coords= must name two different columns, as in coords=('x', 'y').")
    require_columns(frame, names, role="coords=")
    return pd.DataFrame({n: numeric(frame[n], n) for n in names}, index=frame.index), None


def has_geometry(frame: pd.DataFrame) -> bool:
    """Whether the table is a GeoDataFrame with an active geometry."""
    is_geo = hasattr(type(frame), "active_geometry_name")
    return is_geo and frame.active_geometry_name in frame.columns


def _from_geometry(frame: pd.DataFrame) -> tuple[pd.DataFrame, bool | None]:
    if not has_geometry(frame):
        raise DataError(
            "The table has no geometry. Name its coordinates, as in coords=('x', 'y'), "
            "or pass a GeoDataFrame."
        )
    import shapely

    # A point's bounds are its coordinates, and NaN if it is missing or empty.
    points = shapely.bounds(shapely.centroid(frame.geometry.to_numpy()))[:, :2]
    table = pd.DataFrame(points, columns=["x", "y"], index=frame.index)
    return table, None if frame.crs is None else bool(frame.crs.is_geographic)


@dataclass(frozen=True, eq=False)
class Projection:
    """The map from a table's coordinates to a plane on which distances are true.

    Degrees go through the azimuthal equidistant projection of a sphere, about the middle of
    the places. It has no seam at the date line and works at the poles.

    Attributes
    ----------
    names
        The two coordinates, in the table's order.
    center
        Longitude and latitude of the middle; None if the coordinates are planar already.
    swapped
        Whether latitude comes first.
    spherical
        Whether degrees stay on the globe, as points in three dimensions. Their distances are
        chords, in which a covariance is valid however far the places spread.

    Examples
    --------
    >>> points = np.array([[179.5, 0.0], [-179.5, 0.0]])
    >>> planar = Projection.learn(points, ("lon", "lat"), True).apply(points)
    >>> round(float(planar[1, 0] - planar[0, 0]), 1)
    111.2
    """

    names: tuple[str, ...]
    center: tuple[float, float] | None = None
    swapped: bool = False
    spherical: bool = False

    @classmethod
    def learn(
        cls,
        points: np.ndarray | pd.DataFrame,
        names: Sequence[str],
        lonlat: bool | None,
        spherical: bool = False,
    ) -> Projection:
        """Project if `lonlat` says so or, when it is None, if names and range say degrees.

        It warns of stray places, and names their rows if `points` is a table.
        """
        check_choice("lonlat", lonlat, (None, True, False))
        array = np.asarray(points, dtype=float)
        known = ~np.isnan(array).any(axis=1)
        index = points.index[known] if isinstance(points, pd.DataFrame) else None
        projection = cls._choose(array[known], tuple(names), lonlat, spherical)
        if not projection.spherical:  # on the globe, a far place distorts no other
            warn_of_stray_places(projection.map_points(array[known]), projection.map_names, index)
        return projection

    @classmethod
    def _choose(
        cls, points: np.ndarray, names: tuple[str, ...], lonlat: bool | None, spherical: bool
    ) -> Projection:
        swapped = _latitude_first(names)
        if lonlat is False or (lonlat is None and swapped is None):
            return cls(names)
        if not len(points):
            raise DataError(f"No row has both {names[0]!r} and {names[1]!r}.")
        if swapped is None:
            swapped = bool(_in_degrees(points).mean() < 0.5 and _in_degrees(points[:, ::-1]).all())
            if swapped:
                warn(f"{names[1]!r} exceeds 90 degrees, so {names[0]!r} is taken as the latitude.")
        # Metres under the name "lon" are planar; degrees with a few faults are not.
        if lonlat is None and (np.abs(points) <= 360).all(axis=1).mean() < 0.5:
            return cls(names)

        # Sorted distinct places, so that neither row order nor repeats move the middle.
        order = slice(None, None, -1 if swapped else 1)
        east, north = points[:, order].T
        places = np.sort(pd.unique(east + 1j * north))
        points = np.column_stack([places.real, places.imag])[:, order]
        lon, lat = cls(names, None, swapped)._radians(points)
        x, y = (np.cos(lat) * np.cos(lon)).mean(), (np.cos(lat) * np.sin(lon)).mean()
        middle = np.degrees([np.arctan2(y, x), np.arctan2(np.sin(lat).mean(), np.hypot(x, y))])
        projection = cls(names, (float(middle[0]), float(middle[1])), swapped, spherical)
        if lonlat is None:
            warn(f"{projection.note()} Pass lonlat=True to confirm, or lonlat=False if planar.")
        reach = 0 if spherical else np.hypot(*projection.apply(points).T).max()
        if reach > 5000:  # Where distances along the rim are stretched by more than a tenth.
            warn(
                f"The places lie up to {reach:,.0f} km from their middle, and no flat map keeps "
                "distances true over so much of the globe. Check for stray coordinates, or fit "
                "regions separately."
            )
        return projection

    @property
    def active(self) -> bool:
        """Whether the coordinates are degrees, and so get projected."""
        return self.center is not None

    @property
    def aspect(self) -> float:
        """The drawn length of a unit northward over a unit eastward, for `map_points`."""
        if self.center is None:
            return 1.0
        return float(1 / np.cos(np.radians(min(abs(self.center[1]), 85))))

    @property
    def map_names(self) -> tuple[str, ...]:
        """The names of the horizontal and the vertical axis of a map."""
        return self.names[::-1] if self.swapped else self.names

    def map_points(self, points: np.ndarray) -> np.ndarray:
        """Points in their own units for drawing: longitude first, unbroken at the date line."""
        points = np.array(points, dtype=float)[:, :: -1 if self.swapped else 1]
        if self.center is not None and np.fmax.reduce(abs(points[:, 0] - self.center[0])) > 180:
            points[:, 0] -= 360 * np.rint((points[:, 0] - self.center[0]) / 360)
        return points

    def note(self) -> str:
        """A sentence for a summary; empty for planar coordinates."""
        if self.center is None:
            return ""
        taken = "{!r} and {!r} are taken as longitude and latitude".format(*self.map_names)
        if self.spherical:
            return f"{taken}, and the errors' distances are chords of the globe, in km."
        return f"{taken} and projected to km about ({self.center[0]:.2f}, {self.center[1]:.2f})."

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Kilometres east and north of the middle, and up if spherical. Planar points stay."""
        points = np.asarray(points, dtype=float)
        if self.center is None:
            return points
        lon, lat = self._radians(points)
        lon0, lat0 = np.radians(self.center)
        # Each place as a unit vector, along the middle's own east, north and up.
        toward = np.cos(lat) * np.cos(lon - lon0)
        east = np.cos(lat) * np.sin(lon - lon0)
        north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * toward
        up = np.sin(lat0) * np.sin(lat) + np.cos(lat0) * toward
        if self.spherical:
            return EARTH_RADIUS_KM * np.column_stack([east, north, up])
        distance = EARTH_RADIUS_KM * np.arctan2(np.hypot(east, north), up)
        bearing = np.arctan2(east, north)
        return np.column_stack([distance * np.sin(bearing), distance * np.cos(bearing)])

    def _radians(self, points: np.ndarray) -> np.ndarray:
        ordered = points[:, ::-1] if self.swapped else points
        faulty = ~_in_degrees(ordered)
        if faulty.any():
            raise DataError(
                f"{self.map_names[0]!r} and {self.map_names[1]!r} should be longitude (-180 to "
                f"360) and latitude (-90 to 90), but include "
                f"{listing(map(tuple, ordered[faulty][:3].tolist()))}. Correct those rows, check "
                "that the two are not swapped, or fit with lonlat=False if they are planar."
            )
        return np.radians(ordered).T


def look_like_degrees(points: np.ndarray, names: Sequence[str]) -> bool:
    """Whether two variables have the names and the range of a longitude and a latitude."""
    return _latitude_first(names) is not None and bool((np.abs(points) <= 360).all())


def named_as_coordinates(names: Sequence[str]) -> bool:
    """Whether two names are those of degrees, or differ only as x does from y.

    >>> named_as_coordinates(("UTM_N", "UTM_E")), named_as_coordinates(("x1", "x2"))
    (True, False)
    """
    a, b = map(snake_case, names)
    twins = (
        first[: found.start()] + north + first[found.end() :] == second
        for first, second in ((a, b), (b, a))
        for east, north in _AXES
        for found in re.finditer(east, first)
    )
    return _latitude_first(names) is not None or ("coord" in a and "coord" in b) or any(twins)


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()


def warn_of_jitter(places: np.ndarray, names: Sequence[str]) -> None:
    """Warn if many of the distinct places are one place, written with different last digits.

    Then the count of occupied cells of a fine grid is well below the count of places, and stays
    level as the cells grow tenfold. Among places that really cluster, it keeps falling.
    """
    extent = float(np.ptp(places, axis=0).max())

    def occupied(size: float) -> int:
        # The shift keeps round coordinates off the cells' edges.
        return len(distinct_rows(np.floor((places - places[0]) / size + 0.382))[0])

    if not extent:
        return
    coarser = None
    for size in extent * 10.0 ** np.arange(-3, -8, -1):
        count = occupied(size)
        if count > 0.75 * len(places):
            return
        if coarser is not None and coarser >= max(0.9 * count, 5):
            warn(
                f"{names[0]!r} and {names[1]!r} give {len(places):,} places, but only about "
                f"{count:,} that are more than {size:.1g} apart. Each counts as a place of its "
                "own, which changes k and hides correlation within a place. Give each place one "
                f"position, as with data.groupby(place)[{list(names)!r}].transform('first')."
            )
            return
        coarser = count


def _in_degrees(points: np.ndarray) -> np.ndarray:
    """Which rows could be (longitude, latitude); a missing one could."""
    return ~((points[:, 0] < -180) | (points[:, 0] > 360) | (np.abs(points[:, 1]) > 90))


def _latitude_first(names: Sequence[str]) -> bool | None:
    """The order that the names imply, or None unless they name a longitude and a latitude."""
    a, b = map(snake_case, names)
    if _LONGITUDE.search(a) and _LATITUDE.search(b):
        return False
    return True if _LATITUDE.search(a) and _LONGITUDE.search(b) else None
