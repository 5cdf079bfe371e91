"""Intervals for a new observation, whose linear predictor is uncertain."""

from __future__ import annotations

import numpy as np

from stvcm.families import Family
from stvcm.linalg.columns import chunks

_NODES = np.linspace(-4, 4, 81)[:, None]  # standard deviations of the linear predictor
_MASS = np.exp(-(_NODES[:, 0] ** 2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_HALVINGS = 30


def predictive_summary(
    family: Family, eta: np.ndarray, sd: np.ndarray, weights: np.ndarray, scale: float, level: float
) -> np.ndarray:
    """The SD and the two limits of the family's distribution, mixed over a normal eta: (3, n)."""
    result = np.empty((3, len(eta)))
    for rows in chunks(len(eta), 4 * len(_NODES)):
        low, high = family.mean_range
        means = np.clip(family.mean(eta[rows] + sd[rows] * _NODES), low + 1e-12, high - 1e-12)
        w = weights[rows]
        variances = scale / family.row_precision(means, w) + (means - _MASS @ means) ** 2
        result[0, rows] = np.sqrt(_MASS @ variances)
        for side, share in enumerate([(1 - level) / 2, (1 + level) / 2], 1):
            result[side, rows] = _quantile(family, means, w, scale, share, result[0, rows])
    return result


def _quantile(
    family: Family, means: np.ndarray, w: np.ndarray, scale: float, share: float, sd: np.ndarray
) -> np.ndarray:
    """By bisection, from the limits that Cantelli's inequality guarantees."""
    unit = w if family.discrete else 1.0  # counts are of the response times its weight
    centre = _MASS @ means
    low = unit * (centre - sd * np.sqrt((1 - share) / share)) - family.discrete
    high = unit * (centre + sd * np.sqrt(share / (1 - share)))
    law = family.distribution(means, w, scale)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = _MASS @ law.cdf(middle) >= share
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        if family.discrete and (high - low < 1).all():
            break
    if family.discrete:
        return np.floor(high) / unit
    lowest, highest = family.mean_range  # a limit at the edge includes it, as for Tweedie's zeros
    return np.where(low < lowest, lowest, np.minimum(high, highest))
