"""Amounts that may be zero, with V(mu) = mu^p. The family's `shape` is the power p."""

from __future__ import annotations

from typing import Any

import numpy as np

from stvcm.families.family import Family
from stvcm.inputs.columns import RowCheck


class Tweedie(Family):
    name = "tweedie"
    statsmodels_name = "Tweedie"

    @classmethod
    def shape_of(cls, family: Any) -> float:
        return float(family.var_power)

    def statsmodels_options(self) -> dict[str, float]:
        return {"var_power": self.shape or 1.0}

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.refuse(y, y < 0, "negative", "The tweedie family needs values of zero or more.")

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        """That of the extended quasi-likelihood."""
        return -0.5 * np.log(self.variance(np.where(y == 0, 1 / 6, y))).sum()
