"""The restricted likelihood ratio test (RLRT) that variance components are zero.

The statistic is the rise in the REML criterion when the variance is held at zero. It is often
exactly zero, so it is no chi-square. For a term with eigenvalues m_1 ... m_k (see `spectrum`) and
d residual degrees of freedom, it is distributed under the null as

    max over v >= 0 of   -d log(1 - N(v) / T) - sum of log(1 + v m_j),

    N(v) = sum of  w_j^2 v m_j / (1 + v m_j),      T = w_1^2 + ... + w_d^2,

with independent standard normal w (Crainiceanu and Ruppert 2004). If the scale is known, the first
term is N(v). A draw therefore costs no fit. The bootstrap, which refits, serves other families.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from stvcm.engine.generalized.laplace import SeparationError
from stvcm.engine.problem import Problem
from stvcm.engine.solution import Solution
from stvcm.inference.spectrum import spectrum
from stvcm.linalg.columns import chunks
from stvcm.runtime import run_tasks, seeded_batches

_TOLERANCE = 1e-3  # of refits; the statistic is then good to half as much


def fit_null(problem: Problem, full: Solution, zero: np.ndarray) -> tuple[Solution, float]:
    """The model with the components in `zero` removed, and the test's statistic."""
    if not full.variances[zero].any():
        return full, 0.0
    null = problem.at(full).without(full, zero, _TOLERANCE)
    return null, max(null.criterion - full.criterion, 0.0)


def spectral_null(
    null: Solution, terms: Sequence[tuple[int, ...]], n_sim: int, rng: np.random.Generator
) -> np.ndarray:
    """Null statistics, with the other variances held at their estimates under the null.

    Exact for a model with one component. Several terms count as independent, which terms on
    different margins nearly are.
    """
    draws = [simulate(spectrum(null, term).values, null.dof, n_sim, rng) for term in terms]
    return np.sum(draws, axis=0) if draws else np.zeros(n_sim)


def beyond_reach(statistic: float, components: int, n_sim: int) -> bool:
    """Whether no simulated statistic could be as large, so that none need be drawn.

    At any one variance a likelihood ratio exceeds t with probability at most exp(-t / 2), and a
    simulation tries fewer than 300 variances.
    """
    return 300 * n_sim * components * np.exp(-statistic / components / 2) < 1e-6


def simulate(values: np.ndarray, dof: float, n_sim: int, rng: np.random.Generator) -> np.ndarray:
    """Null statistics from a term's eigenvalues (Crainiceanu and Ruppert 2004)."""
    values = np.sort(values[values > 0])[::-1][: int(min(dof - 1, len(values)))]
    statistics = np.zeros(n_sim)
    for part in chunks(n_sim if len(values) else 0, len(values)):
        count = part.stop - part.start
        rest = rng.chisquare(dof - len(values), count) if np.isfinite(dof) else None
        squares = rng.standard_normal((len(values), count)).T ** 2
        statistics[part] = largest_ratio(values, squares, rest, dof)
    return statistics


def largest_ratio(
    values: np.ndarray, squares: np.ndarray, rest: np.ndarray | None, dof: float
) -> np.ndarray:
    """The likelihood ratio at its best variance, for each row of squared standardised scores.

    `values` is m, (k,), and `squares` is w^2, (draws, k). `rest` is the remainder of T, (draws,),
    or None if the scale is known.
    """
    smallest = max(values.min(), 1e-9 * values.max())
    grid = np.exp(np.arange(np.log(0.01 / np.linalg.norm(values)), np.log(100 / smallest), 0.2))
    signal = np.outer(grid, values)  # v m, (variances, k)
    cost = np.log1p(signal).sum(axis=1)

    def gain(explained: np.ndarray) -> np.ndarray:
        return explained if rest is None else -dof * np.log1p(-np.minimum(explained, 1 - 1e-16))

    # Skip the variances at which no row can beat zero: first by a bound, then exactly.
    total = squares.sum(axis=1)
    unit = 1 if rest is None else rest + total
    count = np.searchsorted(cost, gain((total / unit).max()))
    explained = (signal / (1 + signal))[:count] @ squares.T  # N(v), (variances, draws)
    explained /= unit
    useful = np.flatnonzero(gain(explained.max(axis=1)) > cost[:count])
    return (gain(explained[useful]) - cost[useful, None]).max(axis=0, initial=0)


def bootstrap_null(
    problem: Problem,
    null: Solution,
    zero: np.ndarray,
    redrawn: np.ndarray,
    n_sim: int,
    seed: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> np.ndarray:
    """Null statistics from refits to data drawn from the null model; NaN where a refit failed.

    The columns marked in `redrawn` get new random effects each time; the rest keep their estimates.
    """
    batches = run_tasks(
        partial(_bootstrap_batch, problem, null, zero, redrawn),
        seeded_batches(n_sim, 5, seed),
        executor=executor,
        progress=progress,
        description="Bootstrap",
    )
    return np.concatenate(batches)


def _bootstrap_batch(
    problem: Problem,
    null: Solution,
    zero: np.ndarray,
    redrawn: np.ndarray,
    batch: tuple[int, np.random.SeedSequence],
) -> np.ndarray:
    rng, penalty = np.random.default_rng(batch[1]), null.penalty
    sd = np.sqrt(null.scale / null.factor.precision[redrawn])
    statistics = np.full(batch[0], np.nan)
    for b in range(batch[0]):
        coefficients = null.coefficients.copy()
        coefficients[redrawn] = sd * rng.standard_normal(len(sd))
        truth = replace(null, coefficients=coefficients)
        replica = problem.resampled(truth, rng)
        try:
            reduced = replica.solve(penalty, null, zero, _TOLERANCE)
            whole = replica.solve(penalty, reduced, None, _TOLERANCE)
            if replica.at(whole) is not replica:  # a working model: both fits must share it
                reduced = fit_null(replica, whole, zero)[0]
        except (SeparationError, np.linalg.LinAlgError):
            continue
        if reduced.converged and whole.converged:
            statistics[b] = max(reduced.criterion - whole.criterion, 0)
    return statistics
