"""Positions for areas that are known only by which touch.

An exponential in the number of steps between two areas need not be a valid covariance. So the
areas get coordinates whose distances are close to those numbers, by multidimensional scaling, and
are then treated as any other places.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

_DIMENSIONS = 6
_LANDMARKS = 400  # the areas from which steps are counted (de Silva and Tenenbaum 2004)


def positions(contacts: sparse.csr_array) -> np.ndarray:
    """A point for each area, (areas, 6). Neighbours lie 1 apart on average."""
    count, component = connected_components(contacts, directed=False)
    points = np.zeros((len(component), _DIMENSIONS))
    for members in (np.flatnonzero(component == c) for c in range(count)):
        if len(members) > 1:
            points[members] = _scaled(contacts[members][:, members])
    # Separate components go a map's width apart. The tiny shift parts areas with equal contacts.
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((count, _DIMENSIONS))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points += np.linalg.norm(np.ptp(points, axis=0)) * directions[component]
    return points + 1e-3 * rng.standard_normal(points.shape)


def _scaled(contacts: sparse.csr_array) -> np.ndarray:
    areas = contacts.shape[0]
    landmarks = np.unique(np.linspace(0, areas - 1, _LANDMARKS).round().astype(int))
    squares = shortest_path(contacts, unweighted=True, indices=landmarks) ** 2
    squares -= squares[:, landmarks].mean(axis=1, keepdims=True)
    products = (squares.mean(axis=0) - squares) / 2
    values, vectors = np.linalg.eigh(products[:, landmarks])
    kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1][:_DIMENSIONS]
    points = np.zeros((areas, _DIMENSIONS))
    points[:, : len(kept)] = products.T @ vectors[:, kept] / np.sqrt(values[kept])
    first, second = contacts.nonzero()
    return points / np.linalg.norm(points[first] - points[second], axis=1).mean()
