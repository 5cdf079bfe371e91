"""How correlation falls with distance in space, and with the lag in time.

A kernel in space is a function k(u) of the scaled distance u. A new one is a subclass of `Kernel`
with two methods. Each is stretched so that k is 1/e at one range, whatever its shape.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

KERNELS: dict[float, Kernel] = {}  # by Matérn's smoothness
_TILE = 100_000  # entries
_FAINTEST = 40.0  # minus the log of a correlation; smaller ones underflow, which is very slow


class Kernel(ABC):
    smoothness: ClassVar[float]

    def __init_subclass__(cls) -> None:
        KERNELS[cls.smoothness] = cls()

    @abstractmethod
    def value(self, u: np.ndarray) -> np.ndarray:
        """k(u)."""

    @abstractmethod
    def stretch(self, u: np.ndarray, value: np.ndarray) -> np.ndarray:
        """-u k'(u), the derivative in the log of the range. `value` is k(u)."""

    @cached_property
    def _at_range(self) -> float:
        from scipy.optimize import brentq

        return brentq(lambda u: self.value(np.array(u)) - np.exp(-1), 0.1, 10, xtol=1e-15)

    def scaled(self, distance: np.ndarray | float, range_: float) -> np.ndarray:
        """u."""
        return np.minimum(distance * (self._at_range / range_), _FAINTEST)

    def table(
        self, distance: np.ndarray, range_: float, factor: float, symmetric: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """k and, unless the `factor` is zero, that times the `stretch`.

        A few rows at a time stay in the cache, and a symmetric table needs only their left parts.
        """
        value, slope = np.empty(distance.shape), np.empty(distance.shape if factor else 0)
        step = _TILE // max(distance.shape[1], 1) + 1
        for start in range(0, len(distance), step):
            rows = slice(start, start + step)
            tile = rows, slice(rows.stop if symmetric else None)
            value[tile] = k = self.value(u := self.scaled(distance[tile], range_))
            if factor:
                slope[tile] = factor * self.stretch(u, k)
            for whole in (value, slope)[: (1 + bool(factor)) * symmetric]:
                whole[:start, rows] = whole[rows, :start].T
        return value, slope


class Exponential(Kernel):
    smoothness = 0.5
    _at_range = 1.0

    def value(self, u: np.ndarray) -> np.ndarray:
        return np.exp(-u)

    def stretch(self, u: np.ndarray, value: np.ndarray) -> np.ndarray:
        return u * value


class Whittle(Kernel):
    """The field of sdmTMB and INLA."""

    smoothness = 1.0

    def value(self, u: np.ndarray) -> np.ndarray:
        return (u + 1e-100) * special.k1(u + 1e-100)

    def stretch(self, u: np.ndarray, value: np.ndarray) -> np.ndarray:
        return u**2 * special.k0(u + 1e-100)


class OnceDifferentiable(Kernel):
    smoothness = 1.5

    def value(self, u: np.ndarray) -> np.ndarray:
        return (1 + u) * np.exp(-u)

    def stretch(self, u: np.ndarray, value: np.ndarray) -> np.ndarray:
        return value * u**2 / (1 + u)


class TwiceDifferentiable(Kernel):
    smoothness = 2.5

    def value(self, u: np.ndarray) -> np.ndarray:
        return (1 + u + u**2 / 3) * np.exp(-u)

    def stretch(self, u: np.ndarray, value: np.ndarray) -> np.ndarray:
        return value * u**2 * (1 + u) / (3 + 3 * u + u**2)


def persistence(
    rho: np.ndarray | float, one: np.ndarray, other: np.ndarray | float = 0.0
) -> np.ndarray:
    """AR(1): rho to the power of the steps between two times, or of a gap alone.

    Where that is not whole, this is the continuous-time process of nlme's corCAR1. A negative rho
    then takes its sign from the nearest whole steps.
    """
    value = np.exp(np.maximum(np.log(np.abs(rho) + 1e-300) * np.abs(one - other), -_FAINTEST))
    if np.any(rho < 0):
        value = np.where((rho < 0) & ((np.rint(one) - np.rint(other)) % 2 == 1), -value, value)
    return value


def persistence_slope(rho: float, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Its derivative in rho."""
    rho = rho or 1e-9
    return np.abs(one - other) * persistence(rho, one, other) / rho
