"""Predictions for any table, keeping its rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import check_level, listing, warn
from stvcm.inputs.columns import UNSEEN
from stvcm.inputs.tables import clean_headers, find_complete, is_partitioned, require_columns
from stvcm.linalg.products import Blocks
from stvcm.model.fitted import FittedModel
from stvcm.model.grids import warn_if_outside

_COLUMNS = ["mean", "se", "lower", "upper"]


def predict(model: FittedModel, data: Any, level: float | None) -> Any:
    """A Series of each row's mean or, given a level, a table with its error and interval."""
    if level is not None:
        check_level(level)
    if is_partitioned(data):
        return _predict_lazily(model, data, level)
    family = model.solution.family
    frame = model.table() if data is None else model.coordinates.table(data, "new")
    needed = model.design.columns
    require_columns(frame, needed, table="new")
    complete = find_complete(frame, needed).keep
    if data is None and model.mask is not None:
        complete &= model.mask.keep
    eta, variance = np.full((2, len(frame)), np.nan)
    if complete.any():
        rows = frame if complete.all() else frame[complete]
        eta[complete], variance[complete] = _linear_predictor(model, rows, level is not None)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(complete, family.mean(np.nan_to_num(values)), np.nan)

    if level is None:
        return pd.Series(mean(eta), frame.index)
    se = np.sqrt(np.maximum(variance, 0) * model.solution.scale)
    reach = se * model.solution.t_quantile(level)
    lower, upper = np.sort([mean(eta - reach), mean(eta + reach)], axis=0)
    columns = (mean(eta), se * np.abs(family.slope(eta)), lower, upper)
    return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)), frame.index)


def _predict_lazily(model: FittedModel, data: Any, level: float | None) -> Any:
    headers = pd.DataFrame(columns=clean_headers(data.columns))
    require_columns(headers, model.design.columns, table="new")
    # The workers need the model but not its rows.
    task = partial(_predict_partition, replace(model, frame=None, mask=None), level)
    meta = (None, float) if level is None else dict.fromkeys(_COLUMNS, float)
    return data.map_partitions(task, meta=meta)


def _predict_partition(model: FittedModel, level: float | None, frame: pd.DataFrame) -> Any:
    if len(frame):
        return predict(model, frame, level)
    empty = pd.DataFrame(index=frame.index, columns=_COLUMNS, dtype=float)
    return empty["mean"].rename(None) if level is None else empty


def _linear_predictor(
    model: FittedModel, frame: pd.DataFrame, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    design, solution = model.design, model.solution
    for domain in design.domains:
        warn_if_outside(domain, domain.read(frame))
    group = design.groups(frame)
    eta, variance = np.zeros((2, len(frame)))

    known = group != UNSEEN
    if known.any():
        rows = design.rows(frame if known.all() else frame[known], group=group[known])
        eta[known] = rows.in_table_order(rows.predictor(solution.coefficients))
        if with_variance:
            variance[known] = rows.in_table_order(rows.quadratic(model.covariance))
    if design.group is not None and not known.all():
        strangers = design.group.sources[0].evaluate(frame[~known]).unique()
        warn(
            f"{design.group.name!r} has groups that the model has not seen: {listing(strangers)}. "
            "They get the global coefficients, and wider intervals."
        )
        rows = design.rows(frame[~known], group=0 * group[~known])
        overall = solution.coefficients.copy()
        overall[design.layout.width : design.layout.dense] = 0
        eta[~known] = rows.in_table_order(rows.predictor(overall))
        if with_variance:
            variance[~known] = rows.in_table_order(rows.quadratic(_new_group_covariance(model)))

    effects = {effect.label: effect for effect in model.effects.all}
    for term in design.random:
        new = term.factor.codes(frame, unseen="allow") == UNSEEN
        if new.any():
            warn(
                f"{new.sum():,} rows have a level of {term.factor.name!r} that the model has not "
                f"seen. Their {term.label} is taken as 0, and their intervals are wider."
            )
            prior = model.variance(effects[term.label]) / solution.scale
            variance += new * term.values(frame) ** 2 * prior
    return eta, variance


def _new_group_covariance(model: FittedModel) -> Blocks:
    """The global part's uncertainty, plus the spread of a deviation like those seen."""
    solution, layout = model.solution, model.design.layout
    solved = solution.factor.solve(np.eye(layout.size, layout.width))
    precision = solution.factor.precision[layout.width : layout.dense].reshape(layout.groups, -1)
    free = precision[0] == 0
    prior = np.divide(1, precision, out=np.zeros_like(precision), where=~free).mean(axis=0)
    spread = np.diag(prior)
    if free.any():  # these have no variance of their own, so use how the groups' estimates vary
        estimates = layout.by_group(solution.coefficients)[:, free]
        spread[np.ix_(free, free)] = np.cov(estimates, rowvar=False) / solution.scale
    # A new group differs from the mean of those seen by a little more than they do.
    dense = solved[: layout.width] + spread * (1 + 1 / layout.groups)
    levels = model.covariance.levels if layout.effects else np.zeros((0, 0, 0))
    return Blocks(dense[None], solved[None, layout.dense :], levels)
