"""The model g'd + d'Bd / 2 of a criterion, from which each of the searches takes its steps d."""

from __future__ import annotations

import numpy as np


def bounded_step(
    g: np.ndarray, B: np.ndarray, low: np.ndarray, high: np.ndarray | float, least: float = 1e-7
) -> np.ndarray:
    """Its minimum within bounds on d. A step that reaches a bound equals it exactly.

    B's eigenvalues are made positive, and at `least` so large, so that d always leads downhill.
    """
    values, vectors = np.linalg.eigh(B)
    values = np.maximum(np.abs(values), least)
    step = -vectors @ (vectors.T @ g / values)
    if (step >= low).all() and (step <= high).all():
        return step
    from scipy.optimize import lsq_linear

    root = np.sqrt(values)[:, None] * vectors.T
    found = lsq_linear(root, root @ step, (low, high), method="bvls")
    return np.select([found.active_mask < 0, found.active_mask > 0], [low, high], found.x)


def bfgs_update(B: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """B, corrected so that this step gives this change in the gradient."""
    gained, lost = (np.outer(v, v) / (step @ v) for v in (change, B @ step))
    return B + gained - lost
