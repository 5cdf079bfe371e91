"""Simulate a space-time panel whose coefficients are known."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

_COVARIATES = ("income", "black", "hispanic")
_COEFFICIENTS = ("Intercept", *_COVARIATES)
_WAVES = 60
_SIDE_KM = 400


@dataclass(frozen=True, eq=False)
class _Region:
    """Places in the unit square and times in the unit interval, and random functions of them.

    The order of the draws decides what a seed gives, so it must not change.
    """

    rng: np.random.Generator
    places: np.ndarray
    times: np.ndarray

    def surface(self, reach: float) -> np.ndarray:
        """A standardised column over the places: random plane waves, smooth within `reach`."""
        frequencies = self.rng.normal(size=(2, _WAVES)) / reach
        phases = self.rng.uniform(0, 2 * np.pi, _WAVES)
        height = np.cos(self.places @ frequencies + phases).sum(axis=1, keepdims=True)
        return (height - height.mean()) / height.std()

    def covariate(self) -> np.ndarray:
        """A level for each place, partly smooth, from which the place drifts at random."""
        shape = len(self.places), len(self.times)
        level = 0.6 * self.surface(0.15) + 0.7 * self.rng.normal(size=(shape[0], 1))
        return (level + 0.15 * self.rng.normal(size=shape).cumsum(axis=1)).ravel()

    def coefficient(self, interaction: float) -> np.ndarray:
        """A curve in time plus a surface, and a trend and a cycle that differ by place."""
        cycles, phase = self.rng.uniform(0.5, 1.0), self.rng.uniform(0, 2 * np.pi)
        curve = np.sin(2 * np.pi * cycles * self.times + phase)
        slope, amplitude, level = self.surface(0.3), self.surface(0.3), self.surface(0.25)
        local = slope * (2 * self.times - 1) + 0.5 * amplitude * np.cos(2 * np.pi * self.times)
        return (0.5 * (curve + level) + interaction * local).ravel()

    def coefficients(self, interaction: float) -> np.ndarray:
        """One column for the intercept and one for each covariate."""
        return np.column_stack([self.coefficient(interaction) for _ in _COEFFICIENTS])


def simulate_panel(
    places: int,
    times: int,
    providers: int = 1,
    *,
    interaction: float = 0.3,
    noise: float = 1.0,
    seed: int | None = 0,
) -> pd.DataFrame:
    """A balanced panel from a model whose coefficients vary smoothly over space and time.

    Parameters
    ----------
    places
        The number of tracts in a square of 400 km. About 40% of them crowd around one city.
    times
        The number of years, from 1996.
    providers
        The number of groups. They share the covariates, and their coefficients depart from
        the common ones by functions that sum to zero over the groups.
    interaction
        The size of each coefficient's space-time interaction; 0 makes them separable.
    noise
        The standard deviation of the independent Gaussian errors.
    seed
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        `tract`, `t`, `x`, `y`; the covariates `income`, `black` and `hispanic`; the response
        `access`; each row's coefficients, as `true_Intercept`, `true_income` and so on; and
        `provider` if there are several.

    Examples
    --------
    >>> data = simulate_panel(50, 10, providers=2)
    >>> len(data), data["provider"].unique().tolist()
    (1000, ['bank1', 'bank2'])
    """
    sizes = (("places", places, 2), ("times", times, 1), ("providers", providers, 1))
    for name, size, least in sizes:
        if not isinstance(size, Integral) or size < least:
            raise ValueError(f"{name}={size!r} must be a whole number, at least {least}.")
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise={noise!r} is a standard deviation: give a number, at least 0.")
    if not np.isfinite(interaction):
        raise ValueError(f"interaction={interaction!r} must be a finite number.")

    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(places, 2))
    urban = np.flatnonzero(rng.uniform(size=places) < 0.4)
    points[urban] = rng.normal((0.35, 0.7), 0.08, (len(urban), 2)).clip(0, 1)
    region = _Region(rng, points, np.linspace(0, 1, times))

    covariates = np.column_stack([region.covariate() for _ in _COVARIATES])
    truth = 1 + region.coefficients(interaction)[None]  # provider, row, coefficient
    if providers > 1:
        departures = 0.4 * np.stack([region.coefficients(interaction) for _ in range(providers)])
        truth = truth + (departures - departures.mean(axis=0))
    mean = truth[..., 0] + (truth[..., 1:] * covariates).sum(axis=2)

    provider, tract, year = np.indices((providers, places, times)).reshape(3, -1)
    table = pd.DataFrame({"tract": tract, "t": 1996 + year})
    table[["x", "y"]] = _SIDE_KM * points[tract]
    table[list(_COVARIATES)] = np.tile(covariates, (providers, 1))
    table["access"] = mean.ravel() + noise * rng.normal(size=len(table))
    table[[f"true_{name}" for name in _COEFFICIENTS]] = truth.reshape(len(table), -1)
    if providers > 1:
        table["provider"] = np.array([f"bank{p + 1}" for p in range(providers)])[provider]
    return table
