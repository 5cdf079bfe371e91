"""Which parts of the error model the data can show, where their search starts, and its bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stvcm.correlation.covariance import PARTS, VARIANCES, Covariance
from stvcm.correlation.sites import Sites

_SHORTEST_RANGE = 0.5  # a shorter field is an independent part by another name
_LARGEST_RHO = 0.995
_FEWEST_REPEATS = 10


@dataclass(frozen=True, eq=False)
class FittedErrors:
    """The estimated error model. Its variances are relative to the fit's scale."""

    covariance: Covariance
    sd_dof: float = 0.0  # the degrees of freedom spent on sd(s)
    latent: np.ndarray | None = None  # by row, on the link scale; None for a Gaussian response
    left: float = 0.0  # what a costly search, which ends early, expected one more step to gain


def parameter_names(sites: Sites, noisy: bool) -> list[str]:
    """`noisy` says whether a row's own error can be told from the family's variance."""
    places, spatial, timed = len(sites.points), len(sites.points) > 1, len(sites.times) > 1
    series = len(np.unique(sites.place * sites.groups + sites.group))
    followed = timed and sites.cells >= 2 * series  # as in a panel
    lasting_own = spatial and len(sites) - places >= _FEWEST_REPEATS
    one_row_each = len(sites) == sites.cells and (
        followed or (len(sites) == series and lasting_own)
    )
    present = {
        "lasting_field": spatial,
        "lasting_range": spatial,
        "lasting_own": lasting_own,
        "lasting_shared": spatial and sites.groups > 1,
        "passing_field": spatial and timed,
        "passing_range": spatial and timed,
        "passing_own": spatial and followed,
        "passing_shared": timed and sites.groups > 1,
        "common": timed,
        "angle": timed,
        "noise": noisy and not one_row_each,
    }
    return [name for name, there in present.items() if there]


def bounds(names: list[str], sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    # Where times are closer than a step, a correlation near or below zero has no smooth meaning.
    regular = np.diff(sites.times).min(initial=1) > 0.8
    limits = {
        "range": np.log([_SHORTEST_RANGE, max(sites.extent, 2)]),
        "angle": np.arctanh([-0.9 if regular else 0.01, _LARGEST_RHO]),
        "shared": (-0.9 / max(sites.groups - 1, 1), 0.99),
    }
    low, high = np.array([limits.get(name.split("_")[-1], (0, np.inf)) for name in names]).T
    return low, high


def trial_ranges(sites: Sites) -> np.ndarray:
    """Log ranges from a few neighbours to much of the map."""
    return np.linspace(np.log(1.5), np.log(max(sites.extent / 3, 1.5)), 3)


def starting_points(
    names: list[str], sites: Sites, residuals: np.ndarray, variance: float, noisy: bool
) -> Iterator[Covariance]:
    """Share `variance` among the parts as the residuals' moments suggest, at several ranges."""
    series = np.unique(sites.place * sites.groups + sites.group, return_inverse=True)[1]
    within = residuals - (np.bincount(series, residuals) / np.bincount(series))[series]
    order = np.lexsort((sites.time, series))
    linked = np.diff(series[order]) == 0
    rho, passing = 0.5, 0.5
    if "passing_own" in names or "lasting_field" not in names:
        squares = max(within @ within, 1e-300)
        rho = np.clip(within[order][1:][linked] @ within[order][:-1][linked] / squares, 0.1, 0.9)
        passing = np.clip(squares / max(residuals @ residuals, 1e-300), 0.05, 0.9)
    if noisy:  # which hides the persistence from these moments
        rho, passing = 0.8, 0.3
    shocks = passing * (1 - rho**2)
    shares = {
        "lasting_field": (1 - passing) / 4,
        "lasting_own": (1 - passing) / 2,
        "passing_field": shocks / 4,
        "passing_own": shocks / 2,
        "common": shocks / 20,
        "noise": 0.1 if noisy else 0.3,
    }
    for log_range in np.unique(trial_ranges(sites)):
        values = {"angle": np.arctanh(rho)} | {name: variance * shares[name] for name in VARIANCES}
        for part in PARTS:
            values |= {f"{part}_range": log_range, f"{part}_shared": 0.2}
            values[f"{part}_field"] *= np.exp(-log_range / 2)
        yield Covariance({name: float(values[name]) for name in names})
