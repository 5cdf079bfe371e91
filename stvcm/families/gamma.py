"""Positive amounts with V(mu) = mu^2."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import digamma, gammaln

from stvcm.families.family import Family, Saturated
from stvcm.inputs.columns import RowCheck


class Gamma(Family):
    name = "gamma"
    spellings: ClassVar[Mapping[str, str]] = {"gamma": "Log", "Gamma": "InversePower"}
    statsmodels_name = "Gamma"
    canonical_link = "InversePower"
    concave_links = ("Log",)

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.refuse(y, y <= 0, "zero or negative", "The gamma family needs positive values.")

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        return -np.log(y).sum()

    def saturated_in_scale(self, precision: np.ndarray) -> np.ndarray:
        return precision * np.log(precision) - precision - gammaln(precision)

    def best_scale(self, saturated: Saturated, deviance: float, fixed: float) -> float:
        from scipy.optimize import brentq

        def slope(scale: float) -> float:
            precision = saturated.weights / scale
            bend = saturated.counts @ (precision * (np.log(precision) - digamma(precision)))
            return 2 * bend - fixed - deviance / scale

        # The sum above lies between n / 2 and n, which brackets the root.
        low = deviance / (2 * saturated.counts.sum())
        high = 1.01 * super().best_scale(saturated, deviance, fixed)
        return brentq(slope, low, high, rtol=1e-14, xtol=1e-300)

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.gamma(weights / scale, scale=mean * scale / weights)
