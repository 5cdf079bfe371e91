"""Positions for areas that are known only by which touch.

An exponential in the number of steps between two areas need not be a valid covariance. So the
areas get coordinates whose distances are close to those numbers, by multidimensional scaling, and
are then treated as any other places.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from stvcm.inputs.columns import distinct_rows

_DIMENSIONS = 6
_APART = 1e5  # between separate components, so that no field reaches from one to another
_LANDMARKS = 400  # the areas from which steps are counted (de Silva and Tenenbaum 2004)


def positions(contacts: sparse.csr_array, keys: Iterable[np.ndarray] = ()) -> np.ndarray:
    """A point for each area, (areas, 7). Neighbours lie 1 apart on average.

    The last coordinate parts the components. The areas' order does not matter: those that the map
    cannot tell apart are told apart by `keys`, each of which has a number for every area.
    """
    order = _canonical_order(contacts, keys)
    contacts = contacts[order][:, order].sorted_indices()
    count, component = connected_components(contacts, directed=False)
    # The tiny shift parts areas with equal contacts.
    points = 1e-3 * np.random.default_rng(0).standard_normal((len(order), _DIMENSIONS))
    for members in (np.flatnonzero(component == c) for c in range(count)):
        if len(members) > 1:
            points[members] += _scaled(contacts[members][:, members])
    return np.column_stack([points, _APART * component])[np.argsort(order)]


def scrambled(ranks: np.ndarray) -> np.ndarray:
    """A whole number for each rank, such that a sum, which is exact, tells which were added."""
    return np.random.default_rng(0).integers(2**32, size=ranks.max() + 1)[ranks]


def _canonical_order(contacts: sparse.csr_array, keys: Iterable[np.ndarray]) -> np.ndarray:
    """By colour refinement: areas share a colour only while their neighbours' colours agree."""
    degree = contacts.sum(axis=1)
    colour, keys, key = np.zeros(len(degree), dtype=np.intp), iter(keys), degree
    while True:
        count = -1
        while colour.max() > count:
            count = colour.max()
            colour = distinct_rows(np.column_stack([colour, key, contacts @ scrambled(colour)]))[1]
        tied = np.bincount(colour)[colour] > 1
        if tied.any() and (key := next(keys, None)) is not None:
            continue
        # Areas that are still alike mirror each other, so any one of them can go first.
        mirrored = np.flatnonzero(tied & (degree > 0))
        if not len(mirrored):
            return np.argsort(colour, kind="stable")
        key = np.arange(len(colour)) == mirrored[colour[mirrored].argmin()]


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
