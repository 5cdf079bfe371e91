"""Positive amounts whose log is normal. The family's `shape` is that log's SD, sigma.

The link is on the mean: at weight w, log y ~ N(log mu - sigma^2 / (2 w), sigma^2 / w).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from stvcm.families.density import DensityFamily
from stvcm.inputs.columns import RowCheck


class Lognormal(DensityFamily):
    name = "lognormal"
    shape_name = "sigma"
    concave_links = ("Log",)

    @property
    def sigma(self) -> float:
        return self.shape or 1.0

    @property
    def coordinates(self) -> np.ndarray:
        return np.log([self.sigma])

    def at(self, coordinates: np.ndarray) -> Lognormal:
        return replace(self, shape=float(np.exp(coordinates[0])))

    @property
    def bounds(self) -> np.ndarray:
        return np.log([[1e-3], [20.0]])

    def started(self, variance: float) -> Lognormal:
        return replace(self, shape=float(np.sqrt(variance)))

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.refuse(y, y <= 0, "zero or negative", "A lognormal amount is positive.")

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**2

    def row_precision(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return 1 / (mean**2 * np.expm1(self.sigma**2 / self.precision(weights)))

    def best_mean(self, y: np.ndarray, w: np.ndarray) -> np.ndarray:
        return y * np.exp(self.sigma**2 / (2 * w))

    def log_density(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        variance, miss = self.sigma**2 / w, np.log(self.best_mean(y, w) / mean)
        return -(miss**2 / variance + np.log(2 * np.pi * variance)) / 2 - np.log(y)

    def gradient(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.log(self.best_mean(y, w) / mean) * w / (self.sigma**2 * mean)

    def information(self, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        return w / (self.sigma * mean) ** 2

    def curvature(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self.information(mean, w) + self.gradient(y, mean, w) / mean

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        variance = self.sigma**2 / self.precision(weights)
        return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))
