"""Residuals that are standard normal under the model, whatever the family."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from stvcm.errors import DataError
from stvcm.families import Family


def quantile_residuals(
    family: Family,
    y: np.ndarray,
    mean: np.ndarray,
    weights: np.ndarray,
    scale: float,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """The normal quantile of a draw between P(Y < y) and P(Y <= y) (Dunn and Smyth 1996).

    None if there is no such distribution, as with a fractional number of trials.
    """
    try:
        below, upto = family.cdf(y, mean, weights, scale)
    except DataError:
        return None
    return between(below, upto, rng)


def between(below: np.ndarray, upto: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    share = below + rng.uniform(size=len(below)) * (upto - below)
    return None if np.isnan(share).any() else ndtri(share.clip(1e-15, 1 - 1e-15))
