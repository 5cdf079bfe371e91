"""Joint draws for new rows, with the coefficients and the correlated errors both uncertain.

Draw the coefficients b. Then draw errors from the error model alone, at the observed cells and the
new ones together, and correct them by kriging (Matheron's rule):

    new errors = drawn there + k'(y - X b - drawn at the observed cells).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.cells import Cells
from stvcm.correlation.kriging import admits
from stvcm.correlation.own_series import OwnSeries
from stvcm.correlation.solvers.choice import Plan, Solvers
from stvcm.correlation.solvers.solver import Noise, Sequential
from stvcm.errors import DataError, listing, warn
from stvcm.inference.predictive import separated
from stvcm.inputs.labels import unit_numbers
from stvcm.linalg.columns import chunks
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.kriged import NewRows
from stvcm.model.predicting.prediction import given_weights, observation_weights
from stvcm.model.predicting.predictor import LinearPredictor


class Sampler:
    """For complete rows. It is slow to set up, and can then draw any number of batches."""

    def __init__(self, model: FittedModel, frame: pd.DataFrame, which: str) -> None:
        self.solution, self.frame, self.which = model.solution, frame, which
        family, observation = model.solution.family, which == "observation"
        self.predictor = LinearPredictor(model)
        self.weights = np.ones(len(frame))
        if observation or (model.errors and family.linear):
            self.weights = given_weights(model, frame)

        self.errors: _Errors | None = None
        self.series: AR1 | None = None
        self.own = np.full(len(frame), model.solution.scale * family.linear)  # as in `Forecast`
        if model.errors is not None:
            self.errors = _Errors(self.predictor, frame, self.weights, observation)
            self.own = self.errors.left_out
        elif model.ar1 is not None and observation:
            self.series = _series(self.predictor, frame)
        if observation:
            self.weights = observation_weights(model, self.weights)
        self.held, self.held_eta = self._separated_rows()

    def _separated_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """With their eta. Its normal approximation is so wide that draws would mean nothing."""
        family = self.solution.family
        if not family.floor or self.which == "linear":
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        eta, variance = self.predictor.evaluate(self.frame, with_variance=True)
        rows = np.flatnonzero(separated(family, eta, variance * self.solution.scale))
        if len(rows):
            warn(
                f"{len(rows):,} rows of new lie in a level where "
                f"{self.predictor.model.design.response.name!r} never varied (separation). It is "
                "taken as certain there, so their intervals are too narrow. To allow for that "
                "doubt, make the factor a random effect."
            )
        return rows, eta[rows]

    def fill(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw in each column. The work is done in place, since `values` can be large."""
        n = values.shape[1]
        changes = self.solution.coefficient_errors(rng, n)
        self.predictor.draw(values, self.frame, changes, rng)
        if self.errors is not None:
            self.errors.add(values, changes, rng)
        values[self.held] = self.held_eta[:, None]

        if self.series is not None:
            assert self.solution.rho is not None
            links, sd = self.series.links(self.solution.rho), np.sqrt(self.own / self.weights)
            for columns in chunks(n, len(values)):
                values[:, columns] += sd[:, None] * links.draw(rng, columns.stop - columns.start)
        elif self.which != "linear":
            for rows in chunks(*values.shape):
                values[rows] = self._response(values[rows], rows, rng)
        return values

    def draw(self, batch: slice, rng: np.random.Generator) -> np.ndarray:
        return self.fill(np.empty((len(self.frame), batch.stop - batch.start)), rng)

    def _response(self, eta: np.ndarray, rows: slice, rng: np.random.Generator) -> np.ndarray:
        family, own, weights = self.solution.family, self.own[rows, None], self.weights[rows, None]
        if self.which == "mean":
            return family.integrated_mean(eta, own, nodes=8)
        if family.linear:
            return eta + np.sqrt(own / weights) * rng.standard_normal(eta.shape)
        eta = eta + np.sqrt(own) * rng.standard_normal(eta.shape)
        try:
            drawn = family.draw(rng, eta.ravel(), weights.repeat(eta.shape[1]), self.solution.scale)
        except DataError:
            raise
        except ValueError as error:
            raise DataError(
                f"Some draws of the mean are beyond the range of the family ({family}). Leave out "
                "the rows of new that lie far from the data, or use the default link."
            ) from error
        return drawn.reshape(eta.shape)


def _series(predictor: LinearPredictor, frame: pd.DataFrame) -> AR1:
    """Under ar1=, new errors are correlated within each unit and group of `frame`."""
    model = predictor.model
    assert model.ar1 is not None
    keys = [*model.ar1.unit, model.ar1.time]
    if not set(keys) <= set(frame) or frame[keys].isna().to_numpy().any():
        raise DataError(f"New observations under ar1= need {listing(keys)} in every row of new.")
    step, group = model.ar1.step_in(model.kept()), predictor.numbered_groups(frame)
    unit = unit_numbers(frame, model.ar1.unit) * (group.max() + 1) + group
    return AR1.link(unit, step.axis.encode(frame[model.ar1.time])).in_steps(step)


class _Errors:
    """The correlated errors of new rows, given the data."""

    def __init__(
        self, predictor: LinearPredictor, frame: pd.DataFrame, weights: np.ndarray, with_fresh: bool
    ) -> None:
        self.new, self.with_fresh = NewRows(predictor, frame, weights), with_fresh
        old, (covariance, both) = self.new.observed, self.new.joined()
        # Kriging treats all new groups alike, but each has errors of its own.
        group = np.append(old.errors.cells.group, predictor.numbered_groups(frame))
        both = replace(both, group=group)
        if not admits(covariance, both.groups):
            raise DataError(
                "The groups' errors are negatively correlated, too strongly to hold for the "
                "groups of new that the model has not seen. Leave those rows out, or refit with "
                'Correlation(fixed={"lasting_shared": 0, "passing_shared": 0}).'
            )
        self.own = OwnSeries(covariance, both, len(old.errors.cells))
        self.left_out = covariance["noise"] + self.own.fresh * (not with_fresh)  # a variance

        cells, self.cell = Cells.of_rows(both.points[both.place], both.time, group, both.extent)
        rest, solvers = covariance.moved(passing_own=0.0), Solvers(cells, 1, even=False)
        jitter = np.full(len(cells), 1e-7 * covariance.total + 1e-30)
        noise = Noise(jitter, np.zeros(len(cells)))
        plan = solvers.planned(rest, noise, Plan(anisotropy=old.state.plan.anisotropy))
        source = solvers.choose(rest, plan, sequential=True).build(rest, noise)
        assert isinstance(source, Sequential)
        self.source = source

    def add(self, eta: np.ndarray, changes: np.ndarray, rng: np.random.Generator) -> None:
        """To `eta`, whose coefficients were drawn with these `changes`."""
        old, root, n = self.new.observed, self.new.root[:, None], eta.shape[1]
        left = old.residuals - old.V.M @ (old.root[:, None] * old.rows.multiply_many(changes))
        left -= np.sqrt(old.V.noise.variance)[:, None] * rng.standard_normal(left.shape)
        for columns in chunks(n, len(self.cell) // 2):
            count = columns.stop - columns.start
            drawn = self.source.draw(rng, count)[self.cell]
            drawn += self.own.draw(rng, count, self.with_fresh)
            left[:, columns] -= drawn[: len(left)]
            eta[:, columns] += drawn[len(left) :] / root
        for rows, _, _, kriging in self.new.batches(n):
            eta[rows] += kriging.predict(left) / root[rows]
