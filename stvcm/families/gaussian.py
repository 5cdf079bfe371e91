"""The normal distribution: V(mu) = 1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from stvcm.families.family import Family
from stvcm.inputs.columns import RowCheck


class Gaussian(Family):
    name = "gaussian"
    spellings: ClassVar[Mapping[str, str]] = {"gaussian": "Identity"}
    statsmodels_name = "Gaussian"
    canonical_link = "Identity"
    mean_range = (-np.inf, 1e150)

    @property
    def linear(self) -> bool:
        return self.link == "Identity"

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        """Any number will do."""

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        return 0.0

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Written out, which spares a summary the second that statsmodels takes to load."""
        return weights * (y - self.mean(eta)) ** 2

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.norm(mean, np.sqrt(scale / weights))
