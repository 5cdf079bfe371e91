"""`draw` and `total`, for the product of some models' responses: one model, or a hurdle's two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, check_level
from stvcm.inference.monte_carlo import check_draws, generator
from stvcm.inference.predictive import Forecast, HurdleForecast, combined
from stvcm.inputs.columns import RowCheck, numeric
from stvcm.inputs.limits import check_memory
from stvcm.inputs.tables import as_frame, is_partitioned, require_columns
from stvcm.linalg.columns import summing
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.draws import draw_rows
from stvcm.model.predicting.prediction import Wanted, forecast, read_rows

_AT_ONCE = 2.5e7  # draws of all the rows, where only their sums are kept or a second model follows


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


def _product(
    models: Sequence[FittedModel],
    frames: Sequence[pd.DataFrame],
    n: int,
    which: str,
    rng: np.random.Generator,
) -> np.ndarray:
    draws = draw_rows(models[0], frames[0], n, which, rng)
    size = int(2 * _AT_ONCE / len(draws)) + 1
    for model, frame in zip(models[1:], frames[1:], strict=True):
        for own in np.split(draws, np.arange(size, n, size), axis=1):
            own *= draw_rows(model, frame, own.shape[1], which, rng)
    return draws


def draw(
    models: Sequence[FittedModel], new: Any, n: int, which: str, seed: int | None
) -> pd.DataFrame:
    check_draws(n, "n")
    check_choice("which", which, ("linear", "mean", "observation")[len(models) > 1 :])
    (frames, complete, index), rng = complete_rows(models, new), generator(seed)
    size = max(len(index), *(len(model.solution.coefficients) for model in models))
    check_memory(12 * n * size, f"n={n:,} draws of {len(index):,} rows", "Lower n, or use total().")
    draws = _product(models, frames, n, which, rng) if complete.any() else np.zeros((0, n))
    table = pd.DataFrame(draws, np.flatnonzero(complete), copy=False)
    return (table if complete.all() else table.reindex(range(len(index)))).set_axis(index)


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
    (frames, complete, _), rng, table = (
        complete_rows(models, new),
        generator(seed),
        as_frame(new, "new"),
    )
    if not complete.all() or not len(complete):
        raise DataError(
            f"{(~complete).sum():,} of the {len(complete):,} rows of new lack a value that the "
            "model needs, and a total cannot leave them out unasked. Fill or drop them."
        )
    number, labels = _sets(table, by)
    sums = summing(number, len(labels), _weights(table, weights)).tocsr()
    if average:
        if not (sizes := np.asarray(sums.sum(axis=1))).all():
            raise DataError("The weights add up to zero in some set, which so has no average.")
        sums = sums.multiply(1 / sizes).tocsr()
    check_memory(24 * n * len(labels), f"n={n:,} draws of {len(labels):,} totals", "Lower n.")
    size = int(4 * _AT_ONCE / len(table) / len(models)) + 1
    counts = np.diff([*range(0, n, size), n])
    draws = np.hstack([sums @ _product(models, frames, count, "mean", rng) for count in counts])
    mean = joint_forecast(models, frames).mean
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    columns = {"estimate": sums @ mean, "se": draws.std(axis=1)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, labels)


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
    require_columns(table, columns, role="by=", table=name)
    if missing := int(table[columns].isna().any(axis=1).sum()):
        raise DataError(
            f"by= names {by!r}, which is missing in {missing:,} rows. Fill or drop them."
        )
    groups = (
        pd.DataFrame(table[columns])
        .reset_index(drop=True)
        .groupby(by if np.isscalar(by) else columns, observed=True)
    )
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
    RowCheck(name, table.index).refuse(
        values, np.isnan(values), "missing", "Fill or drop those rows."
    )
    return values
