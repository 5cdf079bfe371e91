"""From a formula, a table and a map to the checked arrays of a Poisson model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.linear import LinearData, check_full_rank, linear_data
from stvcm.errors import DataError, FormulaError, listing, warn
from stvcm.inputs.adjacency import Graph, read_adjacency
from stvcm.inputs.columns import numeric
from stvcm.inputs.coordinates import Projection, coordinate_columns
from stvcm.inputs.tables import as_frame, require_columns
from stvcm.inputs.times import Axis, steps


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """The N rows used, in the table's order, for n areas, T times and p coefficients."""

    names: tuple[str, ...]  # of the coefficients
    index: pd.Index
    y: np.ndarray  # (N,)
    expected: np.ndarray  # (N,)
    x: np.ndarray  # (N, p): (covariate - centre) / scale
    centre: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)
    area: np.ndarray  # (N,) positions in graph.labels
    time: np.ndarray  # (N,) positions in times
    graph: Graph
    axis: Axis
    times: np.ndarray  # (T,) as the axis encodes them
    steps: np.ndarray  # (T,) their places on a regular grid
    points: np.ndarray | None  # (n, 2) for maps
    aspect: float
    notes: tuple[str, ...]


def read_counts(
    formula: str,
    data: Any,
    *,
    area: str,
    time: str,
    adjacency: Any,
    expected: str | None,
    population: str | None,
    standardize: bool,
    coords: Sequence[str] | None,
    lonlat: bool | None,
    missing: str,
    context: Mapping[str, Any] | None,
) -> Counts:
    """Check the input of `fit_bayes`, and arrange it."""
    columns = _named_columns(area, time, expected, population)
    table = as_frame(data)
    for argument, column in columns.items():
        require_columns(table, [column], f"{argument}=")
    model = linear_data(
        formula,
        table,
        extra=list(columns.values()),
        missing=missing,
        context=context,
        caller="fit_bayes",
    )
    names = tuple(model.parametric.names)
    if not model.parsed.intercept:
        raise FormulaError(
            "fit_bayes() needs the intercept, which carries the overall pattern in space and "
            f"time. Remove the '- 1' or '0 +' from {formula!r}."
        )
    y = _response(model)
    exposure, zero_note = _exposure(model, y, expected or population, missing)
    used = exposure > 0
    frame, x, y, exposure = model.frame.iloc[used], model.X[used], y[used], exposure[used]
    check_full_rank(x, names)
    if population is not None:
        exposure = exposure * (y.sum() / exposure.sum())

    graph, map_notes = _observed_graph(read_adjacency(adjacency, table[area], area), frame[area])
    axis = Axis.learn(frame[time], time)
    times, first, time_codes = np.unique(
        axis.encode(frame[time]), return_index=True, return_inverse=True
    )
    area_codes = graph.index(frame[area])
    grid_note = _check_grid(frame[[area, time]], area_codes, time_codes)
    points, aspect = _area_points(frame, area_codes, coords, lonlat)
    centre, scale = np.zeros(len(names)), np.ones(len(names))
    if standardize:
        centre[1:], scale[1:] = x[:, 1:].mean(axis=0), x[:, 1:].std(axis=0)
    doubts = [_level_doubt(y, exposure, expected), "" if standardize else _units_doubt(x, names)]
    for doubt in filter(None, doubts):
        warn(doubt)
    notes = (model.mask.note(), zero_note, grid_note, *map_notes, *doubts)
    return Counts(
        names=names,
        index=frame.index,
        y=y,
        expected=exposure,
        x=(x - centre) / scale,
        centre=centre,
        scale=scale,
        area=area_codes,
        time=time_codes,
        graph=graph,
        axis=axis,
        times=times,
        steps=steps(frame[time], time)[first],
        points=points,
        aspect=aspect,
        notes=tuple(filter(None, notes)),
    )


def _named_columns(area: Any, time: Any, expected: Any, population: Any) -> dict[str, str]:
    if expected is not None and population is not None:
        raise ValueError("Give expected= or population=, not both.")
    columns = {"area": area, "time": time}
    for argument, column in (("expected", expected), ("population", population)):
        if column is not None:
            columns[argument] = column
    for argument, column in columns.items():
        if not isinstance(column, str):
            raise TypeError(
                f"{argument}= takes the name of a column of data, not a {type(column).__name__}."
            )
    if area == time:
        raise ValueError(f"area= and time= both name {area!r}; they must be different columns.")
    return columns


def _response(model: LinearData) -> np.ndarray:
    name = model.parsed.response
    if isinstance(model.response, pd.DataFrame):
        raise FormulaError(f"The response must be one column of counts, not {name}.")
    y = numeric(model.response, name)
    wrong = ~((y >= 0) & (np.abs(y - np.round(y)) < 1e-8))
    if wrong.any():
        raise DataError(
            f"The response {name!r} must hold counts, but has {listing(np.unique(y[wrong]), 4)}. "
            "For a rate, give its numerator, and its denominator as population=."
        )
    if not y.any():
        raise DataError(f"The response {name!r} is 0 in every row, so there is no risk to model.")
    return np.round(y)


