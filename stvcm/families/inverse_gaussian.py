"""Positive, strongly skewed amounts with V(mu) = mu^3."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from stvcm.families.family import Family
from stvcm.inputs.columns import RowCheck


class InverseGaussian(Family):
    name = "inverse_gaussian"
    spellings: ClassVar[Mapping[str, str]] = {"inverse.gaussian": "InverseSquared"}
    statsmodels_name = "InverseGaussian"

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        remedy = "The inverse_gaussian family needs positive values."
        check.refuse(y, y <= 0, "zero or negative", remedy)

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        return -1.5 * np.log(y).sum()

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.invgauss(mean * scale / weights, scale=weights / scale)
