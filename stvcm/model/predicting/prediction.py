"""Predictions for any table, keeping its rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_choice, check_level, warn
from stvcm.inference.predictive import predictive_summary
from stvcm.inputs.columns import numeric
from stvcm.inputs.tables import clean_headers, find_complete, is_partitioned, require_columns
from stvcm.model.coefficients.labels import find_terms, term_columns
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.kriged import kriged_errors
from stvcm.model.predicting.predictor import LinearPredictor

_COLUMNS = ["mean", "se", "lower", "upper"]


@dataclass(frozen=True)
class Wanted:
    """What to predict. Without a `level` there are no errors or intervals."""

    level: float | None = None
    observation: bool = False
    linear: bool = False  # on the link scale
    without: frozenset[str] = frozenset()  # the labels of terms
    kriged: bool = False

    @classmethod
    def read(
        cls,
        model: FittedModel,
        which: str,
        exclude: Any,
        level: float | None = None,
        observation: bool = False,
    ) -> Wanted:
        if level is not None:
            check_level(level)
        check_choice("observation", observation, (True, False))
        check_choice("which", which, ("mean", "linear"))
        linear = which == "linear"
        if observation and linear and not model.solution.family.linear:
            raise ValueError('A new observation has no link scale. Leave out which="linear".')
        names = [] if exclude is None else [exclude] if np.isscalar(exclude) else list(exclude)
        kriged = model.errors is not None and "errors" not in names
        if model.errors is not None or "errors" not in model.design.parametric_labels:
            names = [name for name in names if name != "errors"]
        without = frozenset(label for name in names for label in find_terms(model.design, name))
        return cls(level, observation, linear, without, kriged)

    def predictor(self, model: FittedModel) -> LinearPredictor:
        return LinearPredictor(model, self.without, self.observation)

    def columns(self, model: FittedModel) -> list[str]:
        kriged = model.errors.columns if model.errors and self.kriged else []
        return self.predictor(model).columns + kriged


def read_rows(
    model: FittedModel, data: Any, columns: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """A new table, or else the fit's own, and which of its rows have all that `columns` need."""
    optional = model.design.response.weight_columns
    frame = (
        model.table() if data is None else model.coordinates.table(data, "new", columns, optional)
    )
    require_columns(frame, columns, table="new")
    complete = find_complete(frame, columns).keep
    return frame, complete & own_rows(model) if data is None else complete


def predict(model: FittedModel, data: Any, wanted: Wanted) -> Any:
    """A Series of each row's mean or, given a level, a table with its error and interval."""
    if is_partitioned(data):
        return _predict_lazily(model, data, wanted)
    if data is None:  # the fitted values: a row's own residual would only give back its response
        wanted = replace(wanted, kriged=False)
    frame, complete = read_rows(model, data, wanted.columns(model))
    values = np.full((len(frame), 1 if wanted.level is None else len(_COLUMNS)), np.nan)
    if complete.any():
        values[complete] = _predict_rows(
            model, frame if complete.all() else frame[complete], wanted
        )
    if wanted.level is None:
        return pd.Series(values[:, 0], frame.index)
    return pd.DataFrame(values, frame.index, _COLUMNS)


def predict_terms(model: FittedModel, data: Any) -> pd.DataFrame:
    """Each term's part of the linear predictor: X b, with all other coefficients at zero."""
    design, predictor = model.design, LinearPredictor(model)
    frame, complete = read_rows(model, data, predictor.columns)
    terms = term_columns(design)
    terms.pop("Intercept", None)
    values = np.full((len(frame), len(terms)), np.nan)
    if complete.any():
        rows, seen = predictor.checked_rows(frame[complete])
        for j, columns in enumerate(terms.values()):
            own = np.zeros(design.layout.size)
            own[columns] = model.solution.coefficients[columns]
            part = rows.in_table_order(rows.multiply(own))
            part += (design.means - design.origin) @ own[: len(design.means)]
            is_deviation = design.layout.width <= columns[0] < design.layout.dense
            values[complete, j] = part * seen if is_deviation else part
    return pd.DataFrame(values, frame.index, list(terms))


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
        fitted[idle] = _predict_rows(model, frame, Wanted())[:, 0]
        with suppress(DataError):  # these rows' responses were never checked
            observed[idle] = model.design.response.read(frame)[0]
    return observed, fitted


def _predict_rows(model: FittedModel, frame: pd.DataFrame, wanted: Wanted) -> np.ndarray:
    solution, level = model.solution, wanted.level
    family, scale = solution.family, solution.scale
    predictor = wanted.predictor(model)
    eta, variance = predictor.evaluate(frame, level is not None)
    weights = _weights(model, frame) if wanted.observation or wanted.kriged else None
    noise = np.ones(len(frame))  # a Gaussian row's own error variance, at weight 1, over the scale
    if wanted.kriged:
        errors = kriged_errors(predictor, frame, weights, level is not None)
        eta, variance, noise = eta + errors.mean, variance + errors.variance, errors.noise
    elif solution.errors is not None and not family.linear:
        noise *= solution.errors.covariance.total
    elif not family.linear:
        noise *= 0
    if level is None:
        return (eta if wanted.linear else family.mean(eta))[:, None]

    if wanted.observation:
        weights = _usual_weights(model, len(frame)) if weights is None else weights
        variance = variance + (noise / weights if family.linear else noise)
    se = np.sqrt(np.maximum(variance, 0) * scale)
    if wanted.observation and weights is not None and not family.linear:
        return np.column_stack(
            [family.mean(eta), *predictive_summary(family, eta, se, weights, scale, level)]
        )
    reach = se * solution.t_quantile(level)
    if wanted.linear:
        return np.column_stack([eta, se, eta - reach, eta + reach])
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
    if not (wanted.kriged or wanted.observation):  # the workers need no rows
        model = replace(model, frame=None, mask=None)
    meta = (None, float) if wanted.level is None else dict.fromkeys(_COLUMNS, float)
    return data.map_partitions(partial(_predict_partition, model, wanted), meta=meta)


def _predict_partition(model: FittedModel, wanted: Wanted, frame: pd.DataFrame) -> Any:
    if len(frame):
        return predict(model, frame, wanted)
    empty = pd.DataFrame(index=frame.index, columns=_COLUMNS, dtype=float)
    return empty["mean"].rename(None) if wanted.level is None else empty
