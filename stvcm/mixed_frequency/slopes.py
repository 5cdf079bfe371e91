"""A slope for each group, its pairs-bootstrap standard error, and how far the slopes disagree.

Every function takes one column per data set, so that all null replicates share a matrix product.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

_CACHED_CELLS = 32_768  # the resampled sums are made in pieces that stay in the processor's cache


class Groups:
    """Sums and centring within groups of rows, given each row's group (0, 1, ...)."""

    def __init__(self, code: np.ndarray) -> None:
        self.code = code
        self.size = np.bincount(code)
        self._members = sparse.csr_array((np.ones(len(code)), (code, np.arange(len(code)))))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Each group's column sums."""
        return self._members @ values

    def centre(self, values: np.ndarray) -> np.ndarray:
        """The values less their group's mean."""
        return values - (self.sum(values) / self.size[:, None])[self.code]

    def remove(self, level: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Each array less its regression on `level` in each group: centring after whitening."""
        squares = self.sum(level * level)
        return [a - level * (self.sum(level * a) / squares)[self.code] for a in arrays]


class PairsBootstrap:
    """Resamples each group's (x, y) pairs, and refits its slope through the origin.

    A resample is a count of how often each pair was drawn, so its slope is
    `counts @ (x * y) / counts @ (x * x)`. Groups of one size share their counts, and so do all
    data sets: given the counts, the statistic is one fixed function of the data.

    Parameters
    ----------
    members
        For each group, the rows that hold its pairs.
    n_boot
        The number of resamples.
    """

    def __init__(self, members: list[np.ndarray], n_boot: int, rng: np.random.Generator) -> None:
        self._count = len(members)
        sizes = np.array([len(rows) for rows in members])
        self._blocks = []
        for size in np.unique(sizes):
            groups = np.flatnonzero(sizes == size)
            rows = np.column_stack([members[g] for g in groups])
            drawn = rng.integers(size, size=(n_boot, size)) + size * np.arange(n_boot)[:, None]
            counts = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
            self._blocks.append((groups, rows, counts.astype(float)))

    def __call__(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and standard errors, each (groups, data sets). `x` may be one shared column."""
        x = np.broadcast_to(x, y.shape)
        slope, se = np.empty((2, self._count, y.shape[1]))
        for groups, rows, counts in self._blocks:
            flat = len(rows), -1
            found = _resample(x[rows].reshape(flat), y[rows].reshape(flat), counts)
            slope[groups], se[groups] = found.reshape(2, len(groups), -1)
        return slope, se


def _resample(x: np.ndarray, y: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The slope of each column of `y` on that of `x`, stacked on its bootstrap SD."""
    n_boot = len(counts)
    found = np.empty((2, x.shape[1]))
    width = max(_CACHED_CELLS // n_boot, 16)
    for start in range(0, x.shape[1], width):
        part = slice(start, start + width)
        xx, xy = x[:, part] ** 2, x[:, part] * y[:, part]
        total = np.maximum(xx.sum(axis=0), 1e-200)
        slope = xy.sum(axis=0) / total
        # Departures from the slope lose no digits when squared. The floor keeps a resample
        # whose x are all zero from dividing by zero: it then departs by nothing.
        departure = counts @ (xy - slope * xx)
        departure /= counts @ (xx + 1e-14 * total)
        squares = np.einsum("ij,ij->j", departure, departure)
        variance = (squares - (np.ones(n_boot) @ departure) ** 2 / n_boot) / (n_boot - 1)
        found[:, part] = slope, np.sqrt(np.maximum(variance, 1e-200))
    return found


def mean_gap(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The paper's D: the mean distance between two groups' intervals, zero where they overlap.

    A point lies in the gap of every pair with one interval wholly below it and one wholly above.
    Integrating that number of pairs along the line takes one sort, and no table of pairs.
    """
    count = len(lower)
    ends = np.concatenate([lower, upper])
    order = np.argsort(ends, axis=0)
    below = np.cumsum(order >= count, axis=0)[:-1]
    above = count - np.cumsum(order < count, axis=0)[:-1]
    lengths = np.diff(np.take_along_axis(ends, order, axis=0), axis=0)
    return (below * above * lengths).sum(axis=0) / (count * (count - 1) / 2)


def dispersion(slope: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Cochran's Q: squared distances from the precision-weighted mean, in standard errors."""
    mean = np.average(slope, axis=0, weights=se**-2.0)
    return (((slope - mean) / se) ** 2).sum(axis=0)


def distances(slope: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Standard errors from the median slope, which the groups that stand out cannot drag along."""
    return np.abs(slope - np.median(slope, axis=0)) / se
