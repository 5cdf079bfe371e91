"""What correlated errors add to a prediction.

With kriging weights k on the residuals y - X b, a new row x is predicted by x'b + k'(y - X b). Its
variance is the kriging variance plus that of (x - X'k)'b: an error in b is partly undone, because
it is in the residuals too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from stvcm.correlation.kriging import Neighbourhoods, fresh_variance, joined, prior_variance
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers.solver import Exact
from stvcm.inputs.labels import UNSEEN
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.columns import row_product
from stvcm.linalg.rows import Rows
from stvcm.model.coefficients.functions import GroupContrast
from stvcm.model.fitted import FittedModel, remembered
from stvcm.model.predicting.predictor import LinearPredictor

_MOST_ENTRIES = 8e6  # of a matrix with a row for each of the new rows that are kriged together


class KrigedErrors(NamedTuple):
    """By new row. Variances are over the scale."""

    mean: np.ndarray
    variance: np.ndarray  # added to that of x'b; it can be negative
    noise: np.ndarray  # what a new observation of weight 1 adds to that


@remembered
def _observed(model: FittedModel) -> tuple[Reduction, Exact | Neighbourhoods]:
    errors, (covariance, plan, sites, *_) = (
        model.error_model(),
        model.problem().state(model.solution),
    )
    V = errors.reduction(covariance, sites.variance, plan)
    exact = errors.solvers.exact(covariance, plan)
    if exact is not None:
        return V, exact.build(covariance, V.noise)  # type: ignore[return-value]
    return V, Neighbourhoods(errors.solvers, V, plan)


@one_thread_pool()
def kriged_errors(
    predictor: LinearPredictor, frame: pd.DataFrame, weights: np.ndarray | None, with_variance: bool
) -> KrigedErrors:
    """Without `weights`, a row has the mean weight of the nearest place."""
    model = predictor.model
    assert model.errors is not None
    problem, solution, layout = model.problem(), model.solution, model.design.layout
    (V, solver), errors, rows = _observed(model), model.error_model(), problem.rows
    points, time = model.errors.locate(frame)
    group, count = predictor.groups(frame), len(errors.cells)
    strangers = np.where(group == UNSEEN, layout.groups, group)

    root, old_root = np.ones(len(frame)), problem.regression(solution.penalty).root
    if solution.family.linear and weights is None:
        from scipy.spatial import KDTree

        place = errors.cells.place[errors.cell]
        by_place = np.bincount(place, rows.weights) / np.bincount(place)
        root = np.sqrt(by_place[KDTree(errors.cells.points).query(points)[1]])
    elif solution.family.linear and weights is not None:
        root = np.sqrt(weights)

    z = problem.state(solution).sites.z
    residuals = V.M @ (old_root * (z - rows.multiply(solution.coefficients)))[:, None]
    # An earlier release's fit predicts as it did.
    nearest = 6 * bool(solution.errors and solution.errors.plan)
    mean, variance, fresh = np.zeros((3, len(frame)))
    size = int(_MOST_ENTRIES / max(solver.width, layout.size * with_variance)) + 1
    order = np.lexsort(np.floor(points / 30).T)  # so that a batch has few neighbourhoods
    for own in np.split(order, np.arange(size, len(order), size)):
        covariance, both = joined(
            errors.cells, V.covariance, points[own], time[own], strangers[own], nearest
        )
        kriging = solver.kriging(covariance, both)
        mean[own] = kriging.predict(residuals)[:, 0] / root[own]
        if not with_variance:
            continue
        carried = np.empty((layout.groups, layout.width, len(own)))
        for g, span, X in V.means(rows, old_root).column_runs():
            carried[g, span] = kriging.predict(X).T / root[own]
        new = predictor.rows(frame.iloc[own], np.maximum(group[own], 0))
        x = _over_all_coefficients(new, np.argsort(new.order)) * predictor.kept
        x[group[own] == UNSEEN, layout.width :] = 0  # a new group has the global part
        taken = layout.collect(carried)
        fresh[own] = fresh_variance(covariance, both, count) / solution.scale
        left = (
            prior_variance(covariance, both.take(np.arange(count, len(both)))) - kriging.explained()
        )
        variance[own] = (np.maximum(left, 0) / solution.scale - fresh[own]) / root[own] ** 2
        variance[own] += np.einsum("ji,ji->i", taken - 2 * x.T, solution.factor.solve(taken))
    return KrigedErrors(mean, variance, fresh + V.covariance["noise"] / solution.scale)


def _over_all_coefficients(rows: Rows, which: np.ndarray) -> np.ndarray:
    """Rows of X, with a group's row in the global columns and in every deviation's."""
    X, groups = rows.dense(which), rows.layout.groups
    if groups == 1:
        return X
    weights = np.array([GroupContrast(g).weights(groups) for g in range(groups)])
    return row_product(weights[rows.group[which]], X)
