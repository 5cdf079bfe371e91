"""The model g'd + d'Bd / 2 of a criterion, from which both searches take their steps d."""

from __future__ import annotations

from itertools import product

import numpy as np

_SPACING = 2e-3


def bounded_step(
    g: np.ndarray, B: np.ndarray, low: np.ndarray, high: np.ndarray | float, least: float = 1e-7
) -> tuple[np.ndarray, float]:
    """Its minimum within bounds on d, and the fall there. A step that reaches a bound equals it.

    B's eigenvalues are made positive, and at `least` so large, so that d always leads downhill.
    """
    values, vectors = np.linalg.eigh(B)
    values = np.maximum(np.abs(values), least)
    step = -vectors @ (vectors.T @ g / values)
    if not ((step >= low).all() and (step <= high).all()):
        from scipy.optimize import lsq_linear

        root = np.sqrt(values)[:, None] * vectors.T
        found = lsq_linear(root, root @ step, (low, high), method="bvls")
        step = np.select([found.active_mask < 0, found.active_mask > 0], [low, high], found.x)
    return step, -float(g @ step + values @ (vectors.T @ step) ** 2 / 2)


def small_grid(x: np.ndarray) -> np.ndarray:
    """The points around x whose values give g and B by differences: (3^len(x), len(x))."""
    return x + _SPACING * np.array(list(product((-1, 0, 1), repeat=len(x))))


def grid_derivatives(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g and B, from the values on a `small_grid`."""
    size, middle = round(np.log(len(values)) / np.log(3)), len(values) // 2

    def slopes(values: np.ndarray) -> np.ndarray:
        """Along each coordinate, at each point of the grid: (size, points)."""
        along = np.gradient(values.reshape((3,) * size), _SPACING, edge_order=2)
        return np.reshape(along, (size, -1))

    first = slopes(values)
    return first[:, middle], np.array([slopes(along)[:, middle] for along in first])
