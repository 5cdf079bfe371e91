"""Predictions for any table, keeping its rows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, check_level, listing, warn
from stvcm.inference.predictive import predictive_summary
from stvcm.inputs.columns import numeric
from stvcm.inputs.labels import UNSEEN
from stvcm.inputs.tables import clean_headers, find_complete, is_partitioned, require_columns
from stvcm.linalg.products import Blocks
from stvcm.model.coverage import warn_of_far_rows
from stvcm.model.fitted import FittedModel
from stvcm.model.grids import warn_if_outside
from stvcm.model.kriged import kriged_errors

_COLUMNS = ["mean", "se", "lower", "upper"]


@dataclass(frozen=True)
class Wanted:
    """What to predict. Without a `level` there are no errors or intervals."""

    level: float | None = None
    observation: bool = False
    exclude: Any = None

    def __post_init__(self) -> None:
        if self.level is not None:
            check_level(self.level)
        check_choice("observation", self.observation, (True, False))
        for name in self.excluded:
            check_choice("exclude", name, ("errors",))

    @property
    def excluded(self) -> list[str]:
        return [self.exclude] if isinstance(self.exclude, str) else list(self.exclude or ())

    def kriges(self, model: FittedModel) -> bool:
        return model.errors is not None and "errors" not in self.excluded

    def columns(self, model: FittedModel) -> list[str]:
        return model.design.columns + (
            model.errors.columns if model.errors and self.kriges(model) else []
        )


def predict(model: FittedModel, data: Any, wanted: Wanted) -> Any:
    """A Series of each row's mean or, given a level, a table with its error and interval."""
    if is_partitioned(data):
        return _predict_lazily(model, data, wanted)
    if data is None:  # the fitted values: a row's own residual would only give back its response
        wanted = replace(wanted, exclude=[*wanted.excluded, "errors"])
    read = wanted.columns(model), model.design.response.weight_columns
    frame = model.table() if data is None else model.coordinates.table(data, "new", *read)
    require_columns(frame, wanted.columns(model), table="new")
    complete = find_complete(frame, wanted.columns(model)).keep
    if data is None:
        complete &= own_rows(model)
    values = np.full((len(frame), 1 if wanted.level is None else len(_COLUMNS)), np.nan)
    if complete.any():
        values[complete] = _predict_rows(
            model, frame if complete.all() else frame[complete], wanted
        )
    if wanted.level is None:
        return pd.Series(values[:, 0], frame.index)
    return pd.DataFrame(values, frame.index, _COLUMNS)


def own_rows(model: FittedModel) -> np.ndarray:
    """The table's rows that have a fitted value: those used, and those of weight zero.

    The latter are left out if they alone hold some level of a factor, which then has no estimate.
    """
    assert model.mask is not None
    if model.idle is None:
        return model.mask.keep
    design, frame, known = model.design, model.table()[model.idle], model.idle.copy()
    for coding in design.parametric.codings.values():
        if coding.levels is not None:
            known[model.idle] &= (
                coding.levels.codes(coding.expression.evaluate(frame), "allow") >= 0
            )
    for factor in {covariate.factor for covariate in design.covariates.values()}:
        if factor is not None:
            known[model.idle] &= factor.codes(frame, "allow") >= 0
    return model.mask.keep | known


def observed_and_fitted(model: FittedModel) -> tuple[pd.Series, pd.Series]:
    """The response and its fitted mean, on the data's index."""
    observed, fitted = (model.on_index(values) for values in model.fitted[:2])
    if model.idle is not None and (idle := model.idle & own_rows(model)).any():
        frame = model.table()[idle]
        fitted[idle] = _predict_rows(model, frame, Wanted(exclude="errors"))[:, 0]
        with suppress(DataError):  # these rows' responses were never checked
            observed[idle] = model.design.response.read(frame)[0]
    return observed, fitted


def _predict_rows(model: FittedModel, frame: pd.DataFrame, wanted: Wanted) -> np.ndarray:
    solution, level = model.solution, wanted.level
    family, scale = solution.family, solution.scale
    eta, variance = _linear_predictor(model, frame, level is not None)
    weights = _weights(model, frame) if wanted.observation or wanted.kriges(model) else None
    noise = np.ones(len(frame))  # a Gaussian row's own error variance, at weight 1, over the scale
    if wanted.kriges(model):
        errors = kriged_errors(model, frame, weights, level is not None)
        eta, variance, noise = eta + errors.mean, variance + errors.variance, errors.noise
    elif solution.errors is not None and not family.linear:
        latent = solution.errors.covariance
        noise *= latent.total - latent["noise"] * family.estimate_shape
    elif not family.linear:
        noise *= 0
    if level is None:
        return family.mean(eta)[:, None]

    if wanted.observation:
        weights = _usual_weights(model, len(frame)) if weights is None else weights
        variance = variance + (noise / weights if family.linear else noise)
    se = np.sqrt(np.maximum(variance, 0) * scale)
    if wanted.observation and weights is not None and not family.linear:
        return np.column_stack(
            [family.mean(eta), *predictive_summary(family, eta, se, weights, scale, level)]
        )
    reach = se * solution.t_quantile(level)
    lower, upper = np.sort([family.mean(eta - reach), family.mean(eta + reach)], axis=0)
    return np.column_stack([family.mean(eta), se * np.abs(family.slope(eta)), lower, upper])


def _weights(model: FittedModel, frame: pd.DataFrame) -> np.ndarray | None:
    """The new rows' weights or trials; None if the model has some and the table does not."""
    response = model.design.response
    needed = response.weight_columns
    if not set(needed) <= set(frame.columns) or not find_complete(frame, needed).keep.all():
        return None
    if response.source.parts:
        weights = response.read(frame)[1]
    else:
        weights = numeric(frame[needed[0]], needed[0]) if needed else np.ones(len(frame))
    if (weights < 0).any():
        raise DataError(f"{needed[0]!r} is negative in new. Weights are precisions: zero or more.")
    return weights if weights.all() else None


def _usual_weights(model: FittedModel, count: int) -> np.ndarray:
    usual = np.median(model.design.response.read(model.kept())[1])
    usual = max(round(usual), 1) if model.solution.family.counts_trials else usual
    warn(
        "A new observation's spread depends on its weight or trials, and not every new row has a "
        f"positive one. All get the data's median, {usual:.4g}. Add those columns to the table."
    )
    return np.full(count, float(usual))


def _predict_lazily(model: FittedModel, data: Any, wanted: Wanted) -> Any:
    headers = pd.DataFrame(columns=clean_headers(data.columns))
    require_columns(headers, wanted.columns(model), table="new")
    if not (wanted.kriges(model) or wanted.observation):  # the workers need no rows
        model = replace(model, frame=None, mask=None)
    meta = (None, float) if wanted.level is None else dict.fromkeys(_COLUMNS, float)
    return data.map_partitions(partial(_predict_partition, model, wanted), meta=meta)


def _predict_partition(model: FittedModel, wanted: Wanted, frame: pd.DataFrame) -> Any:
    if len(frame):
        return predict(model, frame, wanted)
    empty = pd.DataFrame(index=frame.index, columns=_COLUMNS, dtype=float)
    return empty["mean"].rename(None) if wanted.level is None else empty


def _linear_predictor(
    model: FittedModel, frame: pd.DataFrame, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    design, solution = model.design, model.solution
    points = {domain: domain.read(frame) for domain in design.domains}
    for domain, values in points.items():
        warn_if_outside(domain, values)
    warn_of_far_rows(model, frame, points)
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
