"""Fit to a Dask table: a first pass learns the design, and later ones sum over the partitions."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from stvcm.design.coordinates import Coordinates
from stvcm.design.design import Design
from stvcm.errors import DataError
from stvcm.inputs.columns import numeric
from stvcm.inputs.tables import as_frame, find_complete, report_missing
from stvcm.linalg.rows import Rows
from stvcm.model.fitting.preparation import Prepared, check_levels, learn
from stvcm.model.fitting.request import Request
from stvcm.model.fitting.sketch import MOST_POINTS, Keys, Sketch, representatives, sketch_keys
from stvcm.runtime import require

T = TypeVar("T")

_CHUNK_ROWS = 200_000  # the model's columns take far more memory than the table's
_FAN_IN = 4


def prepare_partitions(request: Request, data: Any) -> Prepared:
    _refuse_options(request)
    top = _first_rows(data)
    coordinates = Coordinates.learn(request.parsed, pd.DataFrame(top), request.coords)
    columns = request.columns(top, coordinates)
    # Selecting first lets Dask read only these columns. The table's own headers may be padded.
    # They keep the table's order, since Dask fails to reorder them after categorize().
    positions = np.sort(top.columns.get_indexer(columns))
    selected = data[list(data.columns[positions])]
    table = Partitions(selected.to_delayed(), list(top.columns[positions]), request.weight_column)

    sketch = table.total(
        partial(_sketch, sketch_keys(request, top, coordinates), table.weights), complete=False
    )
    notes = [report_missing(sketch.rows, sketch.complete, sketch.missing, request.missing)]
    design = learn(request, sketch.frame, coordinates, request.lonlat)
    _refuse_learned_transforms(design)
    check_levels(request, design, sketch.complete)
    notes += [
        f"{', '.join(domain.names)} takes too many values to gather, so its knots and centring "
        f"come from a sample of {MOST_POINTS:,} of them."
        for domain in design.domains
        if len(domain.points) >= MOST_POINTS
    ]
    if design.means.any():  # the sketch is no fair sample of the covariates
        means = table.total(partial(_column_sums, design))
        design = replace(design, means=means / means[0] * (np.arange(len(means)) > 0))
    sample = PartitionedRows(table, design)
    return Prepared(design, coordinates, sample, None, None, tuple(notes))


@dataclass(frozen=True, eq=False)
class Partitions:
    parts: list[Any]  # delayed tables
    columns: list[str]
    weights: str | None  # rows of weight zero take no part

    def total(self, function: Callable[[pd.DataFrame], T], complete: bool = True) -> T:
        """The sum of a function over chunks of the rows, or of the `complete` ones.

        The order of the additions is fixed, so the answer does not depend on the workers.
        """
        delayed = require("dask", "dask").delayed
        # One copy for all tasks, which Dask must not take apart in search of further tasks.
        task = delayed(
            partial(_over_chunks, function, self.columns, self.weights, complete), traverse=False
        )
        sums = [delayed(operator.call)(task, part) for part in self.parts]
        while len(sums) > 1:
            sums = [delayed(_add)(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
        return sums[0].compute()


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    """The engine's `Sample`. Each pass builds a chunk's rows anew, so memory stays flat."""

    table: Partitions
    design: Design

    def total(self, function: Callable[[Rows], T]) -> T:
        return self.table.total(partial(_on_rows, function, self.design))


def _on_rows(function: Callable[[Rows], T], design: Design, frame: pd.DataFrame) -> T:
    return function(design.observed_rows(frame))


def _over_chunks(
    function: Callable[[pd.DataFrame], Any],
    columns: list[str],
    weights: str | None,
    complete: bool,
    part: pd.DataFrame,
) -> Any:
    part, total = part.set_axis(columns, axis=1), None
    if complete:
        part = _in_use(part, find_complete(part, columns).keep, weights)
    for start in range(0, len(part), _CHUNK_ROWS):
        total = _add(total, function(part.iloc[start : start + _CHUNK_ROWS]))
    return total


def _in_use(frame: pd.DataFrame, complete: np.ndarray, weights: str | None) -> pd.DataFrame:
    keep = complete if weights is None else complete & (numeric(frame[weights], weights) != 0)
    return frame if keep.all() else frame[keep]


def _add(*terms: Any) -> Any:
    """None stands for the sum over no rows."""
    present = [term for term in terms if term is not None]
    return reduce(operator.add, present) if present else None


def _sketch(keys: Keys, weights: str | None, frame: pd.DataFrame) -> Sketch:
    mask = find_complete(frame, frame.columns)
    kept, complete = _in_use(frame, mask.keep, weights), len(frame) - mask.dropped
    return Sketch(keys, representatives(kept, keys), len(frame), complete, Counter(mask.counts))


def _column_sums(design: Design, frame: pd.DataFrame) -> np.ndarray:
    return design.parametric.matrix(frame).sum(axis=0)


def _first_rows(data: Any) -> pd.DataFrame:
    for part in data.to_delayed():
        top = part.head(20).compute()
        if len(top):
            break
    return as_frame(top)


def _refuse_options(request: Request) -> None:
    remedies = {
        "gam() cannot centre its terms over the rows. Use fit()": request.parsed.mgcv,
        "ar1= needs each unit's rows together. Use (1 | unit)": request.ar1 is not None,
        "correlation= needs all rows at once. Use (1 | unit)": request.correlation is not None,
        'MixedLM needs all rows at once. Use backend="native"': request.backend != "native",
        "weights= must name a column. Add the weights to the table": not (
            request.weights is None or isinstance(request.weights, str)
        ),
    }
    for remedy in filter(remedies.get, remedies):
        raise DataError(f"With a Dask table, {remedy}, or pass data.compute().")


def _refuse_learned_transforms(design: Design) -> None:
    for source in (design.response.source, *design.sources):
        if source.stateful:
            raise DataError(
                f"{source.name} learns from all the rows, which a Dask table never gathers. "
                "Compute it with Dask as a column of the table, and name that in the formula."
            )
