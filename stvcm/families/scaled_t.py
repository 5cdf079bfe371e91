"""Numbers with heavy tails. The family's `shape` is the degrees of freedom, nu.

For a row of weight w, (y - mu) sqrt(w) / sigma has Student's t distribution.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln

from stvcm.families.calls import Call
from stvcm.families.density import DensityFamily
from stvcm.inputs.columns import RowCheck

_MOST_DF = 1e4
# The search is in log(1 + _BEND / nu): like log nu for heavy tails, and finite for normal ones.
_BEND = 30.0


@dataclass(frozen=True)
class ScaledT(DensityFamily):
    sigma: float = 1.0
    min_df: float = 3.0

    name = "scaled_t"
    spellings: ClassVar[Mapping[str, str]] = {"scaled_t": "Identity", "scat": "Identity"}
    signature = ("theta", "link", "min.df")
    mean_range = (-np.inf, 1e150)

    @classmethod
    def options(cls, call: Call) -> dict[str, Any]:
        theta, min_df = call.numbers("theta", 2), call.number("min.df", cls.min_df)
        fixed = bool(theta) and min(theta) > 0
        if not 2 < (theta[0] if fixed else min_df) < _MOST_DF:
            raise call.error(
                f"the degrees of freedom must be above 2, for a finite variance, and under "
                f"{_MOST_DF:,.0f}."
            )
        if fixed:
            return {"shape": theta[0], "sigma": theta[1]}
        return {"estimate_shape": True, "min_df": min_df}

    @property
    def nu(self) -> float:
        return self.shape or max(8.0, self.min_df)

    @property
    def parameters(self) -> dict[str, float]:
        return {"tail_df": self.nu, "sigma": self.sigma}

    @property
    def coordinates(self) -> np.ndarray:
        return np.log([1 + _BEND / self.nu, self.sigma])

    def at(self, coordinates: np.ndarray) -> ScaledT:
        nu, sigma = _BEND / np.expm1(coordinates[0]), np.exp(coordinates[1])
        return replace(self, shape=float(nu), sigma=float(sigma))

    @property
    def bounds(self) -> np.ndarray:
        low, high = np.log1p(_BEND / np.array([_MOST_DF, self.min_df]))
        return np.array([[low, -np.inf], [high, np.inf]])

    def started(self, variance: float) -> ScaledT:
        return replace(self, shape=self.nu, sigma=float(np.sqrt(variance * (1 - 2 / self.nu))))

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        """Any number will do."""

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def row_precision(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.precision(weights) * (1 - 2 / self.nu) / self.sigma**2

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return y if self.link == "Identity" else super().starting_eta(y, weights)

    def _width(self, w: np.ndarray) -> np.ndarray:
        return self.nu * self.sigma**2 / w

    def log_density(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        tail = (self.nu + 1) * np.log1p((y - mean) ** 2 / self._width(w))
        return -(tail + np.log(self._width(w))) / 2 - betaln(self.nu / 2, 0.5)

    def gradient(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        return (self.nu + 1) * (y - mean) / (self._width(w) + (y - mean) ** 2)

    def curvature(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Negative for an outlier, so the likelihood can have several modes."""
        width, squares = self._width(w), (y - mean) ** 2
        return (self.nu + 1) * (width - squares) / (width + squares) ** 2

    def information(self, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        return (self.nu + 1) / (self.nu + 3) * w / self.sigma**2

    def eta_unit(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray | float:
        """The weights change over the width of the errors, however far from zero the mean is."""
        spread = self.sigma / np.sqrt(self.precision(weights + (weights == 0)))
        return spread if self.link == "Identity" else super().eta_unit(weights, eta) / 10

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.t(self.nu, mean, self.sigma / np.sqrt(self.precision(weights)))
