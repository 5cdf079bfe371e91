"""Look for a better optimum than the one that Newton's method reached.

The criterion can have several minima in one variance, as when a skewed covariate has both a broad
trend and fine detail. Were a term's columns independent, multiplying its variance by c would give

    sum over its columns of  log(1 + c r) - c u / (1 + c r),

where r is a column's signal-to-noise ratio and u its squared score. Both follow from the fit, so
scanning c costs nothing. The scan only proposes; the real criterion decides.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_GRID = np.logspace(-2, 12, 57)  # variances, in units of the smallest that can be detected
_WORTHWHILE = 0.5  # a gain in deviance


def rival_variances(
    variances: np.ndarray,
    detectable: np.ndarray,
    shares: np.ndarray,
    edf: np.ndarray,
    roughness: np.ndarray,
) -> Iterator[tuple[int, float]]:
    """Components that seem to have a better minimum elsewhere, each with that variance.

    `edf` and `roughness` (precision times squared coefficient, over the scale) are by column.
    """
    for a, share in enumerate(shares):
        own = (share > 1 - 1e-12) & (edf > 0)
        if not own.any() or own.sum() < np.count_nonzero(share) / 2:  # te(): penalties overlap
            continue
        left = np.maximum(1 - edf[own], 1e-12)
        ratio, score = edf[own] / left, roughness[own] / left**2
        grid = np.sort(np.append(_GRID * detectable[a], variances[a]))
        c = grid[:, None] / variances[a]
        curve = (np.log1p(c * ratio) - c * score / (1 + c * ratio)).sum(axis=1)
        here, best = int(np.searchsorted(grid, variances[a])), int(curve.argmin())
        path = curve[here : best + 1] if here < best else curve[best : here + 1][::-1]
        ridge = (np.diff(path) > 1e-6).any()  # without one, the scan's error made the gain
        if ridge and curve[best] < curve[here] - _WORTHWHILE:
            yield a, float(grid[best])
