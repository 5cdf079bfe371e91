"""Correlation that is left in residuals: between neighbours, by distance, and over time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stvcm.correlation.sites import Sites

_NEIGHBOURS = 6
_MOST_PLACES = 1500  # from which a variogram's pairs are taken


class Moran(NamedTuple):
    correlation: float
    z: float


def _maps(sites: Sites, residuals: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The pooled residuals, and where there are any: each (places, moments)."""
    cells = (sites.place, sites.moments[1])
    sums, present = (sparse.csr_array((v, cells)) for v in (residuals, np.ones(len(residuals))))
    sums.data /= np.sqrt(present.data)
    present.data[:] = 1
    return sums, present


def neighbour_correlation(sites: Sites, residuals: np.ndarray) -> Moran:
    """Moran's I between each place and its nearest, at the same moment.

    Pairs of places are the units of its z-score, so that neither unequal variances nor correlation
    over time can inflate it.
    """
    from scipy.spatial import KDTree

    count = len(sites.points)
    near = KDTree(sites.points).query(sites.points, k=min(_NEIGHBOURS + 1, count))[1][:, 1:]
    pairs = np.column_stack([np.repeat(np.arange(count), near.shape[1]), near.ravel()])
    first, second = np.unique(np.sort(pairs, axis=1), axis=0).T
    maps, present = _maps(sites, residuals)
    products = (maps[first] * maps[second]).sum(axis=1)
    if not products.any():
        return Moran(0.0, 0.0)
    shared = (present[first] * present[second]).sum()
    total = float(products.sum())
    return Moran(total / shared / np.mean(maps.data**2), total / float(np.linalg.norm(products)))


def variogram(sites: Sites, residuals: np.ndarray, bins: int = 12) -> np.ndarray:
    """Half the mean squared difference at one moment, by distance: (3, bins).

    The rows are the distance, that semivariance over the residuals' variance, and its pairs.
    """
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    # Whole neighbourhoods of a large map, so that close pairs remain.
    kept = np.arange(len(sites.points))
    if len(kept) > _MOST_PLACES:
        centres = sites.points[:: len(kept) // 50]
        kept = np.unique(KDTree(sites.points).query(centres, k=_MOST_PLACES // 50)[1])
    maps, present = (matrix[kept] for matrix in _maps(sites, residuals))
    squares = ((maps * maps) @ present.T).toarray()
    halves = (squares + squares.T) / 2 - (maps @ maps.T).toarray()
    upper = np.triu_indices(len(kept), 1)
    distance = cdist(sites.points[kept], sites.points[kept])[upper]
    pairs = (present @ present.T).toarray()[upper]
    edges = np.geomspace(1.2, max(distance.max() / 2, 2), bins)
    number = np.searchsorted(edges, distance)
    sums = np.array(
        [np.bincount(number, v, bins + 1)[:bins] for v in (distance * pairs, halves[upper], pairs)]
    )
    sums = sums[:, sums[2] >= 30]
    return np.array([sums[0] / sums[2], sums[1] / sums[2] / maps.data.var(), sums[2]])
