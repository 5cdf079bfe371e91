"""Cubic splines in one variable: natural, cyclic and P-splines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


def _continued_linearly(spline: Any, x: np.ndarray, low: float, high: float) -> np.ndarray:
    """A spline inside [low, high], and its tangent outside, where a cubic would run away."""
    inside = np.clip(x, low, high)
    values = spline(inside)
    beyond = x != inside
    values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
    return values


@dataclass(frozen=True, eq=False)
class CubicSplines:
    """Splines whose coefficients are their values at the knots; roughness is the integral of f''^2.

    The natural form spans the same functions as the radial basis |t - knot|^3 with its side
    condition, and stays well conditioned when the knots are uneven.
    """

    knots: np.ndarray
    cyclic: bool

    @property
    def null_dimension(self) -> int:
        return 1 if self.cyclic else 2

    def _cardinal(self) -> Any:
        from scipy.interpolate import CubicSpline

        if not self.cyclic:
            return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        values = np.eye(len(self.knots) - 1)
        return CubicSpline(self.knots, np.vstack([values, values[0]]), bc_type="periodic")

    def design(self, points: np.ndarray) -> np.ndarray:
        if self.cyclic:
            return self._cardinal()(points[:, 0])
        return _continued_linearly(self._cardinal(), points[:, 0], self.knots[0], self.knots[-1])

    def penalty(self) -> np.ndarray:
        # f'' is linear between knots, so two Gauss points an interval integrate its square exactly.
        half = np.diff(self.knots) / 2
        nodes = (self.knots[:-1] + half) + np.outer([-1, 1], half) / np.sqrt(3)
        curvature = self._cardinal()(nodes.ravel(), 2)
        return curvature.T @ (np.tile(half, 2)[:, None] * curvature)


@dataclass(frozen=True, eq=False)
class PSplines:
    """B-splines with a penalty on differences of their coefficients."""

    knots: np.ndarray  # k + degree + 1 of them: `degree` lie beyond each end of the range
    degree: int = 3
    differences: int = 2

    @classmethod
    def spanning(
        cls, low: float, high: float, k: int, degree: int = 3, differences: int = 2
    ) -> PSplines:
        margin = 0.001 * (high - low)  # as in mgcv, so that the fits agree
        step = (high - low + 2 * margin) / (k - degree)
        return cls(low - margin + step * np.arange(-degree, k + 1), degree, differences)

    @property
    def null_dimension(self) -> int:
        return self.differences

    @property
    def _identity(self) -> np.ndarray:
        return np.eye(len(self.knots) - self.degree - 1)

    def design(self, points: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        spline = BSpline(self.knots, self._identity, self.degree)
        ends = self.knots[[self.degree, -self.degree - 1]]
        return _continued_linearly(spline, points[:, 0], *ends)

    def penalty(self) -> np.ndarray:
        differences = np.diff(self._identity, self.differences, axis=0)
        return differences.T @ differences
