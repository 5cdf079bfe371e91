"""AR(1) errors along each unit's periods, for many responses at once.

Arrays of values are (rows, responses), with the rows sorted by unit and then by period.
"""

from __future__ import annotations

import numpy as np

_RHO_GRID = np.tanh(np.linspace(-2.65, 2.65, 81))  # from -0.99 to 0.99, finest near the ends
_MOST_CELLS = 500_000  # rows times values of rho in one pass, which bounds the memory


class Timeline:
    """Where each row stands in its unit's series.

    Parameters
    ----------
    unit, step
        Each row's unit (0, 1, ...) and its position on the regular grid of periods.
    """

    def __init__(self, unit: np.ndarray, step: np.ndarray) -> None:
        self.unit, self.step = unit, step
        first = np.r_[True, unit[1:] != unit[:-1]]
        self.gap = np.where(first, 0, np.r_[0, np.diff(step)])  # 0 marks a unit's first row
        self.adjacent = np.flatnonzero(self.gap == 1)  # rows that directly follow another
        self._gaps, self._gap_code = np.unique(self.gap, return_inverse=True)
        rank = np.arange(len(unit)) - np.flatnonzero(first)[unit]
        ends = np.cumsum(np.bincount(rank))[:-1]
        self._later_rows = np.split(np.argsort(rank, kind="stable"), ends)[1:]

    def links(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's correlation with the row before, and the SD of what that leaves over.

        A gap of g periods leaves a correlation of rho**g. The SD is in units of a one-period
        innovation's. Both have a column for each value of `rho`.
        """
        gaps = self._gaps[:, None]
        carried = np.where(gaps > 0, rho**gaps, 0.0)
        spread = np.sqrt((1 - carried**2) / (1 - rho**2))
        return carried[self._gap_code], spread[self._gap_code]

    def accumulate(self, shocks: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """Run the recursion e[t] = carried[t] * e[t - 1] + shocks[t] in every unit."""
        errors = shocks.copy()
        for rows in self._later_rows:
            errors[rows] += carried[rows] * errors[rows - 1]
        return errors


def whiten(values: np.ndarray, carried: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Turn AR(1) errors into their innovations, given `Timeline.links`."""
    white = np.broadcast_to(values, (len(values), max(values.shape[1], spread.shape[1]))).copy()
    white[1:] -= carried[1:] * values[:-1]
    white /= spread
    return white


class WithinCorrelation:
    """Estimates one AR(1) coefficient from residuals that are centred in each unit.

    Centring pulls the usual estimate down by about (1 + rho) / periods, however many units there
    are. So match the Durbin-Watson ratio to its expectation *after* centring.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._adjacent = (timeline.gap[1:] == 1).astype(float)
        size = np.bincount(timeline.unit)[timeline.unit]
        width, squares = max(_MOST_CELLS // len(size), 1), []
        for start in range(0, len(_RHO_GRID), width):
            carried, _ = timeline.links(_RHO_GRID[start : start + width])
            # Each row's summed correlations with itself and the unit's earlier rows.
            earlier = timeline.accumulate(np.ones_like(carried), carried)
            squares.append(len(size) - (1 / size) @ (2 * earlier - 1))
        self._expected = 2 * (1 - _RHO_GRID) * self._adjacent.sum() / np.concatenate(squares)

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        changes = self._adjacent @ np.diff(residuals, axis=0) ** 2
        ratio = changes / np.einsum("ij,ij->j", residuals, residuals)
        return np.interp(-ratio, np.maximum.accumulate(-self._expected), _RHO_GRID)
