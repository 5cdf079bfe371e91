"""From the arguments of `fit` to a design and its rows, refusing what cannot work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.design import Design
from stvcm.design.effects import Grouping
from stvcm.design.expressions import columns_used
from stvcm.design.learning import learn_design
from stvcm.design.observations import Observations, unit_numbers
from stvcm.design.response import two_labels
from stvcm.design.rows import Sample
from stvcm.design.serial import Series
from stvcm.design.sides import Sides
from stvcm.design.tables import Coordinates
from stvcm.engine.families import Family
from stvcm.errors import DataError
from stvcm.formula import ParsedFormula
from stvcm.inputs.columns import check_varies
from stvcm.inputs.tables import RowMask, as_frame, complete_rows, require_columns

_WEIGHTS = "(weights)"  # the column for weights that were given as values


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `fit`. Combinations that cannot work are refused on sight."""

    parsed: ParsedFormula
    context: Mapping[str, Any]
    family: Family
    weights: Any
    coords: Sequence[str] | None
    lonlat: bool | None
    knots: Mapping[Any, Any] | None
    adjacency: Any
    ar1: Any
    grouping: Grouping
    restricted: bool
    backend: str
    missing: str

    def __post_init__(self) -> None:
        if self.ar1 is not None:
            pair = isinstance(self.ar1, tuple | list) and len(self.ar1) == 2
            if not pair or not isinstance(self.ar1[1], str):
                raise ValueError('ar1= names two columns, as in ar1=("tract", "year").')
            if not self.family.linear:
                raise DataError(
                    f"ar1= describes Gaussian errors, and this family ({self.family}) has none. "
                    "Use a random effect such as (1 | unit), or transform the response."
                )
        if self.parsed.group is None and self.grouping != Grouping():
            raise DataError(
                "group_variance= and global_interaction= apply to groups, and the formula has "
                "none. End it with | group, or leave those arguments out."
            )
        if self.backend == "statsmodels":
            lacking = {
                f"this family ({self.family})": not self.family.linear,
                "ar1=": self.ar1 is not None,
                "te(), whose penalties overlap": any(s.kind == "te" for s in self.parsed.smooths),
            }
            for what in filter(lacking.get, lacking):
                raise DataError(f'MixedLM cannot fit {what}. Use backend="native".')

    @property
    def unit(self) -> tuple[str, ...]:
        if self.ar1 is None:
            return ()
        return (self.ar1[0],) if isinstance(self.ar1[0], str) else tuple(self.ar1[0])

    @property
    def weight_column(self) -> str | None:
        return self.weights if self.weights is None or isinstance(self.weights, str) else _WEIGHTS

    def columns(self, frame: pd.DataFrame, coordinates: Coordinates) -> list[str]:
        """Every column that a row needs in order to be used."""
        used = columns_used(self.parsed, frame, self.context, aliases=coordinates.aliases)
        serial = [] if self.ar1 is None else [*self.unit, self.ar1[1]]
        weights = [] if self.weight_column is None else [self.weight_column]
        require_columns(frame, serial, role="ar1=")
        require_columns(frame, weights, role="weights=")
        return list(dict.fromkeys([*used, *coordinates.columns, *serial, *weights]))


@dataclass(frozen=True, eq=False)
class Prepared:
    observations: Observations
    coordinates: Coordinates
    sample: Sample
    series: Series | None
    frame: pd.DataFrame | None  # the model's columns for every row; None if they are not in memory
    mask: RowMask | None
    notes: tuple[str, ...]


def prepare(request: Request, data: Any) -> Prepared:
    given = as_frame(data)
    coordinates = Coordinates.learn(request.parsed, given, request.coords)
    frame = coordinates.table(given)
    if request.weight_column == _WEIGHTS:
        frame = frame.assign(**{_WEIGHTS: _weight_values(request.weights, frame)})
    # A copy, so that later changes to the user's table cannot reach the result.
    frame = pd.DataFrame(frame[request.columns(frame, coordinates)]).copy()
    mask = complete_rows(frame, frame.columns, request.missing)
    kept = frame[mask.keep] if mask.dropped else frame

    lonlat = coordinates.in_degrees(given) if request.lonlat is None else request.lonlat
    observations = learn(request, kept, coordinates, lonlat)
    check_levels(request, observations.design, len(kept))
    rows = observations.rows(kept)
    series = observations.series(kept, rows)
    return Prepared(observations, coordinates, rows, series, frame, mask, (mask.note(),))


def learn(
    request: Request, frame: pd.DataFrame, coordinates: Coordinates, lonlat: bool | None
) -> Observations:
    """The design, from complete rows that hold every distinct time, place and label."""
    parsed, context = request.parsed, request.context
    if len(frame) < 3:
        raise DataError(f"There are too few rows to fit a model: {len(frame)}. Use more data.")
    sides = Sides(
        parsed, frame, context, coordinates.aliases, lonlat, request.knots, request.adjacency
    )
    unit = unit_numbers(frame, request.unit) if request.unit else None
    design = learn_design(parsed, frame, context, sides, unit)
    family, response = request.family, design.response
    observations = Observations(
        design,
        family.name,
        two_labels(response, frame) if family.name == "binomial" else None,
        request.weight_column,
        request.unit,
        None if request.ar1 is None else request.ar1[1],
    )
    y, weights = observations.response(frame)
    if not weights.any():
        raise DataError("Every row has weight zero (or no trials), so there is nothing to fit.")
    check_varies(y[weights > 0], response.name, "the response")
    if family.linear and parsed.intercept:
        shift = np.mean(y - sum(offset.read(frame) for offset in design.offsets))
        observations = replace(observations, design=replace(design, shift=float(shift)))
    return observations


def check_levels(request: Request, design: Design, count: int) -> None:
    """Refuse groups and random factors that have too few levels, or one for every row."""
    group = design.group
    if group is not None:
        if len(group) == 1:
            raise DataError(
                f"| {group.name} compares groups, and there is only one: {group.labels[0]!r}. "
                "Remove it from the formula."
            )
        if 2 * len(group) > count:
            raise DataError(
                f"| {group.name} makes {len(group):,} groups of {count:,} rows: about one group a "
                "row, with nothing to fit within a group. Name a column with a few labels."
            )
        if len(group) == 2 and request.grouping.separate:
            raise DataError(
                f"The two groups of {group.name!r} deviate by equal and opposite amounts, so "
                'separate variances cannot be told apart. Use group_variance="shared".'
            )
    for term in design.random:
        if term.slope is None and len(term.factor) == count and not request.family.known_scale:
            raise DataError(
                f"{term.label} has a level for every row, so it cannot be told from the errors. "
                "Remove the term, or name a column whose labels repeat."
            )


def _weight_values(weights: Any, frame: pd.DataFrame) -> Any:
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        if weights.index.is_unique and frame.index.isin(weights.index).all():
            return weights.reindex(frame.index).array
        raise DataError("The index of weights= is not the table's. Pass a column's name instead.")
    if np.ndim(weights) != 1 or len(weights) != len(frame):
        raise DataError(
            f"weights= needs a column's name, or one value for each of the {len(frame):,} rows."
        )
    return pd.Series(weights).array
