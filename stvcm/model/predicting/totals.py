"""`draw` and `total`, for the product of some models' responses: one model, or a hurdle's two."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import imul
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import DataError, check_choice, check_level, listing, warn
from stvcm.inference.monte_carlo import check_draws, generator
from stvcm.inference.predictive import Forecast, HurdleForecast, combined
from stvcm.inputs.columns import RowCheck, numeric
from stvcm.inputs.limits import check_memory
from stvcm.inputs.tables import as_frame, find_complete, is_partitioned, require_columns
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.columns import chunks, summing
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.draws import Sampler
from stvcm.model.predicting.prediction import Wanted, forecast, read_rows

_AT_ONCE = 2e7  # numbers in a batch of draws
_MOST_IN_ALL = 1e11  # rows times draws; so many take hours
_FEWEST = 20  # draws for an interval


def complete_rows(
    models: Sequence[FittedModel], new: Any, exclude: Any = None
) -> tuple[list[pd.DataFrame], np.ndarray, pd.Index]:
    """Each model's table of the rows of `new` that all can predict; which those are; the index."""
    if new is None or is_partitioned(new):
        raise DataError(
            "new= must be a table in memory, of the rows to predict. For the fitted rows, pass "
            "the data again."
        )
    read = [read_rows(m, new, Wanted.read(m, "mean", exclude).columns(m)) for m in models]
    complete = np.all([own for _, own in read], axis=0)
    return [frame[complete] for frame, _ in read], complete, read[0][0].index


def joint_forecast(
    models: Sequence[FittedModel],
    frames: Sequence[pd.DataFrame],
    level: float | None = None,
    observation: bool = False,
    exclude: Any = None,
) -> Forecast | HurdleForecast:
    wanted = (Wanted.read(model, "mean", exclude, level, observation) for model in models)
    return combined(list(map(forecast, models, frames, wanted)))


def _batches(models: Sequence[FittedModel], rows: int, n: int) -> list[slice]:
    """Of the n draws. A batch also holds the coefficients and, for kriging, the observed rows."""
    for model in models:
        rows = max(rows, len(model.solution.coefficients), model.solution.nobs * bool(model.errors))
    size = int(_AT_ONCE / rows) + 1
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


@one_thread_pool()
def draw(
    models: Sequence[FittedModel], new: Any, n: int, which: str, seed: int | None
) -> pd.DataFrame:
    check_draws(n, "n")
    check_choice("which", which, ["linear"] * (len(models) == 1) + ["mean", "observation"])
    rng = generator(seed)
    frames, complete, index = complete_rows(models, new)
    what = f"n={n:,} draws of {len(index):,} rows"
    check_memory(10 * int(n) * len(index), what, "Lower n, or use total().")
    values, rows = np.empty((len(index), n)), np.flatnonzero(complete)
    if len(rows):
        _fill(values[: len(rows)], models, frames, which, rng)
    if not complete.all():  # each row moves down to its place, so that no second copy is needed
        for some in reversed(list(chunks(len(rows), n))):
            values[rows[some]] = values[some].copy()
        values[~complete] = np.nan
    return pd.DataFrame(values, index, copy=False)


def _fill(
    values: np.ndarray,
    models: Sequence[FittedModel],
    frames: Sequence[pd.DataFrame],
    which: str,
    rng: np.random.Generator,
) -> None:
    """The first model's draws need no room of their own. A second's come in smaller batches."""
    rows, n = values.shape
    sampler = Sampler(models[0], frames[0], which)
    for batch in _batches(models, 1, n):
        sampler.fill(values[:, batch], rng)
    del sampler
    for model, frame in zip(models[1:], frames[1:], strict=True):
        sampler = Sampler(model, frame, which)
        for batch in _batches(models, rows, n):
            values[:, batch] *= sampler.draw(batch, rng)


