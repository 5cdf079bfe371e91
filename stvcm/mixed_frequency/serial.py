"""A quick estimate of rho for many responses at once, for the homogeneity test's replicates."""

from __future__ import annotations

import numpy as np

from stvcm.correlation.ar1 import AR1

_RHO_GRID = np.tanh(np.linspace(-2.65, 2.65, 81))  # from -0.99 to 0.99, finest near the ends
_MOST_CELLS = 500_000  # rows times values of rho in one pass, which bounds the memory


def adjacent(series: AR1) -> np.ndarray:
    """Which of the pairs are about one step apart."""
    return np.rint(series.gaps) == 1


class WithinCorrelation:
    """Estimates one AR(1) coefficient from residuals that are centred in each unit.

    Centring pulls the usual estimate down by about (1 + rho) / periods, however many units there
    are. So match the Durbin-Watson ratio to its expectation *after* centring.
    """

    def __init__(self, series: AR1, unit: np.ndarray) -> None:
        near = adjacent(series)
        self._earlier, self._later = series.earlier[near], series.later[near]
        self._grid = _RHO_GRID if series.signed else _RHO_GRID[len(_RHO_GRID) // 2 :]
        size = np.bincount(unit)[unit]
        width, expected = max(_MOST_CELLS // len(size), 1), []
        for start in range(0, len(self._grid), width):
            links = series.links(self._grid[start : start + width])
            # Each row's summed correlations with itself and the unit's earlier rows.
            earlier = links.accumulate(np.ones_like(links.carried))
            squares = len(size) - (1 / size) @ (2 * earlier - 1)
            expected.append(2 * (1 - links.carried[self._later]).sum(axis=0) / squares)
        self._expected = np.concatenate(expected)

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        changes = residuals[self._later] - residuals[self._earlier]
        ratio = np.einsum("ij,ij->j", changes, changes)
        ratio /= np.einsum("ij,ij->j", residuals, residuals)
        return np.interp(-ratio, np.maximum.accumulate(-self._expected), self._grid)
