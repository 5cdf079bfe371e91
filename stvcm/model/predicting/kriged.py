"""What correlated errors add to a prediction.

With kriging weights k on the residuals y - X b, a new row x is predicted by x'b + k'(y - X b). Its
variance is the kriging variance plus that of (x - X'k)'b: an error in b is partly undone, because
it is in the residuals too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.correlation.kriging import fresh_variance, joined, krige
from stvcm.inputs.labels import UNSEEN
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.columns import chunks, row_product
from stvcm.linalg.rows import Rows
from stvcm.model.coefficients.functions import GroupContrast
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.predictor import LinearPredictor


class KrigedErrors(NamedTuple):
    """By new row. Variances are over the scale."""

    mean: np.ndarray
    variance: np.ndarray  # added to that of x'b; it can be negative
    noise: np.ndarray  # what a new observation of weight 1 adds to that


@one_thread_pool()
def kriged_errors(
    predictor: LinearPredictor, frame: pd.DataFrame, weights: np.ndarray | None, with_variance: bool
) -> KrigedErrors:
    """Without `weights`, a row has the mean weight of the nearest place."""
    model = predictor.model
    problem, solution, design = model.correlated(), model.solution, model.design
    assert model.errors and solution.errors
    rows, sites, covariance = problem.sample, problem.route.sites, solution.errors.covariance
    working, group = problem.working_at(solution), predictor.groups(frame)
    points, time = model.errors.locate(frame)
    strangers = np.where(group == UNSEEN, design.layout.groups, group)
    both = joined(problem.kernel_at(solution), points, time, strangers)

    root = np.ones(len(frame))
    if solution.family.linear and weights is None:
        from scipy.spatial import KDTree

        by_place = np.bincount(sites.place, rows.weights) / np.bincount(sites.place)
        root = np.sqrt(by_place[KDTree(sites.points).query(points)[1]])
    elif solution.family.linear and weights is not None:
        root = np.sqrt(weights)

    residuals = working.z - rows.multiply(solution.coefficients)
    mean, variance = np.zeros((2, len(frame)))
    new = predictor.rows(frame, np.maximum(group, 0)) if with_variance else None
    waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def settle() -> None:  # several neighbourhoods at a time, since they share rows of X
        assert new is not None
        own = np.concatenate([part[0] for part in waiting])
        sizes = np.concatenate([np.full(len(k), k.shape[1]) for _, _, k in waiting])
        columns = np.concatenate([np.tile(observed, len(k)) for _, observed, k in waiting])
        values = np.concatenate([k.ravel() for _, _, k in waiting])
        K = sparse.csr_array(
            (values, columns, np.append(0, sizes.cumsum())), (len(own), len(sites))
        )
        x = _over_all_coefficients(new, np.argsort(new.order)[own]) * predictor.kept
        x[group[own] == UNSEEN, design.layout.width :] = 0  # a new group has the global part
        variance[own] += _through_coefficients(model, rows, K, x)
        waiting.clear()

    for own, observed, k, left in krige(both, sites, rows.y):
        k = k * working.root[observed] / root[own, None]
        mean[own], variance[own] = k @ residuals[observed], left / root[own] ** 2
        if with_variance:
            waiting.append((own, observed, k))
            if len(waiting) >= 500 or len(own) >= 100:
                settle()
    if waiting:
        settle()
    fresh = fresh_variance(both, len(sites))
    noise = covariance["noise"] * (not solution.family.estimate_shape)
    return KrigedErrors(mean, variance - fresh / root**2, fresh + noise)


def _through_coefficients(
    model: FittedModel, rows: Rows, K: sparse.csr_array, x: np.ndarray
) -> np.ndarray:
    """var (x - X'k)'b - var x'b, for the new rows x, whose weights are the rows of K."""
    layout, used = rows.layout, np.unique(K.indices)
    carried = np.zeros_like(x)
    for part in chunks(len(used), layout.size):
        carried += K[:, used[part]] @ _over_all_coefficients(rows, used[part])
    return np.einsum("ij,ji->i", carried - 2 * x, model.solution.factor.solve(carried.T))


def _over_all_coefficients(rows: Rows, which: np.ndarray) -> np.ndarray:
    """Rows of X, with a group's row in the global columns and in every deviation's."""
    X, groups = rows.dense(which), rows.layout.groups
    if groups == 1:
        return X
    weights = np.array([GroupContrast(g).weights(groups) for g in range(groups)])
    return row_product(weights[rows.group[which]], X)
