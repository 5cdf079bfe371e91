"""Reading the communities: their outlines, sample locations and population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.access import geometry
from stvcm.access.geometry import shapely
from stvcm.access.labels import read_labels
from stvcm.access.problems import Problems
from stvcm.access.timeline import StudyTimes, find_column
from stvcm.errors import DataError, listing
from stvcm.inputs.columns import is_missing, numeric
from stvcm.inputs.strays import warn_of_strays
from stvcm.inputs.tables import require_columns

_RESULTS = ("provider", "travel_cost", "access")


@dataclass(frozen=True, eq=False)
class Communities:
    """The communities in their order of appearance, with one value of each column a time."""

    labels: pd.Index
    centres: np.ndarray  # (communities, 2), NaN for the empty ones
    polygons: np.ndarray | None  # None when the communities are points
    population: np.ndarray | None  # (communities, times)
    covariates: pd.DataFrame  # the other columns; times run fastest down the rows
    crs: Any

    def sample(
        self, count: int, seed: int | None, problems: Problems
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sample locations, and the number of the community that each belongs to."""
        shift = np.random.default_rng(seed).uniform(size=2)
        found = {}
        for i in np.flatnonzero(~np.isnan(self.centres).any(axis=1)):
            if self.polygons is None:
                found[i] = self.centres[[i]]
            elif (points := geometry.sample_locations(self.polygons[i], count, shift)) is not None:
                found[i] = points
        if not found:
            raise DataError("Every community is empty: none has coordinates or an outline.")
        problems.add("empty community", community=self.labels.delete(list(found)))
        owner = np.repeat(list(found), [len(points) for points in found.values()])
        return np.vstack(list(found.values())), owner


def read_communities(
    frame: pd.DataFrame,
    timeline: StudyTimes,
    *,
    community: str | None,
    population: str | None,
    time: str | None,
    coords: Sequence[str],
) -> Communities:
    """Read one row a community or, if `time` names a column, one a community and time."""
    community = find_column(frame, community, ("community",), "community", "communities")
    names = frame.index.to_series() if community is None else frame[community]
    if (unnamed := is_missing(names)).any():
        raise DataError(
            f"Rows {listing(frame.index[unnamed])} of communities have no label. "
            "Label or remove them."
        )
    if taken := [name for name in _RESULTS if name in frame.columns]:
        raise DataError(f"communities has columns {listing(taken)}, as the result will. Drop them.")
    codes = read_labels(names).factorize()[0]
    labels = pd.Index(names.array[np.unique(codes, return_index=True)[1]], tupleize_cols=False)
    rows = _rows_by_time(frame, codes, labels, time, timeline)

    used, position = np.unique(rows, return_inverse=True)
    position = position.reshape(rows.shape)
    points, shapes, crs = geometry.read_places(frame.iloc[used], coords, "communities")
    _check_fixed(points[position], None if shapes is None else shapes[position], labels)
    polygons = None if shapes is None else _polygons(shapes[position[:, 0]], labels)

    centres = points[position[:, 0]]
    geometry.check_places(centres, "communities", frame.index[rows[:, 0]])
    if polygons is not None:
        # Maps find a community's polygon by its point, and a horseshoe's centroid is not in it.
        outside = ~shapely.is_missing(polygons) & ~shapely.contains_xy(polygons, *centres.T)
        centres[outside] = shapely.get_coordinates(shapely.point_on_surface(polygons[outside]))

    counts = None if population is None else _population(frame, population, rows, labels)
    shape_name = geometry.shape_column(frame)
    spent = {community, time, shape_name, "community", "t", "x", "y"}
    others = [c for c in frame.columns if c not in spent and frame[c].dtype.name != "geometry"]
    covariates = pd.DataFrame(frame[others]).iloc[rows.ravel()].reset_index(drop=True)
    return Communities(labels, centres, polygons, counts, covariates, crs)


