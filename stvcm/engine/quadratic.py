"""The model g'd + d'Bd / 2 of a criterion, from which both searches take their steps d."""

from __future__ import annotations

import numpy as np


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
