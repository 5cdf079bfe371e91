"""Reading the service sites: where they are, whose they are and when they are open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.access import geometry
from stvcm.access.problems import Problems
from stvcm.access.timeline import StudyTimes, find_column
from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import is_missing
from stvcm.inputs.labels import Levels
from stvcm.inputs.strays import find_strays
from stvcm.inputs.tables import require_columns


@dataclass(frozen=True, eq=False)
class ServiceSites:
    """The sites that are open at one or more of the times."""

    labels: np.ndarray
    points: np.ndarray  # (sites, 2)
    is_open: np.ndarray  # (sites, times)
    provider: np.ndarray  # positions in `providers`, -1 for none
    providers: tuple[Any, ...]
    crs: Any


def read_sites(
    frame: pd.DataFrame,
    timeline: StudyTimes,
    problems: Problems,
    *,
    provider: str | None,
    time: str | None,
    opened: str | None,
    closed: str | None,
    coords: Sequence[str],
) -> ServiceSites:
    """Read one row a site or, if `time` names a column, one row a site and time."""
    points, _, crs = geometry.read_places(frame, coords, "sites")
    is_open, undated = _when_open(frame, timeline, time, opened, closed)
    labels = _labels(frame, is_open)
    incomplete = (np.isnan(points).any(axis=1) & is_open.any(axis=1)) | undated
    problems.add("incomplete site", site=labels[incomplete])
    kept = is_open.any(axis=1) & ~incomplete
    if not kept.any():
        raise DataError(
            f"No site with coordinates is open at times {listing(timeline.labels)}. Check "
            "times= against the sites' own."
        )
    labels, points, is_open = labels[kept], points[kept], is_open[kept]
    geometry.check_places(points, "sites", frame.index[kept])

    codes = np.full(len(points), -1)
    providers: tuple[Any, ...] = ()
    if provider is not None:
        require_columns(frame, [provider], role="provider=", table="sites")
        levels = Levels.learn(frame[provider][kept], provider)
        codes, providers = levels.codes(frame[provider][kept]), levels.labels
        problems.add("no provider", site=labels[codes < 0])

    places = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "provider": codes})
    if not (time or opened or closed) and places.duplicated().mean() >= 0.4:
        warn(
            f"{places.duplicated().sum():,} of the {len(places):,} sites repeat an earlier "
            "location, and each counts as a site. If there is a row for each site and time, "
            "name the column of times with time=."
        )
    if time is None:
        return ServiceSites(labels, points, is_open, codes, providers, crs)

    # Rows at one place become one site across the times, which a single search then serves.
    # Two at one place and time remain two.
    places["twin"] = places.groupby(["x", "y", "provider", is_open.argmax(axis=1)]).cumcount()
    places["label"] = pd.factorize(labels)[0] if "site" in frame.columns else 0
    site = places.groupby(list(places.columns)).ngroup().to_numpy()
    first = np.unique(site, return_index=True)[1]
    merged = np.zeros((len(first), is_open.shape[1]), dtype=bool)
    np.logical_or.at(merged, site, is_open)
    return ServiceSites(labels[first], points[first], merged, codes[first], providers, crs)


def _when_open(
    frame: pd.DataFrame,
    timeline: StudyTimes,
    time: str | None,
    opened: str | None,
    closed: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is open at each time, and which rows lack the time they need."""
    blank = np.full(len(frame), np.nan)
    start, end, at = (
        blank if name is None else timeline.encode(frame[name], "sites")
        for name in (opened, closed, time)
    )
    if (backwards := end < start).any():
        raise DataError(
            f"{closed!r} comes before {opened!r} in rows {listing(frame.index[backwards])} of "
            "sites. Correct them; leave the closing time blank for a site that is still open."
        )
    # A comparison with NaN is false, so a blank leaves that end of the interval open.
    is_open = ~(timeline.numbers < start[:, None]) & ~(timeline.numbers >= end[:, None])
    if time is not None:
        is_open &= timeline.numbers == at[:, None]
    first, last = timeline.numbers[[0, -1]]
    # Only a time that shuts a site out does harm: closed=9999 rightly leaves it open.
    zero_for_blank = (end <= 0) & (timeline.axis.kind == "number") & (first > 1000)
    for name, rows in (
        (opened, find_strays(start) & (start > last)),
        (closed, (find_strays(end) | zero_for_blank) & (end <= first)),
        (time, find_strays(at) & ~np.isin(at, timeline.numbers)),
    ):
        if rows.any():
            warn(
                f"{name!r} is {listing(frame[name][rows].unique())} in rows "
                f"{listing(frame.index[rows])} of sites, far from its other values, so those "
                "sites are never open. Correct a typing error, and leave a missing time blank."
            )
    return is_open, np.isnan(at) & (time is not None)


def _labels(frame: pd.DataFrame, is_open: np.ndarray) -> np.ndarray:
    """The names for messages: the column "site" where it is filled, otherwise the row."""
    labels = np.array([f"row {row}" for row in frame.index], dtype=object)
    name = find_column(frame, None, ("site",), "site", "sites")
    if name is None or is_missing(frame[name]).all():
        return labels
    levels = Levels.learn(frame[name], name)
    codes = levels.codes(frame[name])
    named, known = codes >= 0, np.array(levels.labels, dtype=object)
    counts = np.zeros((len(known), is_open.shape[1]), dtype=int)
    np.add.at(counts, codes[named], is_open[named])
    if (twice := (counts > 1).any(axis=1)).any():
        raise DataError(
            f"Sites {listing(known[twice])} have several rows for one time. Name the column of "
            f"times with time=, drop the repeats, or give each site its own {name!r}."
        )
    labels[named] = known[codes[named]]
    return labels
