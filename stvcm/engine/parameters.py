"""The parameters that the outer search moves: one vector, made of named blocks.

A block is a family's own parameters, or an error model's. Each is on a scale of its own choosing,
on which a step of 1 is long but sane. Variances are the exception: they stay as they are, so that
they can reach zero, and their steps are relative.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Parameters:
    names: tuple[str, ...]
    lowest: np.ndarray
    highest: np.ndarray
    is_variance: np.ndarray

    @classmethod
    def of(
        cls, bounds: dict[str, tuple[float, float]], variances: tuple[str, ...] = ()
    ) -> Parameters:
        lowest, highest = np.reshape(list(bounds.values()), (-1, 2)).T
        return cls(tuple(bounds), lowest, highest, np.array([n in variances for n in bounds], bool))

    def holding(self, zero: np.ndarray) -> Parameters:
        """With some variances kept at zero."""
        return replace(self, highest=np.where(zero, 0, self.highest))

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lowest, self.highest)

    def step_limits(
        self, x: np.ndarray, curvature: np.ndarray, region: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest steps from x, in a trust region whose full size is 1."""
        # A variance's reach is its own size and a little more, so it gets to zero only from nearby.
        # Where the data are nearly silent, that little is bounded by all the variances together.
        little = 0.3 / np.sqrt(np.maximum(np.diag(curvature), 1e-300))
        size = x + np.minimum(little, x[self.is_variance].sum() or np.inf)
        down, up = (region * np.where(self.is_variance, c * size, 1) for c in (0.8, 4))
        return np.maximum(self.lowest - x, -down), np.minimum(self.highest - x, up)
