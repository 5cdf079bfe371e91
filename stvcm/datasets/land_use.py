"""Simulate land-use change on a grid of cells around a railway station."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd
from scipy.special import ndtr

_WIDTH_KM = 1.8
_CALMEST = (0.35, 0.05)  # km east and north of the station
_BETA = (-0.6, -2.0, 3.0)


def simulate_land_use(side: int = 18, *, gamma: float = 1.2, seed: int | None = 0) -> pd.DataFrame:
    """Simulated cells in a square of 1.8 km, laid out like the example of Páez (2006).

    A cell changes use with probability ``Phi((-0.6 - 2 distance + 3 vacant) / exp(gamma d^2))``,
    where d is its distance from the point (0.35, 0.05). These are not the paper's data.

    Parameters
    ----------
    side
        The number of cells along each side. With 18, a cell is one hectare.
    gamma
        How fast the noise grows with d, per square km; 0 gives an ordinary probit model.
    seed
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        `x` and `y`, in km from the station at the centre; `distance` to it; `vacant`, the share
        of the cell that is vacant; the outcome `changed`; and its `true_probability`.

    Examples
    --------
    >>> simulate_land_use().shape
    (324, 6)
    """
    if not isinstance(side, Integral) or side < 2:
        raise ValueError(f"side={side!r} must be a whole number, at least 2.")
    if not np.isfinite(gamma):
        raise ValueError(f"gamma={gamma!r} must be a finite number.")
    rng = np.random.default_rng(seed)
    centres = np.round((np.arange(side) + 0.5 - side / 2) * _WIDTH_KM / side, 10)
    x, y = (axis.ravel() for axis in np.meshgrid(centres, centres))
    distance, vacant = np.hypot(x, y), rng.beta(1.2, 2, side**2)
    sigma = np.exp(gamma * ((x - _CALMEST[0]) ** 2 + (y - _CALMEST[1]) ** 2))
    probability = ndtr((_BETA[0] + _BETA[1] * distance + _BETA[2] * vacant) / sigma)
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "distance": distance,
            "vacant": vacant,
            "changed": (rng.random(side**2) < probability).astype(int),
            "true_probability": probability,
        }
    )
