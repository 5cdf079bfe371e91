"""Correlation that is left in residuals: between neighbours, by distance, and over time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stvcm.correlation.cells import Cells

_NEIGHBOURS = 6
_MOST_PLACES = 1500  # from which a variogram's pairs are taken


class Moran(NamedTuple):
    correlation: float
    z: float


def _maps(cells: Cells, residuals: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The pooled residuals, and where there are any: each (places, occasions)."""
    where = (cells.place, cells.occasions[1])
    sums, present = (sparse.csr_array((v, where)) for v in (residuals, np.ones(len(residuals))))
    sums.data /= np.sqrt(present.data)
    present.data[:] = 1
    return sums, present


def neighbour_correlation(cells: Cells, residuals: np.ndarray) -> Moran:
    """Moran's I between each place and its nearest, at the same occasion.

    Pairs of places are the units of its z-score, so that neither unequal variances nor correlation
    over time can inflate it.
    """
    from scipy.spatial import KDTree

    count = len(cells.points)
    near = KDTree(cells.points).query(cells.points, k=min(_NEIGHBOURS + 1, count))[1][:, 1:]
    pairs = np.column_stack([np.repeat(np.arange(count), near.shape[1]), near.ravel()])
    first, second = np.unique(np.sort(pairs, axis=1), axis=0).T
    maps, present = _maps(cells, residuals)
    products = (maps[first] * maps[second]).sum(axis=1)
    if not products.any():
        return Moran(0.0, 0.0)
    shared = (present[first] * present[second]).sum()
    total = float(products.sum())
    return Moran(total / shared / np.mean(maps.data**2), total / float(np.linalg.norm(products)))


def variogram(cells: Cells, residuals: np.ndarray, bins: int = 12) -> np.ndarray:
    """Half the mean squared difference on one occasion, by distance: (3, bins).

    The rows are the distance, that semivariance over the residuals' variance, and its pairs.
    """
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    # Whole neighbourhoods of a large map, so that close pairs remain.
    kept = np.arange(len(cells.points))
    if len(kept) > _MOST_PLACES:
        centres = cells.points[:: len(kept) // 50]
        kept = np.unique(KDTree(cells.points).query(centres, k=_MOST_PLACES // 50)[1])
    maps, present = (matrix[kept] for matrix in _maps(cells, residuals))
    squares = ((maps * maps) @ present.T).toarray()
    halves = (squares + squares.T) / 2 - (maps @ maps.T).toarray()
    upper = np.triu_indices(len(kept), 1)
    distance = cdist(cells.points[kept], cells.points[kept])[upper]
    pairs = (present @ present.T).toarray()[upper]
    edges = np.geomspace(1.2, max(min(distance.max(), cells.extent) / 2, 2), bins)
    number = np.searchsorted(edges, distance)
    sums = np.array(
        [np.bincount(number, v, bins + 1)[:bins] for v in (distance * pairs, halves[upper], pairs)]
    )
    sums = sums[:, sums[2] >= 30]
    return np.array([sums[0] / sums[2], sums[1] / sums[2] / maps.data.var(), sums[2]])
