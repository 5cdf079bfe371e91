"""A share of successes, weighted by its trials: V(mu) = mu (1 - mu)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln, xlogy

from stvcm.families.family import Family, overdispersion
from stvcm.inputs.columns import RowCheck


class Binomial(Family):
    name = "binomial"
    spellings: ClassVar[Mapping[str, str]] = {
        "binomial": "Logit",
        "logit": "Logit",
        "probit": "Probit",
    }
    statsmodels_name = "Binomial"
    canonical_link = "Logit"
    concave_links = ("Probit", "CLogLog", "LogLog")
    known_scale = discrete = True
    counts_trials = True
    mean_range = (0, 1)

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        remedy = "Use 0 and 1, or cbind(successes, failures), or a proportion with weights=trials."
        check.refuse(y, (y < 0) | (y > 1), "outside 0 to 1", remedy)
        # A rounded proportion is fine; one that is no share of its trials at all is not.
        no_trials = (y > 0) & (y < 1) & (weights <= 1) & (weights > 0)
        check.refuse(y, no_trials, "a proportion without trials", remedy)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._link((weights * y + 0.5) / (weights + 1))

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        ways = gammaln(weights + 1) - gammaln(weights * y + 1) - gammaln(weights * (1 - y) + 1)
        return ways.sum() + weights @ (xlogy(y, y) + xlogy(1 - y, 1 - y))

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        whole = (weights % 1 == 0).all()  # fractional trials have no distribution, and give NaN
        return stats.binom(weights.astype(int) if whole else weights, mean)

    def caution(self, dispersion: float, residual_dof: float) -> str:
        remedy = "a random effect for each place or row"
        return overdispersion(self, dispersion, residual_dof, remedy)
