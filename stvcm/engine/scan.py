"""A cheap picture of the criterion along each variance, far beyond the reach of a Newton step.

Were a term's columns independent, multiplying its variance by c would change the criterion like

    sum over its columns of  log(1 + c r) - c u / (1 + c r),

where r is a column's signal-to-noise ratio and u its squared score. Both follow from one fit. The
picture gives good starting values. It also reveals a second minimum, as when a skewed covariate
has both a broad trend and fine detail. It only proposes: the real criterion decides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_GRID = np.logspace(-2, 40, 631)  # variances, in units of the smallest that can be detected
_WORTHWHILE = 0.5  # a gain in deviance


@dataclass(frozen=True)
class Scan:
    best: float  # the variance at the lowest point
    rival: bool  # whether that is a separate minimum, and clearly lower


def scan_variance(
    variance: float, detectable: float, ceiling: float, edf: np.ndarray, roughness: np.ndarray
) -> Scan:
    """`edf` and `roughness` (precision times squared coefficient, over the scale) are by column."""
    left = np.maximum(1 - edf, 1e-12)
    ratio, score = np.maximum(edf, 0) / left, roughness / left**2
    grid = np.sort(np.append(_GRID[_GRID * detectable < ceiling / 99] * detectable, variance))
    c = grid[:, None] / variance
    spread = 1 + c * ratio
    curve = (np.log(spread) - c * score / spread).sum(axis=1)
    here, best = int(np.searchsorted(grid, variance)), int(curve.argmin())
    path = curve[here : best + 1] if here < best else curve[best : here + 1][::-1]
    ridge = (np.diff(path) > 1e-6).any()
    return Scan(float(grid[best]), bool(ridge and curve[best] < curve[here] - _WORTHWHILE))
