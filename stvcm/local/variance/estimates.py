"""Report each focal point's peak on the paper's scale, with standard errors and a status."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.local.families import Array
from stvcm.local.regression import blocks
from stvcm.local.status import LEAST_INFORMATION, Status
from stvcm.local.variance.likelihood import BOUND, Distances, LocalLikelihood
from stvcm.local.variance.newton import Peaks

# A stricter test of separation at a bound, which alone has kept the information from draining.
_LEAST_AT_BOUND = 1e-2
_SINGULAR = 1e-12  # least ratio of eigenvalues at which an inverse still has a few good digits


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays with one row per focal point."""

    beta: Array
    covariance: Array  # of beta
    gamma: Array
    gamma_se: Array
    sigma: Array  # at the focal point
    loglik: Array
    status: np.ndarray


def information(
    problem: LocalLikelihood, distances: Distances, theta: Array
) -> tuple[Array, Array]:
    """The expected information on (b, g), the paper's R'H'HR, and the weighted Gram matrix."""
    count, size = theta.shape
    expected, gram = np.zeros((count, size, size)), np.empty((count, size - 1, size - 1))
    for at in blocks(count, len(problem.rows)):
        u = distances.scaled(at)
        t, weight = problem.margins(theta[at], u)
        squared = weight * weight
        gram[at] = problem.gram(squared)
        if problem.shift is None:
            each, ut = problem.family.information(t), u * t
            expected[at, :-1, :-1] = problem.gram(each * squared)
            each *= ut
            expected[at, :-1, -1] = expected[at, -1, :-1] = -(each * weight) @ problem.rows
            expected[at, -1, -1] = np.einsum("ij,ij->i", each, ut)
        else:  # mean and variance are orthogonal; divide by n - k, as least squares does
            variance = np.einsum("ij,ij->i", t, t) / (len(problem.rows) - size + 1)
            expected[at, :-1, :-1] = gram[at] / np.maximum(variance, 1e-200)[:, None, None]
            expected[at, -1, -1] = 2 * np.einsum("ij,ij->i", u, u)
    return expected, gram


def _eigen(matrices: Array) -> tuple[Array, Array, np.ndarray]:
    """Eigenvalues and vectors, and which matrices are singular: those get ones as eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    singular = values[:, 0] <= _SINGULAR * values[:, -1] + 1e-200
    values[singular] = 1
    return values, vectors, singular


def _inverse(matrices: Array) -> Array:
    """Inverses of information matrices, and NaN for those that are singular."""
    size = np.sqrt(np.einsum("ijj->ij", matrices).clip(1e-200))
    outer = size[:, :, None] * size[:, None, :]
    values, vectors, singular = _eigen(matrices / outer)
    values[singular] = np.nan
    return (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1) / outer


def describe(
    problem: LocalLikelihood, distances: Distances, peaks: Peaks, *, free: bool
) -> Estimates:
    """Turn the peaks that the search found into the paper's parameters and their errors."""
    (n, k), b, g = problem.rows.shape, peaks.theta[:, :-1], peaks.theta[:, -1]
    expected, gram = information(problem, distances, peaks.theta)
    size = k + 1 if free else k
    inverse = np.zeros_like(expected)
    inverse[:, :size, :size] = _inverse(expected[:, :size, :size])

    # At the focal point u = -lever, so the search's sigma there is exp(-g lever), not 1.
    lever = distances.centre / distances.span
    jacobian = np.zeros((len(g), k, k + 1))
    jacobian[:, :, :-1] = problem.rotation
    beta = problem.origin + b @ problem.rotation.T
    with np.errstate(all="ignore"):  # an extreme fixed gamma overflows, and is marked as failed
        factor = np.exp(g * lever)
        if problem.shift is None:
            sigma = np.ones_like(g)
            jacobian[:, :, -1] = beta * lever[:, None]
            jacobian *= factor[:, None, None]
            beta *= factor[:, None]
        else:
            sigma = problem.unit * np.sqrt(-2 * peaks.value / (n - k)) / factor
        covariance = jacobian @ inverse @ jacobian.transpose(0, 2, 1)
        loglik = local_loglik(problem, distances, peaks)

    values, vectors, singular = _eigen(gram)
    at_bound = free & (np.abs(g) > BOUND - 1e-9)
    separated = np.zeros_like(singular)
    if problem.shift is None:
        whiten = vectors / np.sqrt(values)[:, None, :]
        average = whiten.transpose(0, 2, 1) @ expected[:, :-1, :-1] @ whiten
        least = np.where(at_bound, _LEAST_AT_BOUND, LEAST_INFORMATION)
        separated = np.linalg.eigvalsh(average)[:, 0] < least
    variances = np.einsum("ijj->ij", covariance)
    sound = peaks.converged & (np.isfinite(variances) & (variances > 0)).all(axis=1)
    status = np.select(
        [singular | (factor == 0) | np.isinf(factor), separated, ~sound, at_bound],
        [Status.FAILED, Status.SEPARATED, Status.FAILED, Status.AT_BOUND],
    ).astype(np.int8)

    per_g = problem.power / distances.span
    gamma, gamma_se = g * per_g, np.sqrt(inverse[:, -1, -1]) * per_g
    covariance[~sound] = np.nan
    failed = status == Status.FAILED
    for field in (beta, covariance, sigma, loglik, *((gamma, gamma_se) if free else ())):
        field[failed] = np.nan
    return Estimates(beta, covariance, gamma, gamma_se, sigma, loglik, status)


def local_loglik(problem: LocalLikelihood, distances: Distances, peaks: Peaks) -> Array:
    """The log-likelihood at each peak. The linear model's density also pays log sigma per row."""
    if problem.shift is None:
        return peaks.value.copy()
    total_u = distances.loadings @ distances.features.sum(axis=1)
    return problem.loglik(peaks.value) - peaks.theta[:, -1] * total_u
