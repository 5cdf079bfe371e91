"""Knot placement. Every rule takes sorted distinct points, so row order cannot matter."""

from __future__ import annotations

import numpy as np

RULES = ("spacefill", "kmeans")


def place_knots(points: np.ndarray, k: int, rule: str | None = None) -> np.ndarray:
    """Choose k knots for standardised distinct points: quantiles on a line, else by `rule`."""
    if k >= len(points):
        return points
    if points.shape[1] == 1 and rule is None:
        return np.quantile(points, np.linspace(0, 1, k), axis=0)
    knots = k_means(points, k) if rule == "kmeans" else space_filling(points, k)
    return knots[np.lexsort(knots.T[::-1])]


def space_filling(points: np.ndarray, k: int) -> np.ndarray:
    """Start at the centre and keep adding the point that is farthest from all knots so far."""
    axes = np.ascontiguousarray(points.T)

    def squared_distance(origin: np.ndarray) -> np.ndarray:
        # Rounding makes ties on a regular grid break the same way in any unit of length.
        return np.round(((axes - origin[:, None]) ** 2).sum(axis=0), 8)

    chosen = [int(squared_distance(points.mean(axis=0)).argmin())]
    gap = squared_distance(points[chosen[0]])
    while len(chosen) < k and gap.max() > 0:
        chosen.append(int(gap.argmax()))
        np.minimum(gap, squared_distance(points[chosen[-1]]), out=gap)
    return points[chosen]


def fair_sample(points: np.ndarray, k: int) -> np.ndarray:
    """Points that crowd where the data do: evenly spaced along the leaves of a k-d tree."""
    from scipy.spatial import KDTree

    order = KDTree(points, leafsize=1).indices
    return points[np.sort(order[((np.arange(k) + 0.5) * len(points) / k).astype(int)])]


def k_means(points: np.ndarray, k: int) -> np.ndarray:
    """Cluster centres, started from the space-filling knots: more knots where points crowd."""
    from scipy.cluster.vq import kmeans2

    points = np.round(points, 8)
    return kmeans2(points, space_filling(points, k), iter=20, minit="matrix")[0]
