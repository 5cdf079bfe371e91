"""sd(s): how much larger or smaller than usual each place's shocks are.

A few places with large shocks would otherwise pass for an effect of any covariate that is unusual
there. Each place's series of residuals is taken as

    a level + AR(1) with variance m * usual + noise,

whose likelihood for a grid of multipliers m comes from a Kalman filter. The multipliers get a
scaled inverse chi-square prior, fitted to all places, and sd(s)^2 is the posterior mean.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from stvcm.correlation.covariance import Kernel

_MULTIPLIERS = 2 ** np.arange(-5, 6.1, 0.25)
_PRIOR_DOFS = (4, 8, 16, 32)  # the fewer, the more the places differ
_EVIDENT = 3.84  # a likelihood ratio, below which places are taken to be alike


def place_sds(
    kernel: Kernel, residuals: np.ndarray, if_evident: bool
) -> tuple[np.ndarray | None, float]:
    """sd(s), and the degrees of freedom that it uses.

    With `if_evident`, it is None if the places may differ only by chance.
    """
    loglik = _log_likelihoods(kernel, residuals)  # (places, multipliers)
    best, prior = loglik.sum(axis=0).max() + _EVIDENT / 2 if if_evident else -np.inf, None
    likelihood = np.exp(loglik - loglik.max(axis=1, keepdims=True))
    for dof in _PRIOR_DOFS:
        ratio = _MULTIPLIERS[:, None] / _MULTIPLIERS  # a row for each centre of the prior
        priors = dof / 2 * (np.log(ratio) - ratio)
        priors = np.exp(priors - logsumexp(priors, axis=1, keepdims=True))
        evidence = np.log(likelihood @ priors.T + 1e-300).sum(axis=0) + loglik.max(axis=1).sum()
        if evidence.max() > best:
            best, prior = evidence.max(), priors[evidence.argmax()]
    if prior is None:
        return None, 0.0
    posterior = likelihood * prior
    posterior /= posterior.sum(axis=1, keepdims=True)
    variances = posterior @ _MULTIPLIERS
    learned = np.clip(1 - _variance_of_log(posterior) / _variance_of_log(prior), 0, 1)
    return np.sqrt(variances / variances.mean()), float(learned.sum())


def _variance_of_log(weights: np.ndarray) -> np.ndarray:
    return weights @ np.log(_MULTIPLIERS) ** 2 - (weights @ np.log(_MULTIPLIERS)) ** 2


def _log_likelihoods(kernel: Kernel, residuals: np.ndarray) -> np.ndarray:
    """The filter runs over all series at once. Filtering a column of ones too removes the level."""
    sites, covariance, rho = kernel.sites, kernel.covariance, kernel.covariance.rho
    shocks = covariance.field_variance("passing") + covariance["passing_own"]
    stationary = _MULTIPLIERS * max(shocks / (1 - rho**2), 1e-3 * covariance.total)
    noise, moment = kernel.noise(slice(None)), sites.moments[1]
    weights = 1 / (noise + covariance.total)
    common = np.bincount(moment, weights * residuals) / np.bincount(moment, weights)
    residuals = residuals - np.where(np.bincount(moment) >= 10, common, 0)[moment]

    _, first, series = np.unique(sites.place * sites.groups + sites.group, True, True)
    order = np.lexsort((sites.time, series))
    position = np.arange(len(order)) - np.searchsorted(series[order], series[order])
    shape = (len(first), len(_MULTIPLIERS))
    state, variance, time = np.zeros((2, *shape)), np.zeros(shape), np.full(len(first), -1e9)
    logdet, rr, r1, ones = np.zeros((4, *shape))
    for rows in np.split(
        order[np.argsort(position, kind="stable")], np.bincount(position).cumsum()[:-1]
    ):
        own, lag = series[rows], sites.time[rows] - time[series[rows]]
        carried = (abs(rho) ** lag * (np.cos(np.pi * lag) if rho < 0 else 1))[:, None]
        ahead = carried**2 * variance[own] + (1 - carried**2) * stationary
        total = ahead + noise[rows, None]
        surprise = (
            np.array([residuals[rows], np.ones(len(rows))])[:, :, None] - carried * state[:, own]
        )
        state[:, own] = carried * state[:, own] + ahead / total * surprise
        variance[own], time[own] = ahead * noise[rows, None] / total, sites.time[rows]
        logdet[own] += np.log(total)
        for sums, i, j in ((rr, 0, 0), (r1, 0, 1), (ones, 1, 1)):
            sums[own] += surprise[i] * surprise[j] / total
    loglik = np.zeros((len(sites.points), len(_MULTIPLIERS)))
    np.add.at(loglik, sites.place[first], -(logdet + np.log(ones) + rr - r1**2 / ones) / 2)
    return loglik
