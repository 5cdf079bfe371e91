"""The multipliers m(s): how much larger or smaller than usual each place's shocks are.

A few places with large shocks would otherwise pass for an effect of any covariate that is unusual
there. Each place's series of residuals is taken as

    a level + AR(1) with variance m^2 * usual + noise,

whose likelihood for a grid of m comes from a Kalman filter. The m^2 get a scaled inverse chi-square
prior, fitted to all places, and each is estimated by its posterior mean.

Unless the prior's evidence against equal places is clear, the estimates are drawn toward 1, and
reach it as that evidence fades. So nothing jumps. They are then held, as if known, which flatters
the likelihood. It is charged for that, down to what the evidence supports.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.kernels import persistence

_MULTIPLIERS = 2 ** np.arange(-5, 6.1, 0.25)  # m^2
_PRIOR_DOFS = (4, 8, 16, 32)  # the fewer, the more the places differ
_EVIDENT = 3.84  # a likelihood ratio, below which places are taken to be alike


class Multipliers(NamedTuple):
    sd: np.ndarray | None = None
    dof: float = 0.0  # the degrees of freedom that they use
    charge: float = 0.0  # to the criterion


def place_multipliers(
    cells: Cells,
    covariance: Covariance,
    residuals: np.ndarray,
    noise: np.ndarray,
    if_evident: bool,
    spread: float | None,
) -> Multipliers:
    """From the cells' residuals and noise. `spread` is the SD of log m, if the user gave it."""
    loglik = _log_likelihoods(cells, covariance, residuals, noise)  # (places, multipliers)
    best, equal, prior = -np.inf, loglik.sum(axis=0).max(), np.zeros(0)
    likelihood = np.exp(loglik - loglik.max(axis=1, keepdims=True))
    for dof in _PRIOR_DOFS:
        ratio = _MULTIPLIERS[:, None] / _MULTIPLIERS  # a row for each centre of the prior
        priors = dof / 2 * (np.log(ratio) - ratio)
        priors = np.exp(priors - logsumexp(priors, axis=1, keepdims=True))
        evidence = np.log(likelihood @ priors.T + 1e-300).sum(axis=0) + loglik.max(axis=1).sum()
        if evidence.max() > best:
            best, prior = evidence.max(), priors[evidence.argmax()]
    posterior = likelihood * prior
    posterior /= posterior.sum(axis=1, keepdims=True)
    logs, supported = np.log(posterior @ _MULTIPLIERS), 2 * (best - equal) - _EVIDENT * if_evident
    share = max(supported, 0) / (max(supported, 0) + _EVIDENT) if if_evident else 1.0
    if spread is not None:
        share = 2 * spread / max(logs.std(), 1e-9)
    if share * logs.std() < 1e-3:
        return Multipliers()
    logs = logs.mean() + share * (logs - logs.mean())
    gain = 2 * (sum(map(np.interp, logs, [np.log(_MULTIPLIERS)] * len(logs), loglik)) - equal)
    learned = np.clip(1 - _variance_of_log(posterior) / _variance_of_log(prior), 0, 1)
    sd = np.sqrt(np.exp(logs) / np.exp(logs).mean())
    return Multipliers(sd, float(min(share, 1) * learned.sum()), float(max(gain - supported, 0)))


def _variance_of_log(weights: np.ndarray) -> np.ndarray:
    return weights @ np.log(_MULTIPLIERS) ** 2 - (weights @ np.log(_MULTIPLIERS)) ** 2


def _without_common(
    cells: Cells, covariance: Covariance, residuals: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Less each occasion's mean. That takes more of a field in the middle of the map than at its
    edges, so the places are then scaled back to one variance."""
    occasion, weights = cells.occasions[1], 1 / (noise + covariance.total)
    common = np.bincount(occasion, weights * residuals) / np.bincount(occasion, weights)
    places = np.arange(len(cells.points))
    some = places[:: len(places) // 100 + 1]
    field = covariance.only(["passing_field"]).in_space(cells.points, places, some, False)
    shared = (
        np.broadcast_to(field["passing"].value.mean(axis=1), len(places)) if field else 0 * places
    )
    whole = covariance["passing_field"] + covariance["passing_own"] + np.median(noise) + 1e-300
    kept = (whole - 2 * shared + shared.mean()) / max(whole - shared.mean(), 1e-3 * whole)
    rest = (residuals - common[occasion]) / np.sqrt(np.clip(kept, 0.25, 4))[cells.place]
    return np.where(np.bincount(occasion)[occasion] >= 10, rest, residuals)


def _log_likelihoods(
    cells: Cells, covariance: Covariance, residuals: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The filter runs over all series at once. Filtering a column of ones too removes the level."""
    scaled = covariance["passing_field"] + covariance["passing_own"]
    stationary = _MULTIPLIERS * max(scaled, 1e-3 * covariance.total)
    residuals = _without_common(cells, covariance, residuals, noise)

    first, series = cells.series
    position = np.arange(len(series)) - np.searchsorted(series, series)
    shape = (len(first), len(_MULTIPLIERS))
    state, variance, time = np.zeros((2, *shape)), np.zeros(shape), np.full(len(first), -1e9)
    logdet, rr, r1, ones = np.zeros((4, *shape))
    for rows in np.split(np.argsort(position, kind="stable"), np.bincount(position).cumsum()[:-1]):
        own = series[rows]
        carried = persistence(covariance["rho"], cells.time[rows], time[own])[:, None]
        ahead = carried**2 * variance[own] + (1 - carried**2) * stationary
        total = ahead + noise[rows, None]
        surprise = (
            np.array([residuals[rows], np.ones(len(rows))])[:, :, None] - carried * state[:, own]
        )
        state[:, own] = carried * state[:, own] + ahead / total * surprise
        variance[own], time[own] = ahead * noise[rows, None] / total, cells.time[rows]
        logdet[own] += np.log(total)
        for sums, i, j in ((rr, 0, 0), (r1, 0, 1), (ones, 1, 1)):
            sums[own] += surprise[i] * surprise[j] / total
    loglik = np.zeros((len(cells.points), len(_MULTIPLIERS)))
    np.add.at(loglik, first.place, -(logdet + np.log(ones) + rr - r1**2 / ones) / 2)
    return loglik