def _exposure(
    model: LinearData, y: np.ndarray, column: str | None, missing: str
) -> tuple[np.ndarray, str]:
    """The expected counts or populations times exp(offset), and a note on those that are zero."""
    if column is None and model.offset is None:
        raise ValueError(
            "Name the column of expected counts with expected=, or give population= to have them "
            "computed from the overall rate."
        )
    values = np.ones(len(y)) if column is None else numeric(model.frame[column], column)
    rows = model.frame.index
    if (values < 0).any():
        raise DataError(
            f"{column!r} is negative in rows {listing(rows[values < 0])}. It takes the expected "
            "counts or populations themselves, not their logarithms."
        )
    if (impossible := (values == 0) & (y > 0)).any():
        raise DataError(
            f"{column!r} is 0 in rows {listing(rows[impossible])}, yet cases were counted there, "
            "which no relative risk can explain. Correct those rows or remove them."
        )
    note = ""
    if (empty := values == 0).any():
        note = f"{column!r} and the count are both 0 in rows {listing(rows[empty])}"
        if missing == "raise":
            raise DataError(f"{note}. Remove them, or pass missing='drop'.")
        note += ". They say nothing about risk, and were left out."
        warn(note)
    if model.offset is not None:
        if not (np.abs(model.offset) < 100).all():
            raise DataError(
                f"The offset reaches {np.abs(model.offset).max():g} in size, but is on the log "
                "scale. Write offset(log(e)), or pass expected='e'."
            )
        factor = np.exp(model.offset)
        if model.offset.any() and np.allclose(factor, values, atol=0):
            raise FormulaError(
                f"The offset is the log of {column!r}, which would then count twice. Remove the "
                "offset from the formula."
            )
        values = values * factor
    return values, note


def _level_doubt(y: np.ndarray, exposure: np.ndarray, expected: str | None) -> str:
    """Notice populations that were given as expected counts."""
    if expected is None or y.sum() > 0.02 * exposure.sum():
        return ""
    return (
        f"The expected counts add up to {exposure.sum() / y.sum():,.0f} times the observed ones, "
        f"so every relative risk is near 0. If {expected!r} is a population, pass "
        f"population={expected!r} instead."
    )


def _units_doubt(x: np.ndarray, names: Sequence[str]) -> str:
    """Notice raw covariates whose units, not the data, would decide their selection."""
    spread = x.std(axis=0)
    odd = [name for name, sd in zip(names[1:], spread[1:], strict=True) if not 0.01 < sd < 100]
    if not odd:
        return ""
    return (
        f"These priors apply to covariates as given, and the standard deviation of {listing(odd)} "
        "is far from 1, so units may decide the results. Rescale, or use priors='default'."
    )


def _observed_graph(whole: Graph, areas: pd.Series) -> tuple[Graph, list[str]]:
    """The map of the areas that have data, and what the reader should know of it."""
    present = np.isin(np.arange(len(whole.labels)), whole.index(areas))
    edges = (np.cumsum(present) - 1)[whole.edges[present[whole.edges].all(axis=1)]]
    labels = np.array(whole.labels, dtype=object)
    graph = Graph(tuple(labels[present]), edges, whole.name)
    if not len(edges):
        raise DataError(
            f"No two areas of {whole.name!r} that have data are neighbours in adjacency. The "
            f"areas with data are {listing(graph.labels)}."
        )
    notes = []
    if not present.all():
        notes.append(f"Areas without data are left off the map: {listing(labels[~present], 5)}.")
    alone = ~np.isin(np.arange(present.sum()), edges)
    if alone.any():
        notes.append(f"Islands, which have no neighbours: {listing(labels[present][alone])}.")
    stranded = alone & np.isin(np.flatnonzero(present), whole.edges)
    if stranded.any():
        warn(
            f"No neighbour of {listing(labels[present][stranded])} has data, so each is taken as "
            "an island."
        )
    if (pieces := graph.components().max() + 1) > 1:
        notes.append(f"The map is in {pieces} separate pieces, each with its own CAR level.")
    return graph, notes


def _check_grid(keys: pd.DataFrame, area: np.ndarray, time: np.ndarray) -> str:
    """Refuse a single time and repeated cells; return a note on absent cells."""
    area_name, time_name = keys.columns
    if time.max() == 0:
        raise DataError(
            f"{time_name!r} takes one value, so nothing can vary over time. The model needs at "
            "least two times."
        )
    repeated = pd.Index(area * (time.max() + 1) + time).duplicated()
    if repeated.any():
        pairs = keys[repeated].drop_duplicates().itertuples(index=False, name=None)
        raise DataError(
            f"There is more than one row for these ({area_name}, {time_name}): "
            f"{listing(pairs, 3)}. Remove the repeats, or add up their counts and expected counts."
        )
    cells = (area.max() + 1) * (time.max() + 1)
    if cells == len(area):
        return ""
    return (
        f"{cells - len(area):,} of the {cells:,} combinations of {area_name} and {time_name} have "
        "no count. They still get coefficients."
    )


def _area_points(
    frame: pd.DataFrame, area: np.ndarray, coords: Sequence[str] | None, lonlat: bool | None
) -> tuple[np.ndarray | None, float]:
    """Where each area is drawn, and the map's aspect ratio."""
    if coords is None:
        return None, 1.0
    columns, implied = coordinate_columns(frame, coords)
    points = columns.groupby(area).first().to_numpy()
    known = np.isfinite(points).all(axis=1)
    if not known.any():
        raise DataError(f"The coordinates {listing(columns.columns)} are missing in every row.")
    projection = Projection.learn(
        points[known], list(columns.columns), bool(implied) if lonlat is None else lonlat
    )
    drawn = np.full(points.shape, np.nan)
    drawn[known] = projection.map_points(points[known])
    return drawn, projection.aspect
