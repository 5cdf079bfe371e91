"""P-values that allow for testing a coefficient at every focal point.

To first order, the error of a local coefficient is a weighted sum c(s)'e of the rows' independent,
standardised errors. So its z-values over the map are jointly distributed as c(s)'e / |c(s)| with
normal e. Drawing e gives the distribution of the largest |z|, which each point is compared with.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from stvcm.inference.monte_carlo import simulated_pvalue
from stvcm.local.families import Array
from stvcm.local.kernel.estimates import sandwich
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.weights import Neighbourhood
from stvcm.local.kernel.windows import fit_windows
from stvcm.local.status import Status

_DRAWS = 999


def adjust(model: KernelModel, bandwidth: float, focal: Array, pvalues: Array) -> Array:
    """For (points, k) p-values, the chance of one so small anywhere on that coefficient's map."""
    # Dealt out in sorted order, so that the order of the rows does not matter.
    errors = np.empty((len(model.points), _DRAWS), dtype=np.float32)
    order = np.lexsort([model.outcome, *model.design.T, *model.points.T])
    errors[order] = np.random.default_rng(0).standard_normal(errors.shape, dtype=np.float32)
    largest = np.max(model.visit(partial(_largest, errors), focal, [bandwidth])[0], axis=0)

    adjusted = np.empty_like(pvalues)
    for column, null in enumerate(largest.astype(float)):
        scores = -special.ndtri(pvalues[:, column] / 2)
        adjusted[:, column] = [simulated_pvalue(z, null) for z in scores]
    # The truth lies between no adjustment and Bonferroni's, which also goes below 1 / draws.
    return adjusted.clip(pvalues, pvalues * len(np.unique(focal, axis=0)))


def _largest(errors: np.ndarray, model: KernelModel, near: Neighbourhood) -> Array:
    """The largest |z| over a group of focal points: (k, draws)."""
    problem, (weights,) = model.problem.subset(near.rows), near.weights()
    width, k = weights.shape[1], len(model.start)
    found = fit_windows(problem, weights, model.start)
    sound = found.status == Status.CONVERGED
    if not sound.any():
        return np.zeros((k, _DRAWS))
    bread, pull = sandwich(problem, weights[sound], found.b[sound])
    c = bread @ problem.rows[:width].T * pull[:, None, :]  # (windows, k, width)
    c /= np.linalg.norm(c, axis=2, keepdims=True)
    z = c.reshape(-1, width).astype(np.float32) @ errors[near.rows[:width]]
    return np.abs(z).reshape(-1, k, _DRAWS).max(axis=0)
