"""From a formula, a table and a map to the checked arrays of a Poisson model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.bayes.unobserved import Unobserved, find_unobserved
from stvcm.design.linear import LinearData, check_full_rank, linear_data
from stvcm.errors import DataError, FormulaError, listing, warn
from stvcm.formula import parse
from stvcm.formula.expressions.expression import caller_context, formula_table
from stvcm.inputs.adjacency import Graph, read_adjacency
from stvcm.inputs.columns import numeric
from stvcm.inputs.coordinates import Projection, coordinate_columns, coordinate_names
from stvcm.inputs.limits import check_count, check_memory
from stvcm.inputs.strays import warn_of_strays
from stvcm.inputs.tables import require_columns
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
    axis: Axis  # without a name if the data have no time
    times: np.ndarray  # (T,) as the axis encodes them
    steps: np.ndarray  # (T,) their places on a regular grid
    points: np.ndarray | None  # (n, 2) for maps
    aspect: float
    notes: tuple[str, ...]
    unobserved: Unobserved | None = None


def read_counts(
    formula: str,
    data: Any,
    *,
    area: str,
    time: str | None,
    adjacency: Any,
    expected: str | None,
    population: str | None,
    standardize: bool,
    coords: Sequence[str] | None,
    lonlat: bool | None,
    missing: str,
    unobserved: str,
    context: Mapping[str, Any] | None,
) -> Counts:
    """Check the input of `fit_bayes`, and arrange it."""
    columns = _named_columns(area, time, expected, population)
    named = [*columns.values(), *coordinate_names(coords)]
    parsed = parse(formula)
    table = formula_table(parsed, data, caller_context(context), named)
    for argument, column in columns.items():
        require_columns(table, [column], f"{argument}=")
    model = linear_data(
        parsed,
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
    useful = exposure > 0
    used = np.flatnonzero(model.mask.keep)[useful]  # positions in the table
    x, y, exposure = model.X[useful], y[useful], exposure[useful]
    check_full_rank(x, names)
    if population is not None:
        exposure = exposure * (y.sum() / exposure.sum())

    keys = table[[area] if time is None else [area, time]]
    check_count(keys[area].nunique(), "areas", repr(area), "Fit one region at a time.")
    graph = read_adjacency(adjacency, keys[area], area)
    placed = np.flatnonzero(keys.notna().all(axis="columns"))  # the rows that are cells of the grid
    if unobserved == "drop":
        placed = used
    graph, map_notes = _model_graph(graph, keys[area].iloc[used], unobserved)
    axis, times, positions, time_codes = _read_times(keys.iloc[placed], time)
    area_codes, shape = graph.index(keys[area].iloc[placed]), (len(graph.labels), len(times))
    cell = np.full(len(table), -1)
    cell[placed] = area_codes * len(times) + time_codes
    grid_note = _check_grid(keys.iloc[used], cell[used], shape, len(names))
    points, aspect = _area_points(table.iloc[placed], area_codes, shape[0], coords, lonlat)
    centre, scale = np.zeros(len(names)), np.ones(len(names))
    if standardize:
        centre[1:], scale[1:] = x[:, 1:].mean(axis=0), x[:, 1:].std(axis=0)
    doubts = [_level_doubt(y, exposure, expected), "" if standardize else _units_doubt(x, names)]
    for doubt in filter(None, doubts):
        warn(doubt)
    notes = (model.mask.note(), zero_note, grid_note, *map_notes, *doubts)
    absent = None
    if unobserved == "estimate":
        every = (_every_row(model, table, used, x, cell) - centre) / scale
        absent = find_unobserved(shape, cell, every, used, table.index)
    return Counts(
        names=names,
        index=table.index[used],
        y=y,
        expected=exposure,
        x=(x - centre) / scale,
        centre=centre,
        scale=scale,
        area=cell[used] // len(times),
        time=cell[used] % len(times),
        graph=graph,
        axis=axis,
        times=times,
        steps=positions,
        points=points,
        aspect=aspect,
        notes=tuple(filter(None, notes)),
        unobserved=absent,
    )


def _named_columns(area: Any, time: Any, expected: Any, population: Any) -> dict[str, str]:
    if expected is not None and population is not None:
        raise ValueError("Give expected= or population=, not both.")
    columns = {"area": area}
    for argument, column in (("time", time), ("expected", expected), ("population", population)):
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
    if column is not None:
        warn_of_strays(values, column, rows)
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


def _model_graph(whole: Graph, areas: pd.Series, unobserved: str) -> tuple[Graph, list[str]]:
    """The map that the model uses, given the areas with data, and what to know of it."""
    present = np.isin(np.arange(len(whole.labels)), whole.index(areas))
    kept = present | (unobserved == "estimate")
    remedy = "Fit one region at a time, with unobserved='drop'."
    check_count(kept.sum(), "areas", "adjacency", remedy)
    edges = (np.cumsum(kept) - 1)[whole.edges[kept[whole.edges].all(axis=1)]]
    labels = np.array(whole.labels, dtype=object)
    graph = Graph(tuple(labels[kept]), edges, whole.name)
    if not len(edges) or present.sum() < 2:
        raise DataError(
            f"No two areas of {whole.name!r} that have data are neighbours in adjacency. The "
            f"areas with data are {listing(labels[present])}."
        )
    notes = []
    if not present.all():
        fate = "get their risk from the others (unobserved='drop' leaves them out)"
        fate = fate if kept.all() else "are left off the map"
        notes.append(f"Areas without data {fate}: {listing(labels[~present], 5)}.")
    alone = ~np.isin(np.arange(kept.sum()), edges)
    if alone.any():
        notes.append(f"Islands, which have no neighbours: {listing(labels[kept][alone])}.")
    stranded = alone & np.isin(np.flatnonzero(kept), whole.edges)
    if stranded.any():
        warn(
            f"No neighbour of {listing(labels[kept][stranded])} has data, so each is taken as "
            "an island."
        )
    if (pieces := graph.components().max() + 1) > 1:
        notes.append(f"The map is in {pieces} separate pieces, each with its own CAR level.")
    return graph, notes


def _read_times(
    keys: pd.DataFrame, name: str | None
) -> tuple[Axis, np.ndarray, np.ndarray, np.ndarray]:
    """The axis, the distinct times, their places on a regular grid, and each row's time."""
    if name is None:
        return Axis(""), np.zeros(1), np.zeros(1, dtype=int), np.zeros(len(keys), dtype=int)
    axis = Axis.learn(keys[name], name)
    times, first, codes = np.unique(axis.encode(keys[name]), return_index=True, return_inverse=True)
    return axis, times, steps(keys[name], name)[first], codes


