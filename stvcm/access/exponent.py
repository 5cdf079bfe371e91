"""The distance exponent beta: its estimate, its uncertainty, and whether to use it.

The paper takes the slope of log W on -log C by robust regression. Nearby locations share their
sites and their kernels, and so do the years, which makes the regression's own standard error far
too small. The interval here comes from leaving out each quarter of the map; with smaller
blocks, it covers too rarely.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from stvcm.errors import DataError, warn

_MOST_STEPS = 200


class Slope(NamedTuple):
    """An estimate of beta, with its 95% interval."""

    value: float
    lower: float
    upper: float


def choose_exponent(
    cost: np.ndarray, weight: np.ndarray, locations: np.ndarray, beta: object
) -> tuple[float, bool, str]:
    """The exponent, whether it is the estimate, and a note for the summary.

    With beta="estimate" the estimate is used whatever its sign, as in the paper.
    """
    insist = beta == "estimate"
    try:
        slope = distance_exponent(cost, weight, locations)
    except DataError as error:
        if insist:
            raise DataError(f"{error} Give it, as in beta=1.") from None
        warn(note := f"{error} So beta=1 is used; give beta=1 to confirm it.")
        return 1.0, False, note
    note = (
        f"The estimate of beta is {slope.value:.3g} "
        f"(95% interval {slope.lower:.2f} to {slope.upper:.2f})."
    )
    if not insist and not slope.lower > 0:
        note += " It is not clearly positive, so beta=1 is used: twice as far is twice as bad."
        warn(f"{note} Give beta=1 to confirm it, or beta='estimate' to use the estimate.")
        return 1.0, False, note
    if slope.value <= 0:
        note += " With it, longer travel does not count as worse access."
        warn(f"{note} Give beta, as in beta=1.")
    return slope.value, True, note


def distance_exponent(cost: np.ndarray, weight: np.ndarray, locations: np.ndarray) -> Slope:
    """Huber's regression of log(weight) on -log(cost), both (locations, times)."""
    from statsmodels.robust.robust_linear_model import RLM

    usable = np.isfinite(cost) & np.isfinite(weight) & (cost > 0) & (weight > 0)
    x, y = -np.log(cost[usable]), np.log(weight[usable])
    if len(x) < 3 or np.ptp(x) < 1e-9:
        raise DataError(
            "beta cannot be estimated: that takes three or more locations with travel costs "
            "that are positive and not all equal."
        )
    design = np.column_stack([np.ones(len(x)), x - x.mean()])
    line = np.linalg.lstsq(design, y, rcond=None)[0]
    if np.median(np.abs(y - design @ line)) < 1e-12:  # a perfect fit leaves RLM no scale
        value = float(line[1]) if np.ptp(y) > 1e-12 else 0.0
        return Slope(value, value, value)
    fit = RLM(y, design).fit(conv="coefs", tol=1e-8, maxiter=_MOST_STEPS)
    if fit.fit_history["iteration"] >= _MOST_STEPS:
        warn("The robust regression for beta did not converge. Give it, as in beta=1.")
    block = map_quarters(locations)[np.nonzero(usable)[0]]
    value, margin = float(fit.params[1]), _jackknife_margin(design, fit.resid, fit.weights, block)
    return Slope(value, value - margin, value + margin)


def map_quarters(points: np.ndarray) -> np.ndarray:
    """Each point's quarter: the map is halved at the median of x, and each half at that of y."""
    east = points[:, 0] > np.quantile(points[:, 0], 0.5, method="lower")
    quarter = 2 * east
    for half in (east, ~east):
        if half.any():
            quarter[half] += points[half, 1] > np.quantile(points[half, 1], 0.5, method="lower")
    return quarter


def _jackknife_margin(
    design: np.ndarray, residuals: np.ndarray, weights: np.ndarray, block: np.ndarray
) -> float:
    """Half the width of the slope's 95% interval.

    Without block g, one Newton step on Huber's equations moves the coefficients by
    d_g = (X'DX)^-1 X'Wr, over the other blocks' rows. W holds Huber's weights, and D marks those
    that are 1. The variance is sum(d_g^2) (G - 1) / G, with G - 1 degrees of freedom.
    """
    steps = []
    for number in np.unique(block):
        kept = block != number
        central = design[kept & (weights == 1)]
        if len(central) < 2 or np.ptp(central[:, 1]) < 1e-9:  # the slope rests on this block alone
            return np.inf
        score = design[kept].T @ (weights * residuals)[kept]
        steps.append(np.linalg.solve(central.T @ central, score)[1])
    count = len(steps)
    return float(stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.mean(np.square(steps))))
