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
from stvcm.families import Family
from stvcm.inference.predictive import Forecast, HurdleForecast
from stvcm.inputs.columns import numeric
from stvcm.inputs.tables import clean_headers, find_complete, is_partitioned, require_columns
from stvcm.model.coefficients.labels import find_terms, term_columns
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.kriged import kriged_errors
from stvcm.model.predicting.predictor import LinearPredictor

COLUMNS = ["mean", "se", "lower", "upper"]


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
    values = np.full((len(frame), 1 if wanted.level is None else len(COLUMNS)), np.nan)
    if complete.any():
        values[complete] = _predict_rows(
            model, frame if complete.all() else frame[complete], wanted
        )
    if wanted.level is None:
        return pd.Series(values[:, 0], frame.index)
    return pd.DataFrame(values, frame.index, COLUMNS)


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
    return tabulated(forecast(model, frame, wanted), wanted)


def tabulated(found: Forecast | HurdleForecast, wanted: Wanted) -> np.ndarray:
    """The mean or, given a level, all the `COLUMNS`."""
    if (level := wanted.level) is None:
        return found.mean[:, None]
    if not wanted.observation:
        return np.column_stack([found.mean, found.se, *found.limits(level)])
    limits = map(found.quantile, [(1 - level) / 2, (1 + level) / 2])
    return np.column_stack([found.mean, found.observation_sd(), *limits])


def forecast(model: FittedModel, frame: pd.DataFrame, wanted: Wanted) -> Forecast:
    """For complete rows. Without a `level`, it holds only what the mean needs."""
    solution, predictor = model.solution, wanted.predictor(model)
    family, scale, with_se = solution.family, solution.scale, wanted.level is not None
    eta, variance = predictor.evaluate(frame, with_se)
    variance *= scale
    of_errors, own = np.zeros((2, len(frame)))
    weights = np.ones(len(frame))
    if wanted.observation or (wanted.kriged and family.linear):
        weights = given_weights(model, frame)

    if wanted.kriged:
        curved = not (family.linear or wanted.linear)  # the mean then depends on the variance
        errors = kriged_errors(predictor, frame, weights, depth=2 if with_se else int(curved))
        eta, of_errors, own = eta + errors.mean, errors.variance, errors.noise
        variance = variance + errors.variance + errors.through_b
    elif family.linear:
        own += scale
    elif solution.errors is not None and wanted.observation:
        variance += scale * solution.errors.covariance.total
    if wanted.observation:
        weights = observation_weights(model, weights)
        own = own / weights if family.linear else own

    family = Family.read("gaussian") if wanted.linear else family
    dof = solution.residual_dof if with_se else np.inf
    return Forecast(family, scale, eta, np.maximum(variance, 0), of_errors, own, weights, dof)


def given_weights(model: FittedModel, frame: pd.DataFrame) -> np.ndarray:
    """Each new row's weight or trials; NaN where the model has some and the row has none."""
    response, weights = model.design.response, np.full(len(frame), np.nan)
    if not set(needed := response.weight_columns) <= set(frame.columns):
        return weights
    known = find_complete(frame, needed).keep
    if response.source.parts and known.any():
        weights[known] = response.read(frame[known])[1]
    elif known.any():
        weights[known] = numeric(frame[needed[0]][known], needed[0]) if needed else 1
    if (weights < 0).any():
        raise DataError(f"{needed[0]!r} is negative in new. Weights are precisions: zero or more.")
    return np.where(weights > 0, weights, np.nan)


def observation_weights(model: FittedModel, weights: np.ndarray) -> np.ndarray:
    """With the data's median in the rows that have none."""
    if not (lacking := np.isnan(weights)).any():
        return weights
    usual = np.median(model.design.response.read(model.kept())[1])
    usual = max(round(usual), 1) if model.solution.family.counts_trials else usual
    warn(
        "A new observation's spread depends on its weight or trials, and not every new row has a "
        f"positive one. Those get the data's median, {usual:.4g}. Add the columns to the table."
    )
    return np.where(lacking, float(usual), weights)


def _predict_lazily(model: FittedModel, data: Any, wanted: Wanted) -> Any:
    headers = pd.DataFrame(columns=clean_headers(data.columns))
    require_columns(headers, wanted.columns(model), table="new")
    if not (wanted.kriged or wanted.observation):  # the workers need no rows
        model = replace(model, frame=None, mask=None)
    meta = (None, float) if wanted.level is None else dict.fromkeys(COLUMNS, float)
    return data.map_partitions(partial(_predict_partition, model, wanted), meta=meta)


def _predict_partition(model: FittedModel, wanted: Wanted, frame: pd.DataFrame) -> Any:
    if len(frame):
        return predict(model, frame, wanted)
    empty = pd.DataFrame(index=frame.index, columns=COLUMNS, dtype=float)
    return empty["mean"].rename(None) if wanted.level is None else empty
