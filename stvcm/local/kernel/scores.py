"""How well a bandwidth fits: each row is judged by the window at its own place.

There the row has weight 1. With q = x' H^-1 x, its leverage is h = -l'' q, and the leverages add
up to the effective number of parameters, edf. Leaving the row out moves its margin from t to

    t - q l' / (1 - h),

exactly in the linear model, and to one Newton step otherwise. Cross-validation is the mean
deviance at those margins. With p = edf, or edf + 1 to count the linear model's variance,

    AICc = -2 log likelihood + 2 p n / (n - p - 1).
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from stvcm.local.families import Array
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.weights import Neighbourhood
from stvcm.local.kernel.windows import fit_windows
from stvcm.local.regression import Standardised
from stvcm.local.status import Status

_MOST_LEVERAGE = 1 - 1e-5  # above it, a row's fitted value rests on that row alone


@dataclass(frozen=True)
class BandwidthScore:
    """The fit at one bandwidth."""

    bandwidth: float
    edf: float
    aicc: float  # infinite where the parameters use up the rows
    cv: float  # infinite where some row cannot be predicted from the others
    variance: float  # of the errors on the standardised scale; 1 for a binary outcome
    shares: tuple[float, ...]  # of the rows whose windows have each `Status`


def score(
    model: KernelModel,
    bandwidths: Sequence[float],
    executor: Executor | None = None,
    progress: bool | None = False,
) -> list[BandwidthScore]:
    """Score several bandwidths, given widest first, in one pass over the distances."""
    sums = np.sum(model.visit(_sums, model.points, bandwidths, executor, progress)[0], axis=0)
    return [_combine(model, b, *row) for b, row in zip(bandwidths, sums.tolist(), strict=True)]


def global_aicc(model: KernelModel) -> float:
    """The AICc of the model that weights all rows alike."""
    problem = model.problem
    t = problem.rows @ model.start + (0 if problem.shift is None else problem.shift)
    return _aicc(problem, problem.family.terms(t)[0].sum(), len(model.start))


def _aicc(problem: Standardised, value: float, edf: float) -> float:
    """From the sum of the rows' terms."""
    n, p = len(problem.rows), edf + (problem.shift is not None)
    if n - p <= 1 or value == 0:
        return np.inf
    return float(-2 * problem.loglik(np.array(value)) + 2 * p * n / (n - p - 1))


def _sums(model: KernelModel, near: Neighbourhood) -> Array:
    """For each bandwidth, sums over the rows at these focal points, in the order of `_combine`."""
    problem, start, sums = model.problem.subset(near.rows), model.start, []
    for weights in near.weights():
        found = fit_windows(problem, weights, start)
        start = np.where((found.status == Status.CONVERGED)[:, None], found.b, model.start)

        t, q = found.margins(problem, *near.own)
        terms, slope, curvature = problem.family.terms(t)
        leverage, left_out = (q * curvature).clip(0, 1), -np.inf
        if leverage.max() < _MOST_LEVERAGE:
            left_out = problem.family.terms(t - q * slope / (1 - leverage))[0].sum()
        counts = np.bincount(found.status[near.own[0]], minlength=len(Status))
        sums.append([leverage.sum(), terms.sum(), left_out, *counts])
    return np.array(sums)


def _combine(
    model: KernelModel, bandwidth: float, edf: float, value: float, left_out: float, *counts: float
) -> BandwidthScore:
    problem, n, variance = model.problem, len(model.points), 1.0
    if problem.shift is not None:
        variance = -2 * value / (n - edf) if n - edf >= 1 else np.nan
    cv, shares = -2 * left_out / n * problem.unit**2, tuple(count / n for count in counts)
    return BandwidthScore(bandwidth, edf, _aicc(problem, value, edf), cv, variance, shares)
