"""P-values that allow for testing a coefficient at every focal point.

To first order, the error of a local coefficient is a weighted sum c(s)'e of the rows' independent,
standardised errors, and its z-value is c(s)'e / |c(s)|. Drawing e gives the distribution of the
largest |z| on the map, which each point is compared with.

For a binary outcome e is normal. In a linear model the noise is seldom of one size everywhere, so e
is each row's own left-out residual with a random sign: the wild bootstrap. Where a window's
weighted root mean square of e exceeds 1, both the observed and the drawn z are divided by it.
Otherwise the noisiest district would set the threshold for the whole map. (Dividing by z's own
robust standard deviation, which rests on fewer rows, rejects far too often.)
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from stvcm.inference.monte_carlo import simulated_pvalue
from stvcm.inputs.limits import check_memory
from stvcm.local.families import Array
from stvcm.local.kernel.estimates import sandwich
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.scores import BandwidthScore
from stvcm.local.kernel.weights import Neighbourhood
from stvcm.local.kernel.windows import fit_windows
from stvcm.local.status import Status

_DRAWS = 999
_MOST_LEVERAGE = 0.9  # or one row that its window can hardly predict would decide the whole map


def adjust(model: KernelModel, chosen: BandwidthScore, focal: Array, pvalues: Array) -> Array:
    """For (points, k) p-values, the chance of one so small anywhere on that coefficient's map."""
    errors = _draw_errors(model, chosen)
    parts, positions = model.visit(partial(_simulate, errors), focal, [chosen.bandwidth])
    largest = np.max([part[0] for part in parts], axis=0).astype(float)
    scores = -special.ndtri(pvalues.clip(1e-300) / 2)
    scores /= np.concatenate([part[1] for part in parts])[positions, None]
    adjusted = np.empty_like(pvalues)
    for column, null in enumerate(largest):
        adjusted[:, column] = [simulated_pvalue(z, null) for z in scores[:, column]]
    return np.maximum(adjusted, pvalues)  # which also keeps NaN


def _draw_errors(model: KernelModel, chosen: BandwidthScore) -> np.ndarray:
    """e, as (rows, draws)."""
    n = len(model.points)
    check_memory(8.0 * n * _DRAWS, f"Adjusting the p-values of {n:,} rows", "Fit a sample of them.")
    # Dealt out in sorted order, so that the order of the rows does not matter.
    errors = np.empty((len(model.points), _DRAWS), dtype=np.float32)
    order = np.lexsort([model.outcome, *model.design.T, *model.points.T])
    errors[order] = np.random.default_rng(0).standard_normal(errors.shape, dtype=np.float32)
    if model.problem.shift is not None:
        for rows, residuals in model.visit(_left_out, model.points, [chosen.bandwidth])[0]:
            sizes = np.abs(residuals) / np.sqrt(chosen.variance)
            errors[rows] = np.copysign(sizes[:, None], errors[rows])
    return errors


def _left_out(model: KernelModel, near: Neighbourhood) -> tuple[np.ndarray, Array]:
    """The rows at a group of focal points, and their residuals from fits without them."""
    problem, (weights,) = model.problem.subset(near.rows), near.weights()
    t, leverage = fit_windows(problem, weights, model.start).margins(problem, *near.own)
    return near.rows[near.own[1]], t / (1 - leverage.clip(max=_MOST_LEVERAGE))


def _simulate(errors: np.ndarray, model: KernelModel, near: Neighbourhood) -> tuple[Array, Array]:
    """The largest |z| in a group of focal points, as (k, draws), and each point's divisor."""
    problem, (weights,) = model.problem.subset(near.rows), near.weights()
    width, k = weights.shape[1], len(model.start)
    found = fit_windows(problem, weights, model.start)
    sound = found.status == Status.CONVERGED
    divisors, e = np.ones(len(weights)), errors[near.rows[:width]]
    if not sound.any():
        return np.zeros((k, _DRAWS)), divisors
    bread, pull = sandwich(problem, weights[sound], found.b[sound])
    c = bread @ problem.rows[:width].T * pull[:, None, :]  # (windows, k, width)
    c /= np.linalg.norm(c, axis=2, keepdims=True)
    if problem.shift is not None:
        divisors[sound] = np.sqrt(pull @ e[:, 0] ** 2 / pull.sum(axis=1)).clip(1)
        c /= divisors[sound, None, None]
    z = c.reshape(-1, width).astype(np.float32) @ e
    return np.abs(z).reshape(-1, k, _DRAWS).max(axis=0), divisors
