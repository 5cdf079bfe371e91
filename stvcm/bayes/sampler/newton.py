"""A Metropolis-Hastings move for a block of Poisson regression coefficients.

The proposal is the Gaussian that one weighted least squares step gives (Gamerman 1997). The
proposed block may have other columns than the current one, so the same move adds or removes an
effect, with values that already suit the data.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.moves import accept, dot, exponentiate


class Block(NamedTuple):
    """A design of p dense columns, then g factors that each pick one column for every row.

    The log prior is `constant - theta @ precision @ theta / 2`.
    """

    values: np.ndarray  # (p + g, N) the dense columns, then each factor's multiplier
    columns: np.ndarray  # (g, N) the column that each factor picks, ascending by factor
    precision: np.ndarray  # only the lower triangle is read
    constant: float


@kernel
def cholesky(matrix: np.ndarray) -> None:
    """Overwrite the lower triangle by its factor L; NaN if it is not positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = 0.0
            for k in range(j):
                total += matrix[i, k] * matrix[j, k]
            rest = matrix[i, j] - total
            matrix[i, j] = math.sqrt(rest) if i == j else rest / matrix[j, j]


@kernel
def solve_transposed(factor: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite `vector` by the solution of L' x = vector."""
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for j in range(i):
            vector[j] -= factor[i, j] * value


@kernel
def solve(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite `matrix` by its Cholesky factor, and `vector` by the solution of the system."""
    cholesky(matrix)
    for i in range(len(vector)):
        total = vector[i]
        for j in range(i):
            total -= matrix[i, j] * vector[j]
        vector[i] = total / matrix[i, i]
    solve_transposed(matrix, vector)


@kernel
def log_gaussian(
    factor: np.ndarray, mean: np.ndarray, theta: np.ndarray, start: np.ndarray, memory: float
) -> float:
    """The log density with which `draw_gaussian` goes from `start` to `theta`, less a constant."""
    whitened, total = np.zeros(len(theta)), 0.0
    for i in range(len(theta)):
        step = theta[i] - mean[i]
        if memory > 0.0:
            step -= memory * (start[i] - mean[i])
        for j in range(i + 1):
            whitened[j] += factor[i, j] * step
        total += math.log(factor[i, i])
    return total - 0.5 * dot(whitened, whitened) / (1.0 - memory * memory)


@kernel
def draw_gaussian(
    factor: np.ndarray, mean: np.ndarray, start: np.ndarray, memory: float, rng: Generator
) -> tuple[np.ndarray, float]:
    """An autoregressive step from `start` that keeps N(mean, (L L')^-1), and its log density."""
    theta = np.zeros(len(mean))
    for i in range(len(mean)):
        theta[i] = math.sqrt(1.0 - memory * memory) * rng.standard_normal()
    solve_transposed(factor, theta)
    for i in range(len(mean)):
        theta[i] += mean[i]
        if memory > 0.0:
            theta[i] += memory * (start[i] - mean[i])
    return theta, log_gaussian(factor, mean, theta, start, memory)


@kernel
def _predict(block: Block, theta: np.ndarray) -> np.ndarray:
    """The block's part of the linear predictor."""
    values, columns = block.values, block.columns
    dense, rows = len(values) - len(columns), values.shape[1]
    part = np.zeros(rows)
    for a in range(dense):
        for row in range(rows):
            part[row] += values[a, row] * theta[a]
    for g in range(len(columns)):
        for row in range(rows):
            part[row] += values[dense + g, row] * theta[columns[g, row]]
    return part


@kernel
def _log_prior(block: Block, theta: np.ndarray) -> float:
    total = block.constant
    for i in range(len(theta)):
        total -= 0.5 * block.precision[i, i] * theta[i] * theta[i]
        for j in range(i):
            total -= block.precision[i, j] * theta[i] * theta[j]
    return total


@kernel
def _approximate(
    block: Block, y: np.ndarray, eta: np.ndarray, part: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The Gaussian's precision factor and mean, and the log-likelihood, all at `eta`.

    `part` is the share of `eta` that the block is to replace.
    """
    values, columns = block.values, block.columns
    dense, rows, size = len(values) - len(columns), len(y), len(block.precision)
    weight, work, scaled = eta.copy(), np.zeros(rows), np.zeros(rows)
    exponentiate(weight)
    loglik = 0.0
    for row in range(rows):
        mu = weight[row]
        loglik += y[row] * eta[row] - mu
        # The curvature halfway to the data: unlike mu itself, it never gives a huge step.
        weight[row] = 0.5 * (mu + y[row])
        work[row] = weight[row] * part[row] + y[row] - mu

    gram, mean = block.precision.copy(), np.zeros(size)
    for a in range(dense):
        mean[a] = dot(values[a], work)
        for row in range(rows):
            scaled[row] = weight[row] * values[a, row]
        for b in range(a + 1):
            gram[a, b] += dot(scaled, values[b])
    for g in range(len(columns)):
        for row in range(rows):
            column, value = columns[g, row], values[dense + g, row]
            mean[column] += value * work[row]
            value *= weight[row]
            for b in range(dense):
                gram[column, b] += value * values[b, row]
            for h in range(g + 1):
                gram[column, columns[h, row]] += value * values[dense + h, row]

    solve(gram, mean)
    return gram, mean, loglik


@kernel
def draw_memory(rng: Generator) -> float:
    """How much of the current value a proposal keeps.

    Mostly none; but short steps still move where the Gaussian is a poor likeness.
    """
    return 0.0 if rng.random() < 0.7 else 1.0 - math.exp(-4.0 * rng.random())


@kernel
def move_block(
    y: np.ndarray,
    eta: np.ndarray,
    old: Block,
    theta: np.ndarray,
    new: Block,
    memory: float,
    log_odds: float,
    climb: bool,
    rng: Generator,
) -> tuple[bool, np.ndarray]:
    """Propose to replace `theta` in block `old` by values in block `new`; update `eta` if so.

    `memory` must be 0 unless the blocks are the same. `log_odds` is the log prior odds of the new
    block. With `climb`, for the start of tuning only, any large gain in likelihood is accepted:
    far from the mode, the exact rule rejects good proposals because the way back is improbable.
    """
    part = _predict(old, theta)
    factor, mean, loglik = _approximate(new, y, eta, part)
    proposal, forward = draw_gaussian(factor, mean, theta, memory, rng)
    log_ratio = log_odds - loglik - _log_prior(old, theta) - forward

    new_part, new_eta = _predict(new, proposal), np.zeros(len(eta))
    for row in range(len(eta)):
        new_eta[row] = eta[row] - part[row] + new_part[row]
    factor, mean, new_loglik = _approximate(old, y, new_eta, new_part)
    log_ratio += new_loglik + _log_prior(new, proposal)
    log_ratio += log_gaussian(factor, mean, theta, proposal, memory)

    gain = new_loglik - loglik + log_odds
    accepted = accept(log_ratio, rng) or (climb and gain > len(proposal) + 20.0)
    if accepted:
        for row in range(len(eta)):
            eta[row] = new_eta[row]
    return accepted, proposal