def _check_grid(keys: pd.DataFrame, cell: np.ndarray, shape: tuple[int, int], p: int) -> str:
    """Refuse repeated cells and a grid too large to hold; return a note on absent cells."""
    names, cells = list(keys.columns), shape[0] * shape[1]
    if (repeated := pd.Index(cell).duplicated()).any():
        pairs = keys[repeated].drop_duplicates().itertuples(index=False, name=None)
        raise DataError(
            f"There is more than one row for these ({', '.join(names)}): {listing(pairs, 3)}. "
            + ("Name the column of times with time=. Or remove" if len(names) == 1 else "Remove")
            + " the repeats, or add up their counts and expected counts."
        )
    what = f"A grid of {shape[0]:,} areas by {shape[1]:,} times"
    check_memory(80 * cells * p, what, "Add the counts up over longer periods.")
    if cells == len(cell) or len(names) == 1:
        return ""
    return (
        f"{cells - len(cell):,} of the {cells:,} combinations of {' and '.join(names)} have no "
        "count. They still get coefficients."
    )


def _every_row(
    model: LinearData, table: pd.DataFrame, used: np.ndarray, x: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """The design for the whole table, with NaN where a row's covariates are not known."""
    every = np.full((len(table), x.shape[1]), np.nan)
    every[used] = x
    complete = table[list(model.parametric.columns)].notna().all(axis="columns").to_numpy()
    batches = [np.setdiff1d(np.flatnonzero(complete & (cell >= 0)), used)]
    for rows in batches:
        try:
            if len(rows):
                every[rows] = model.parametric.matrix(table.iloc[rows])
        except DataError:  # as for a level that no count was seen at: find the rows at fault
            batches += np.array_split(rows, 2) if len(rows) > 1 else []
    return every


def _area_points(
    frame: pd.DataFrame,
    area: np.ndarray,
    areas: int,
    coords: Sequence[str] | None,
    lonlat: bool | None,
) -> tuple[np.ndarray | None, float]:
    """Where each area is drawn, and the map's aspect ratio."""
    if coords is None:
        return None, 1.0
    columns, implied = coordinate_columns(frame, coords)
    points = columns.groupby(area).first().reindex(range(areas)).to_numpy()
    known = np.isfinite(points).all(axis=1)
    if not known.any():
        raise DataError(f"The coordinates {listing(columns.columns)} are missing in every row.")
    projection = Projection.learn(
        points[known], list(columns.columns), bool(implied) if lonlat is None else lonlat
    )
    drawn = np.full(points.shape, np.nan)
    drawn[known] = projection.map_points(points[known])
    return drawn, projection.aspect