def total(
    models: Sequence[FittedModel],
    new: Any,
    weights: Any,
    by: Any,
    average: bool,
    level: float,
    n: int,
    seed: int | None,
) -> pd.DataFrame:
    check_choice("average", average, (True, False))
    check_level(level)
    check_draws(n, "n")
    if n < _FEWEST:
        raise ValueError(f"n={n} draws are too few for an interval. Use 1000 or so.")
    rng = generator(seed)
    frames, complete, _ = complete_rows(models, new)
    if not complete.all():
        raise DataError(
            f"{(~complete).sum():,} of the {len(complete):,} rows of new lack a value that the "
            f"model needs, in {listing(_incomplete_columns(models, new))}. A total cannot leave "
            "them out unasked, so fill or drop them."
        )
    if int(n) * len(complete) > _MOST_IN_ALL:
        raise DataError(f"n={n:,} draws of {len(complete):,} rows would take many hours. Lower n.")

    table = as_frame(new, "new")
    number, labels = _sets(table, by)
    weights = _weights(table, weights)
    if average:
        sizes = np.bincount(number, weights)
        if (np.abs(sizes) <= 1e-12 * np.bincount(number, np.abs(weights))).any():
            raise DataError(
                "weights= adds up to zero in some set of rows, which so has no average. Drop "
                "those rows, or leave out average=True."
            )
        weights = weights / sizes[number]
    what = f"n={n:,} draws of {len(labels):,} totals"
    check_memory(24 * int(n) * len(labels), what, "Lower n.")

    sums = summing(number, len(labels), weights).tocsr()
    draws = _drawn_sums(models, frames, sums, n, rng)
    estimate = sums @ joint_forecast(models, frames).mean
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    se = draws.std(axis=1, ddof=1)
    _warn_if_apart(estimate, draws)
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, labels)


@one_thread_pool()
def _drawn_sums(
    models: Sequence[FittedModel],
    frames: Sequence[pd.DataFrame],
    sums: sparse.csr_matrix,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    samplers = [Sampler(m, frame, "mean") for m, frame in zip(models, frames, strict=True)]
    draws = np.empty((sums.shape[0], n))
    # One model's batches can be larger, and each batch repeats the kriging.
    rows = sums.shape[1] // (5 if len(models) == 1 else 1)
    for batch in _batches(models, rows, n):
        draws[:, batch] = sums @ reduce(imul, (own.draw(batch, rng) for own in samplers))
    return draws


def _warn_if_apart(estimate: np.ndarray, draws: np.ndarray) -> None:
    """The estimate holds each uncertain effect at its centre, and a curved link does not."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    uncertain = upper - lower > 1e-9 * np.abs(upper)
    if (uncertain & ((estimate < lower) | (estimate > upper))).any():
        warn(
            "Some totals lie outside most of their own draws. They add up predict(), which takes "
            "the effects of new levels as 0 and uncertain terms at their estimates. The intervals "
            "average over those, so trust them, or take the mean of the sums of draw()."
        )


def _incomplete_columns(models: Sequence[FittedModel], new: Any) -> list[str]:
    names: dict[str, int] = {}
    for model in models:
        columns = Wanted.read(model, "mean", None).columns(model)
        names |= find_complete(read_rows(model, new, columns)[0], columns).counts
    return list(names)


def _sets(table: pd.DataFrame, by: Any) -> tuple[np.ndarray, pd.Index]:
    """Each row's set, and the sets' labels."""
    if by is None:
        return np.zeros(len(table), dtype=np.intp), pd.Index(["total"])
    return label_rows(table, by, "new")


def label_rows(table: pd.DataFrame, by: Any, name: str) -> tuple[np.ndarray, pd.Index]:
    """The number of each row's value of the columns `by`, and those values in order."""
    columns = list(by) if isinstance(by, list | tuple) else [by]
    if not columns or not all(map(np.isscalar, columns)):
        raise ValueError('by= takes the name of a column, or a list of names, as in by="year".')
    columns = list(dict.fromkeys(columns))
    require_columns(table, columns, role="by=", table=name)
    if missing := int(table[columns].isna().any(axis=1).sum()):
        raise DataError(
            f"by= names {by!r}, which is missing in {missing:,} rows. Fill or drop them."
        )
    keys = pd.DataFrame(table[columns]).reset_index(drop=True)
    groups = keys.groupby(columns if len(columns) > 1 else columns[0], observed=True)
    return groups.ngroup().to_numpy(), groups.size().index


def _weights(table: pd.DataFrame, weights: Any) -> np.ndarray:
    name = weights if isinstance(weights, str) else "weights="
    if isinstance(weights, str):
        require_columns(table, [weights], role="weights=", table="new")
        weights = table[weights]
    elif isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        raise DataError("The index of weights= is not that of new. Pass a column's name instead.")
    elif weights is None or np.ndim(weights) == 0:
        weights = np.full(len(table), 1 if weights is None else weights)
    if np.shape(weights) != (len(table),):
        raise DataError(
            f"weights= needs a column's name, a number, or {len(table):,} values: one a row."
        )
    values = numeric(pd.Series(weights), name)
    check = RowCheck(name, table.index)
    check.refuse(values, np.isnan(values), "missing", "Fill or drop those rows.")
    return values
