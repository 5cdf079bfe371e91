"""Families whose own parameters are estimated with the variances (Wood, Pya and Säfken 2016)."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from stvcm.families.family import Family


class ExtendedFamily(Family):
    """The search sees the parameters as `coordinates`, in which a step of 1 is long but sane."""

    @property
    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """One for each parameter."""

    @abstractmethod
    def at(self, coordinates: np.ndarray) -> ExtendedFamily:
        """The family there. It must exist a little beyond the `bounds` too."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The lowest coordinates and the highest, (2, parameters)."""

    @abstractmethod
    def started(self, variance: float) -> ExtendedFamily:
        """A first guess, from the residual variance of a working model without the parameters."""

    def precision(self, weights: np.ndarray) -> np.ndarray:
        return np.ones_like(weights) if self.repeats else weights
