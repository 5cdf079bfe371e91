"""The places and times over which errors are correlated: read from a table, and replayed."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stvcm.correlation.areas import positions, scrambled
from stvcm.correlation.cells import Cells
from stvcm.correlation.keyword import Correlation, space_columns
from stvcm.design.design import Design
from stvcm.design.domains import Domain
from stvcm.design.error_guess import Variables, guess
from stvcm.errors import DataError
from stvcm.formula.syntax import quote
from stvcm.inputs.columns import distinct_rows, is_categorical
from stvcm.inputs.coordinates import look_like_degrees
from stvcm.inputs.steps import Step, on_calendar, real_gaps
from stvcm.linalg.rows import Rows

_FEWEST_PLACES = 4


@dataclass(frozen=True, eq=False)
class ErrorDesign:
    space: Domain | None
    time: Domain | None
    areas: np.ndarray | None  # a position for each area of the graph
    spacing: float  # the usual distance between neighbouring places, in the data's units
    step: float  # the usual gap between a place's times, or else that of the times' grid
    automatic: bool  # whether they were read off the formula
    wobble: float = 0.0  # in steps: a time this near to a whole step is on it
    smoothness: float | str = 0.5
    anisotropic: bool = False
    fixed: Mapping[str, float] | None = None  # entries of fit.correlation

    @classmethod
    def learn(
        cls,
        space: Domain | None,
        time: Domain | None,
        frame: pd.DataFrame,
        automatic: bool,
        flat: bool = False,
    ) -> ErrorDesign:
        """Degrees are put on the globe, unless a `flat` map is asked for."""
        from scipy.spatial import KDTree

        if space is not None and space.projection and space.projection.active:
            space = replace(space, projection=replace(space.projection, spherical=not flat))
        areas, spacing = None, 1.0
        if space is not None and space.graph is not None:
            areas = positions(space.graph.matrix(), _area_keys(space, frame))
        elif space is not None:
            points = space.planar(space.points)
            spacing = float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))
            spacing = max(spacing, 1e-6 * float(np.ptp(points, axis=0).max()))
        design = cls(space, time, areas, spacing, 1.0, automatic)
        if time is None:
            return design
        place = np.zeros(len(frame)) if space is None else distinct_rows(space.read(frame))[1]
        cells = distinct_rows(np.column_stack([place, time.read(frame)]))[0]
        gaps = real_gaps(np.diff(cells[:, 1])[np.diff(cells[:, 0]) == 0])
        axis, times = time.axes[0], time.points[:, 0]
        followed = 2 * len(gaps) >= len(cells)
        step = Step.learn(axis, times, gaps) if followed else Step.of_visits(axis, times)
        return design.with_step(step.size)

    def with_step(self, step: float) -> ErrorDesign:
        """With a step in the time's own numbers. For monthly dates, 30 days stand for a month."""
        assert self.time is not None
        step, wobble = on_calendar(self.time.axes[0], self.time.points[:, 0], float(step))
        return replace(self, step=step, wobble=wobble)

    @property
    def domains(self) -> list[Domain]:
        return [domain for domain in (self.space, self.time) if domain is not None]

    @property
    def columns(self) -> list[str]:
        return [c for domain in self.domains for source in domain.sources for c in source.columns]

    @property
    def extent(self) -> float:
        """The diagonal of the box around the places, in spacings; for areas, the widest piece's."""
        if self.space is None:
            return 0.0
        if self.space.graph is None or self.areas is None:
            box = np.ptp(self.space.planar(self.space.points), axis=0)
            return float(np.linalg.norm(box)) / self.spacing
        seen = self.space.points[:, 0].astype(int)
        pieces = pd.DataFrame(self.areas[seen]).groupby(self.space.graph.components()[seen])
        return float(np.linalg.norm(pieces.max() - pieces.min(), axis=1).max(initial=1.0))

    def locate(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's point and time, in units of the spacing and the step.

        They are rounded, so that ties on a grid break the same way in any unit.
        """
        points, time = np.zeros((len(frame), 1)), np.zeros(len(frame))
        if self.space is not None and self.areas is not None:
            points = self.areas[self.space.read(frame)[:, 0].astype(int)]
        elif self.space is not None:
            corner = self.space.planar(self.space.points).min(axis=0)
            points = (self.space.planar(self.space.read(frame)) - corner) / self.spacing
        if self.time is not None:
            time = (self.time.read(frame)[:, 0] - self.time.points[0, 0]) / self.step
            time = np.where(np.abs(time - np.rint(time)) <= self.wobble, np.rint(time), time)
        return np.round(points, 6), np.round(time, 6)

    def cells(self, frame: pd.DataFrame, rows: Rows) -> tuple[Cells, np.ndarray]:
        """The distinct cells, and that of each of `rows`."""
        points, time = self.locate(frame)
        return Cells.of_rows(points[rows.order], time[rows.order], rows.group, self.extent)


def _area_keys(space: Domain, frame: pd.DataFrame) -> Iterator[np.ndarray]:
    """What each area's rows hold, by rank: the response, and then one more column at a time."""
    area, rank = space.read(frame)[:, 0].astype(int), np.zeros(len(frame))
    for _, values in frame.drop(columns=list(space.sources[0].columns)).items():
        codes = pd.factorize(values.astype(str) if values.dtype == object else values, sort=True)[0]
        rank = distinct_rows(np.column_stack([rank, codes]))[1]
        yield np.bincount(area, scrambled(rank), len(space.labels))


def learn_errors(
    correlation: Correlation | None,
    design: Design,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    aliases: Mapping[str, str],
    lonlat: bool | None,
    adjacency: Any,
    coords: Sequence[str],
    hints: pd.DataFrame,
) -> ErrorDesign:
    """With no `correlation`, its space and time are read off the formula.

    `hints` are more columns for the same rows, which a warning may then suggest.
    """
    flat = correlation is not None and correlation.anisotropic  # directions need a plane

    def domain(variables: Variables, areas: bool | None = None) -> Domain:
        names = tuple(variables)
        for own in design.domains:
            same = names in (own.names, _source_names(own)) and own.levels is None
            if same and areas in (None, own.graph is not None) and not kept_in_degrees(own):
                return own
        written = {quote(name): text for name, text in variables.items()}
        graph = adjacency if areas else None
        return Domain.learn(
            tuple(written),
            frame,
            context,
            written,
            lonlat,
            graph,
            smoothed=False,
            spherical=not flat,
        )

    def kept_in_degrees(own: Domain) -> bool:  # as gam() keeps them, for its smooths alone
        unasked = design.parsed.mgcv and lonlat is None and len(own.axes) == 2
        return unasked and look_like_degrees(own.points, _source_names(own))

    def declared(pair: Collection[str]) -> bool:
        return set(pair) == set(coords) if coords else lonlat is not None

    def named(*columns: str) -> Variables:
        return {column: aliases.get(column, quote(column)) for column in columns}

    if correlation is None:
        space, time = guess(design, frame, hints, aliases, declared, domain)
    else:
        columns = space_columns(correlation)
        areas = len(columns) == 1 and adjacency is not None
        for role, name in [
            *(("space", c) for c in columns * (not areas)),
            ("time", correlation.time),
        ]:
            if name in frame.columns and is_categorical(frame[name], str(name)):
                remedy = {
                    "space": "For areas, pass adjacency= as well. For units that have no "
                    "neighbours, use ar1=(unit, time) or a random effect.",
                    "time": "Convert it to numbers, or with pandas.to_datetime.",
                }
                raise DataError(
                    f"{role}= of Correlation names {name!r}, which holds labels. {remedy[role]}"
                )
        if correlation.time is not None and frame[correlation.time].nunique() == 1:
            raise DataError(
                f"{correlation.time!r} is the same in every row. Leave time= out of Correlation."
            )
        space = domain(named(*columns), areas) if columns else None
        time = None if correlation.time is None else domain(named(correlation.time), False)
    if space is not None and (count := len(space.points)) < _FEWEST_PLACES:
        raise DataError(
            f"{', '.join(space.names)} gives only {count} place{'s' * (count > 1)}, too few to "
            "show how correlation falls with distance. Use ar1=(unit, time), or a factor for the "
            "places."
        )
    errors = ErrorDesign.learn(space, time, frame, correlation is None, flat)
    if correlation is None:
        return errors
    fixed = dict(correlation.fixed or {})
    if time is not None and "time_step" in fixed:
        errors = errors.with_step(fixed.pop("time_step"))
    smoothness = fixed.pop("smoothness", correlation.smoothness)
    return replace(errors, smoothness=smoothness, anisotropic=flat, fixed=fixed)


def _source_names(domain: Domain) -> tuple[str, ...]:
    return tuple(source.name for source in domain.sources)
