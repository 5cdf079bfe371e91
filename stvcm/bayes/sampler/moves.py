"""Small random steps that several updates share."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.sampler.compiler import kernel


@kernel
def accept(log_ratio: float, rng: Generator) -> bool:
    """The Metropolis-Hastings decision. A ratio of NaN is a rejection."""
    # Always a draw: were sure moves spared one, rounding in a ratio of 1 would shift the stream.
    return -rng.standard_exponential() < log_ratio


@kernel
def jitter(rng: Generator) -> float:
    """A symmetric step whose scale is itself random, from 0.05 to 1.5, so it needs no tuning."""
    return 1.5 * math.exp(-3.4 * rng.random()) * rng.standard_normal()


@kernel
def draw_gamma(shape: float, rate: float, rng: Generator) -> float:
    """One draw from a gamma distribution."""
    return rng.standard_gamma(shape) / rate


@kernel
def exponentiate(values: np.ndarray) -> None:
    """Overwrite values, clipped to -700 .. 700, by their exponentials, to 12 digits.

    This is a Taylor series of exp(x / 4096), squared 12 times. Unlike calls to the C library it
    compiles to vector instructions, and most of a sweep is exponentials.
    """
    for j in range(len(values)):
        x = values[j]
        x = -700.0 if x < -700.0 else x
        x = (700.0 if x > 700.0 else x) / 4096.0
        total = 1.0
        for term in range(10, 0, -1):
            total = 1.0 + total * (x * (1.0 / term))
        for _ in range(12):
            total *= total
        values[j] = total


@kernel
def draw_index(log_weights: np.ndarray, rng: Generator) -> tuple[int, float]:
    """An index drawn in proportion to exp(log_weights), and the log of their sum.

    The argument is overwritten.
    """
    top = -math.inf
    for j in range(len(log_weights)):
        top = max(top, log_weights[j])
    for j in range(len(log_weights)):
        log_weights[j] -= top
    exponentiate(log_weights)
    total = 0.0
    for j in range(len(log_weights)):
        total += log_weights[j]
    left, index = rng.random() * total, 0
    while index < len(log_weights) - 1 and left >= log_weights[index]:
        left -= log_weights[index]
        index += 1
    return index, top + math.log(total)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product; for short vectors a loop beats a call to BLAS."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def log_likelihood(y: np.ndarray, eta: np.ndarray) -> float:
    """Of Poisson counts with means exp(eta), up to a constant."""
    mean, total = eta.copy(), 0.0
    exponentiate(mean)
    for row in range(len(y)):
        total += y[row] * eta[row] - mean[row]
    return total


@kernel
def misfit(weight: float, gap: float, step: float) -> float:
    """What a step in eta adds to a count's log-likelihood, less what the guide says that it adds.

    `gap` is eta less the guide's centre. A move that is reversible under the guide's likelihood is
    made exact by accepting it with the sum of these as its log ratio.
    """
    return weight * (step * (1.0 + gap + 0.5 * step) - math.exp(gap + step) + math.exp(gap))
