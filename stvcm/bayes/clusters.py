"""Which areas share a spatial value. Areas with the same atom have equal draws."""

from __future__ import annotations

import numpy as np

_MOST_DRAWS = 2000  # each costs areas squared


def _spaced(values: np.ndarray) -> np.ndarray:
    return values[:: -(-len(values) // _MOST_DRAWS)]


def share_together(values: np.ndarray) -> np.ndarray:
    """For each pair of areas, the share of draws (rows of `values`) in which they are equal."""
    values = _spaced(values)
    return np.asarray(sum(row[:, None] == row for row in values)) / len(values)


def typical_partition(values: np.ndarray) -> np.ndarray:
    """The drawn partition nearest to `share_together` (Dahl 2006), numbered from the lowest up."""
    together, values = share_together(values), _spaced(values)
    best = min(values, key=lambda row: np.square((row[:, None] == row) - together).sum())
    groups = np.unique(best, return_inverse=True)[1]
    height = np.bincount(groups, values.mean(axis=0)) / np.bincount(groups)
    return height.argsort().argsort()[groups]
