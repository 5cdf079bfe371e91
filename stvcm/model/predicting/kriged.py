"""What correlated errors add to a prediction.

With kriging weights k on the residuals y - X b, a new row x is predicted by x'b + k'(y - X b). Its
variance is the kriging variance plus that of (x - X'k)'b: an error in b is partly undone, because
it is in the residuals too.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.kriging import NEAREST, Neighbourhoods, admits, joined, prior_variance
from stvcm.correlation.own_series import OwnSeries
from stvcm.correlation.solvers.solver import Exact, Kriging
from stvcm.inputs.labels import UNSEEN
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.columns import row_product
from stvcm.linalg.rows import Rows
from stvcm.model.coefficients.functions import GroupContrast
from stvcm.model.fitted import FittedModel, remembered
from stvcm.model.predicting.predictor import LinearPredictor

_MOST_ENTRIES = 4e6  # of a matrix with a row for each of the new rows that are kriged together


class Observed:
    """A fit's cells, ready to krige from."""

    def __init__(self, model: FittedModel) -> None:
        problem, solution = model.problem(), model.solution
        self.errors, self.rows = model.error_model(), problem.rows
        self.state = problem.state(solution)
        regression = problem.regression(solution.penalty)
        self.root, self.V = regression.root, regression.reduction(self.state)
        residuals = self.root * (self.state.sites.z - self.rows.multiply(solution.coefficients))
        self.residuals = self.V.M @ residuals[:, None]
        # An earlier release's fit predicts as it did.
        self.nearest = NEAREST * bool(solution.errors and solution.errors.plan)

    @staticmethod
    @remembered
    def of(model: FittedModel) -> Observed:
        return Observed(model)

    @cached_property
    def solver(self) -> Exact | Neighbourhoods:
        covariance, plan, *_ = self.state
        choice = self.errors.solvers.exact(covariance, plan)
        if choice is None:
            return Neighbourhoods(self.errors.solvers, self.V, plan)
        solver = choice.build(covariance, self.V.noise)
        assert isinstance(solver, Exact)
        return solver


class NewRows:
    """Where some new rows lie, and how they are weighted. NaN is a weight that was not given."""

    def __init__(
        self, predictor: LinearPredictor, frame: pd.DataFrame, weights: np.ndarray
    ) -> None:
        model = predictor.model
        assert model.errors is not None
        self.observed, self.group = Observed.of(model), predictor.groups(frame)
        self.points, self.time = model.errors.locate(frame)
        self.strangers = np.where(self.group == UNSEEN, model.design.layout.groups, self.group)
        self.root = np.ones(len(frame))
        if model.solution.family.linear:
            self.root = np.sqrt(weights if np.isfinite(weights).all() else self._filled(weights))

    def _filled(self, weights: np.ndarray) -> np.ndarray:
        """With the mean weight of the nearest place."""
        from scipy.spatial import KDTree

        errors = self.observed.errors
        place = errors.cells.place[errors.cell]
        by_place = np.bincount(place, self.observed.rows.weights) / np.bincount(place)
        nearest = KDTree(errors.cells.points).query(self.points)[1]
        return np.where(np.isnan(weights), by_place[nearest], weights)

    def joined(self, own: np.ndarray | slice = slice(None)) -> tuple[Covariance, Cells]:
        """The observed cells, and then a cell for each of these rows."""
        old, where = self.observed, (self.points[own], self.time[own], self.strangers[own])
        return joined(old.errors.cells, old.state.covariance, *where, old.nearest)

    def batches(self, width: int = 1) -> Iterator[tuple[np.ndarray, Covariance, Cells, Kriging]]:
        """Some rows at a time, so that `width` numbers for each of them take little memory."""
        size = int(_MOST_ENTRIES / max(self.observed.solver.width, width)) + 1
        order = np.lexsort(np.floor(self.points / 30).T)  # so that a batch has few neighbourhoods
        for own in np.split(order, np.arange(size, len(order), size)):
            covariance, both = self.joined(own)
            yield own, covariance, both, self.observed.solver.kriging(covariance, both)


class KrigedErrors(NamedTuple):
    """By new row."""

    mean: np.ndarray
    variance: np.ndarray  # given b
    through_b: np.ndarray  # what is added to the variance of x'b; it can be negative
    noise: np.ndarray  # what a new observation of weight 1 adds


@one_thread_pool()
def kriged_errors(
    predictor: LinearPredictor, frame: pd.DataFrame, weights: np.ndarray, depth: int
) -> KrigedErrors:
    """At `depth` 0 it finds only the mean, at 1 also the variance given b, and at 2 all."""
    model, new = predictor.model, NewRows(predictor, frame, weights)
    old, layout, root = new.observed, model.design.layout, new.root
    mean, variance, through_b, fresh = np.zeros((4, len(frame)))
    # A strong negative correlation between groups cannot hold for one more, which is then apart.
    linked = (new.group != UNSEEN) | admits(old.state.covariance, layout.groups + 1)
    share, count = linked / root, len(old.errors.cells)
    for own, covariance, both, kriging in new.batches(layout.size * (depth > 1)):
        mean[own] = kriging.predict(old.residuals)[:, 0] * share[own]
        if depth > 0:
            fresh[own] = OwnSeries(covariance, both, count).fresh
            prior = prior_variance(covariance, both.take(np.arange(count, len(both))))
            unknown = prior - linked[own] * kriging.explained() - fresh[own]
            variance[own] = np.maximum(unknown, 0) / root[own] ** 2
        if depth > 1:
            carried = np.empty((layout.groups, layout.width, len(own)))
            for g, span, X in old.V.means(old.rows, old.root).column_runs():
                carried[g, span] = kriging.predict(X).T * share[own]
            rows = predictor.rows(frame.iloc[own], np.maximum(new.group[own], 0))
            x = over_all_coefficients(rows, np.argsort(rows.order)) * predictor.kept
            x[new.group[own] == UNSEEN, layout.width :] = 0  # a new group has the global part
            taken = layout.collect(carried)
            through_b[own] = ((taken - 2 * x.T) * model.solution.spread(taken)).sum(axis=0)
    through_b *= model.solution.scale
    return KrigedErrors(mean, variance, through_b, fresh + old.state.covariance["noise"])


def over_all_coefficients(rows: Rows, which: np.ndarray) -> np.ndarray:
    """Rows of X, with a group's row in the global columns and in every deviation's."""
    X, layout = rows.dense(which), rows.layout
    if layout.groups > 1:
        weights = np.array([GroupContrast(g).weights(layout.groups) for g in range(layout.groups)])
        X = row_product(weights[rows.group[which]], X)
    if not layout.effects:
        return X
    levels = rows.level[which, None] == np.arange(layout.levels)
    return np.hstack([X, row_product(rows.effects[which], levels)])
