"""Rank-normalized R-hat and effective sample sizes (Vehtari et al. 2021) of (chains, draws).

The tests hold them equal to ArviZ's. Every fit needs them, and importing ArviZ takes longer than
a small fit does.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri


def mixing(values: np.ndarray) -> tuple[float, float, float]:
    """R-hat, and the bulk and tail effective sample sizes. All are NaN for a constant."""
    if np.ptp(values) == 0:  # an effect that never entered the model
        return np.nan, np.nan, np.nan
    half = values.shape[1] // 2
    halves = np.vstack([values[:, :half], values[:, -half:]])  # a drifting chain then disagrees
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tails = [_effective_size(1.0 * (halves <= q)) for q in np.quantile(values, [0.05, 0.95])]
    return float(np.fmax(_rhat(bulk), _rhat(folded))), _effective_size(bulk), min(tails)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ranks = pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape)
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _variances(values: np.ndarray) -> tuple[float, float]:
    """Within chains, and in all."""
    between = values.mean(axis=1).var(ddof=1)
    return values.var(axis=1, ddof=1).mean(), values.var(axis=1).mean() + between


def _rhat(values: np.ndarray) -> float:
    within, total = _variances(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(total / within)


def _effective_size(values: np.ndarray) -> float:
    """The draws over their autocorrelation time, by Geyer's initial monotone sequence."""
    if np.ptp(values) == 0:
        return float(values.size)
    draws, (within, total) = values.shape[1], _variances(values)
    spectrum = np.abs(np.fft.rfft(values - values.mean(axis=1, keepdims=True), 2 * draws)) ** 2
    covariance = np.fft.irfft(spectrum)[:, :draws].mean(axis=0) / draws
    rho = np.append(1.0, 1 - (within - covariance[1:]) / total)
    pairs = rho[: (draws - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(rho[2 * last], 0)
    return values.size / max(time, 1 / np.log10(values.size))