def _rows_by_time(
    frame: pd.DataFrame, codes: np.ndarray, labels: pd.Index, time: str | None, timeline: StudyTimes
) -> np.ndarray:
    """The row that describes each community at each time."""
    if time is None:
        if len(labels) < len(frame):
            raise DataError(
                f"Communities {listing(labels[np.bincount(codes) > 1])} have several rows. Name "
                "the column of times with time=, or join their parts with dissolve()."
            )
        return np.repeat(np.arange(len(frame))[:, None], len(timeline.labels), axis=1)

    when = pd.Index(timeline.numbers).get_indexer(timeline.encode(frame[time], "communities"))
    wanted = np.flatnonzero(when >= 0)
    rows, counts = np.zeros((2, len(labels), len(timeline.labels)), dtype=int)
    rows[codes[wanted], when[wanted]] = wanted
    np.add.at(counts, (codes[wanted], when[wanted]), 1)
    for fault, wrong in (("several rows", counts > 1), ("no row", counts == 0)):
        if wrong.any():
            raise DataError(
                f"Communities {listing(labels[wrong.any(axis=1)])} have {fault} at times "
                f"{listing(timeline.labels[wrong.any(axis=0)])}. Give each community one row "
                f"for each time, with community= naming its label; or drop {time!r} to use "
                "one row at all times."
            )
    return rows


def _check_fixed(points: np.ndarray, shapes: np.ndarray | None, labels: pd.Index) -> None:
    """Refuse communities whose point or outline is not the same at every time."""
    same = np.isclose(points, points[:, :1], rtol=1e-12, atol=0, equal_nan=True).all(axis=2)
    if shapes is not None:
        same &= np.isclose(shapely.area(shapes), shapely.area(shapes[:, :1]), equal_nan=True)
    if not same.all():
        raise DataError(
            f"Communities {listing(labels[~same.all(axis=1)])} move or change outline over time. "
            "Carry the data to one set of boundaries, as with stvcm.reapportion()."
        )


def _polygons(shapes: np.ndarray, labels: pd.Index) -> np.ndarray | None:
    """The shapes if they are valid polygons, or None if they are all points."""
    kinds, given = shapely.get_type_id(shapes), ~shapely.is_missing(shapes)
    if (kinds[given] == shapely.GeometryType.POINT).all():
        return None
    if (other := given & (shapely.get_dimensions(shapes) != 2)).any():
        raise DataError(
            f"Communities {listing(labels[other])} are not polygons. Give polygons for all the "
            "communities, or points for all."
        )
    if (invalid := given & ~shapely.is_valid(shapes)).any():
        raise DataError(
            f"Communities {listing(labels[invalid])} have invalid polygons (the first: "
            f"{shapely.is_valid_reason(shapes[invalid][0])}). Repair them, as in "
            "communities.geometry = communities.make_valid()."
        )
    if (copies := given & pd.Series(shapely.to_wkb(shapes)).duplicated().to_numpy()).any():
        raise DataError(
            f"Communities {listing(labels[copies])} repeat an earlier outline, so its residents "
            "would count twice. If there is a row for each time, pass community= and time=."
        )
    # A repair can leave stray lines beside a polygon.
    mixed = kinds == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[mixed] = shapely.buffer(shapes[mixed], 0)
    return shapes


def _population(frame: pd.DataFrame, name: str, rows: np.ndarray, labels: pd.Index) -> np.ndarray:
    role = "population= (pass population=None for travel costs alone)"
    require_columns(frame, [name], role=role, table="communities")
    given = numeric(frame[name], name)
    counts = given[rows]
    if (bad := ~(counts >= 0).all(axis=1)).any():
        raise DataError(
            f"{name!r} is missing or negative for communities {listing(labels[bad])}. It enters "
            "their neighbours' rates too: fill it in, or remove those communities."
        )
    used = np.unique(rows)
    warn_of_strays(given[used], name, frame.index[used])
    return counts
