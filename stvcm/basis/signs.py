"""One sign for each eigenvector, which a solver is free to flip."""

from __future__ import annotations

import numpy as np


def fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """The sign that makes each column lean towards (cos 0, cos 1, ...), which has no symmetry."""
    return np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
