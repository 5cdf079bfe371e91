"""From the arguments of `fit` to a design and its rows, refusing what cannot work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import SerialKeys
from stvcm.design.coordinates import Coordinates
from stvcm.design.copies import warn_of_copies
from stvcm.design.defaults import with_defaults
from stvcm.design.design import Design
from stvcm.design.error_design import ErrorDesign, learn_errors
from stvcm.design.error_guess import hint_columns
from stvcm.design.learning import learn_design
from stvcm.design.levels import sort_out_factors
from stvcm.design.margins import MarginalSmooths
from stvcm.design.response import Response
from stvcm.design.smoothing import with_linked_bases
from stvcm.errors import DataError
from stvcm.formula.expressions.expression import formula_table
from stvcm.inputs.columns import check_varies, numeric
from stvcm.inputs.coordinates import coordinate_names
from stvcm.inputs.labels import unit_numbers
from stvcm.inputs.tables import RowMask, complete_rows
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.rows import Sample
from stvcm.model.fitting.request import WEIGHTS, Request


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table made ready for the engine."""

    design: Design
    coordinates: Coordinates
    sample: Sample
    frame: pd.DataFrame | None  # the model's columns for every row; None if they are not in memory
    mask: RowMask | None
    notes: tuple[str, ...]
    ar1: SerialKeys | None = None
    errors: ErrorDesign | None = None
    idle: np.ndarray | None = None  # complete rows of weight zero, which `mask` leaves out
    warnings: tuple[str, ...] = ()  # warnings about the data, which the summary repeats

    def with_warnings(self, warnings: Sequence[str]) -> Prepared:
        """With those of the warnings that the summary's notes do not give already."""
        domains = [*self.design.domains, *(self.errors.domains if self.errors else ())]
        projections = (d.projection.note() for d in domains if d.projection)
        noted = tuple(filter(None, (*self.notes, *projections)))
        return replace(self, warnings=tuple(w for w in warnings if not w.startswith(noted)))

    @property
    def kept(self) -> pd.DataFrame | None:
        return None if self.frame is None or self.mask is None else self.frame[self.mask.keep]


@one_thread_pool()
def prepare(request: Request, data: Any) -> Prepared:
    given = formula_table(request.parsed, data, request.context, request.named, request.coords)
    coordinates = Coordinates.learn(request.parsed, given, request.coords, request.also_located)
    frame = coordinates.table(given)
    if request.weight_column == WEIGHTS:
        frame = frame.assign(**{WEIGHTS: weight_values(request.weights, frame)})
    # A copy, so that later changes to the user's table cannot reach the result.
    frame = pd.DataFrame(frame[request.columns(frame, coordinates)]).copy()
    mask = complete_rows(frame, frame.columns, request.missing)
    notes: tuple[str, ...] = (mask.note(),)
    complete, idle = mask.keep, _weightless(request, frame, mask.keep)
    if idle is not None:
        mask = replace(mask, keep=mask.keep & ~idle)
        notes += (
            f"{idle.sum():,} rows of weight zero are predicted, but take no part in the fit.",
        )
    kept = frame[mask.keep] if mask.dropped else frame

    lonlat = coordinates.in_degrees(given) if request.lonlat is None else request.lonlat
    # mgcv places its bases on the rows of weight zero too.
    design = learn(request, frame[complete] if request.parsed.mgcv else kept, coordinates, lonlat)
    check_levels(request, design, len(kept))
    rows, errors = design.observed_rows(kept), None
    ar1 = None if request.serial is None else request.serial.learn(kept, rows)
    if request.correlation is not None:
        named = request.correlation if request.error_columns else None
        errors = learn_errors(
            named,
            design,
            kept,
            request.context,
            coordinates.aliases,
            lonlat,
            request.adjacency,
            coordinate_names(request.coords),
            hint_columns(given)[mask.keep],
        )
        if request.adjacency is not None and not any(
            d.graph for d in (*design.domains, *errors.domains)
        ):
            raise DataError(
                "adjacency= is given, but nothing uses it. Name the areas' column, as in "
                'correlation=stvcm.Correlation(space="county").'
            )
        warn_of_copies(kept, design.response)
    return Prepared(design, coordinates, rows, frame, mask, notes, ar1, errors, idle)


def _weightless(request: Request, frame: pd.DataFrame, complete: np.ndarray) -> np.ndarray | None:
    """Which complete rows have weight zero, or no trials; None if there are none."""
    idle, column = np.zeros(len(frame), dtype=bool), request.weight_column
    if column is not None:
        idle[complete] = numeric(frame[column][complete], column) == 0
    if request.family.counts_trials and (rest := complete & ~idle).any():
        text, rows = request.parsed.response, frame[rest]
        idle[rest] = (
            Response.learn(text, rows, request.context, request.family, column).read(rows)[1] == 0
        )
    if idle.any() and idle[complete].all():
        raise DataError("Every row has weight zero (or no trials), so there is nothing to fit.")
    return idle if idle.any() else None


def learn(
    request: Request, frame: pd.DataFrame, coordinates: Coordinates, lonlat: bool | None
) -> Design:
    """The design, from complete rows that hold every distinct time, place and label."""
    parsed, context = request.parsed, request.context
    if len(frame) < 3:
        raise DataError(f"There are too few rows to fit a model: {len(frame)}. Use more data.")
    parsed = with_linked_bases(with_defaults(sort_out_factors(parsed, frame, context)))
    # adjacency= and lonlat= may be meant for the errors alone.
    margins = [margin for smooth in parsed.smooths for margin in smooth.margins]
    adjacency = request.adjacency
    if request.correlation is not None:
        adjacency = adjacency if any(margin.bs == "mrf" for margin in margins) else None
        lonlat = lonlat and (any(len(margin.variables) == 2 for margin in margins) or None)
    marginals = MarginalSmooths(
        parsed,
        frame,
        context,
        coordinates.aliases,
        lonlat,
        request.knots,
        adjacency,
        request.select,
    )
    unit = None if request.serial is None else unit_numbers(frame, request.serial.unit)
    if request.correlation is not None:  # any two rows' errors may be correlated
        unit = np.zeros(len(frame))
    family = request.family
    response = Response.learn(parsed.response, frame, context, family, request.weight_column)
    design = learn_design(parsed, frame, context, response, marginals, unit, request.sp)
    y, weights = response.read(frame)
    if not weights.any():
        raise DataError("Every row has weight zero (or no trials), so there is nothing to fit.")
    check_varies(y[weights > 0], response.name, "the response")
    if family.linear and parsed.intercept:
        shift = np.mean(y - sum(offset.read(frame) for offset in design.offsets))
        design = replace(design, shift=float(shift))
    return design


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
        if term.slope is None and len(term.factor) == count and not request.family.discrete:
            raise DataError(
                f"{term.label} has a level for every row, so it cannot be told from the errors. "
                "Remove the term, or name a column whose labels repeat."
            )


def weight_values(weights: Any, frame: pd.DataFrame) -> Any:
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        if weights.index.is_unique and frame.index.isin(weights.index).all():
            return weights.reindex(frame.index).array
        raise DataError("The index of weights= is not the table's. Pass a column's name instead.")
    if np.ndim(weights) != 1 or len(weights) != len(frame):
        raise DataError(
            f"weights= needs a column's name, or one value for each of the {len(frame):,} rows."
        )
    return pd.Series(weights).array
