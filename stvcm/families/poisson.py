"""Counts with V(mu) = mu."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln, xlogy

from stvcm.families.family import Family, overdispersion
from stvcm.inputs.columns import RowCheck


class Poisson(Family):
    name = "poisson"
    spellings: ClassVar[Mapping[str, str]] = {"poisson": "Log"}
    statsmodels_name = "Poisson"
    canonical_link = "Log"
    known_scale = discrete = True

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.counts(y, "For a rate, model the count and add offset(log(exposure)).")

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        return weights @ (xlogy(y, y) - y - gammaln(y + 1))

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.poisson(mean * weights)

    def caution(self, dispersion: float, residual_dof: float) -> str:
        remedy = 'family="negative_binomial", or a random effect for each place or row'
        return overdispersion(self, dispersion, residual_dof, remedy)
