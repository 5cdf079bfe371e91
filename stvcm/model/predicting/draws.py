"""Joint draws for new rows, with the coefficients and the correlated errors both uncertain.

Draw the coefficients b. Then draw errors from the error model alone, at the observed cells and the
new ones together, and correct them by kriging (Matheron's rule):

    new errors = drawn there + k'(y - X b - drawn at the observed cells).
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.cells import Cells
from stvcm.correlation.own_series import OwnSeries
from stvcm.correlation.solvers.choice import Plan, Solvers
from stvcm.correlation.solvers.solver import Noise, Sequential
from stvcm.errors import DataError, listing
from stvcm.inputs.labels import unit_numbers
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.columns import chunks
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.kriged import NewRows
from stvcm.model.predicting.prediction import given_weights, observation_weights
from stvcm.model.predicting.predictor import LinearPredictor

_MOST_ENTRIES = 2e7  # of the draws at the observed cells that are kriged together


@one_thread_pool()
def draw_rows(
    model: FittedModel, frame: pd.DataFrame, n: int, which: str, rng: np.random.Generator
) -> np.ndarray:
    """For complete rows, (rows, n). It is worked on in place, since it may fill half the memory."""
    solution, predictor = model.solution, LinearPredictor(model, observation=which == "observation")
    family, weights = solution.family, given_weights(model, frame)
    changes = solution.coefficient_errors(rng, n)
    eta, own = predictor.draws(frame, changes, rng), np.zeros(len(frame))
    if model.errors is not None:
        own = _add_errors(NewRows(predictor, frame, weights), eta, changes, rng, which)
    elif model.ar1 is not None and which == "observation":
        weights = observation_weights(model, weights)
        return (
            eta + _serial_errors(model, frame, n, rng) * np.sqrt(solution.scale / weights)[:, None]
        )
    elif family.linear:
        own += solution.scale
    if which == "observation":
        weights = observation_weights(model, weights)
    for rows in chunks(len(frame) * (which != "linear"), n):
        if which == "mean":
            eta[rows] = family.integrated_mean(eta[rows], own[rows, None], nodes=8)
            continue
        noise = np.sqrt(own[rows] / (weights[rows] if family.linear else 1))[:, None]
        eta[rows] += noise * rng.standard_normal(eta[rows].shape)
        if not family.linear:
            drawn = family.draw(rng, eta[rows].ravel(), weights[rows].repeat(n), solution.scale)
            eta[rows] = drawn.reshape(-1, n)
    return eta


def _serial_errors(
    model: FittedModel, frame: pd.DataFrame, n: int, rng: np.random.Generator
) -> np.ndarray:
    """New AR(1) errors of variance 1, which are correlated within each unit of `frame`."""
    assert model.ar1 is not None and model.solution.rho is not None
    keys = [*model.ar1.unit, model.ar1.time]
    if not set(keys) <= set(frame) or frame[keys].isna().to_numpy().any():
        raise DataError(f"New observations under ar1= need {listing(keys)} in every row of new.")
    step = model.ar1.step_in(model.kept())
    unit = unit_numbers(frame, model.ar1.unit) * (model.design.layout.groups + 2)
    unit += LinearPredictor(model).groups(frame)
    series = AR1.link(unit, step.axis.encode(frame[model.ar1.time])).in_steps(step)
    return series.links(model.solution.rho).draw(rng, n)


def _add_errors(
    new: NewRows, eta: np.ndarray, changes: np.ndarray, rng: np.random.Generator, which: str
) -> np.ndarray:
    """Returns the variance of each row's own errors that are left out."""
    old, (covariance, both) = new.observed, new.joined()
    count, n = len(old.errors.cells), eta.shape[1]
    own = OwnSeries(covariance, both, count)
    cells, cell = Cells.of_rows(both.points[both.place], both.time, both.group, both.extent)
    rest, solvers = covariance.moved(passing_own=0.0), Solvers(cells, 1, even=False)
    noise = Noise(np.full(len(cells), 1e-7 * covariance.total), np.zeros(len(cells)))
    plan = solvers.planned(rest, noise, Plan(anisotropy=old.state.plan.anisotropy))
    source = solvers.choose(rest, plan, sequential=True).build(rest, noise)
    assert isinstance(source, Sequential)

    size = int(_MOST_ENTRIES / count) + 1
    for start in range(0, n, size):
        columns = eta[:, start : start + size]
        moved = old.rows.multiply_many(changes[:, start : start + size])
        left = old.residuals - old.V.M @ (old.root[:, None] * moved)
        left -= np.sqrt(old.V.noise.variance)[:, None] * rng.standard_normal(left.shape)
        for few in chunks(columns.shape[1], len(both) // 4):
            drawn = source.draw(rng, few.stop - few.start)[cell]
            drawn += own.draw(rng, drawn.shape[1], with_fresh=which == "observation")
            left[:, few] -= drawn[:count]
            columns[:, few] += drawn[count:] / new.root[:, None]
        for rows, _, _, kriging in new.batches(columns.shape[1]):
            columns[rows] += kriging.predict(left) / new.root[rows, None]
    return covariance["noise"] + own.fresh * (which != "observation")
