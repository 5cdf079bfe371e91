"""Counts that cannot be zero: a negative binomial or a Poisson, given that it is at least 1.

The log link is on the *rate* r, the mean before truncation. With k = theta / (theta + r), the
chance of a zero would have been p = k^theta. So

    mean m = r / (1 - p),      variance V = m (1 + r + r / theta - m),
    score = (y - m) k,         dm / d(eta) = V k.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import xlogy

from stvcm.families.negative_binomial import NegativeBinomial
from stvcm.inputs.columns import RowCheck


class TruncatedNegativeBinomial(NegativeBinomial):
    name = "truncated_negative_binomial"
    spellings: ClassVar = {}
    concave_links = ()
    mean_range = (1, 1e150)

    @property
    def mean_is_exponential(self) -> bool:
        return False

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        super().check_response(y, weights, check)
        check.refuse(y, y == 0, "zero", "A truncated count is at least 1.")
        remedy = "A truncated count has no weight. For an exposure, add offset(log(exposure))."
        check.refuse(y, ~np.isin(weights, (0, 1)), "weighted", remedy)

    def caution(self, dispersion: float, residual_dof: float) -> str:
        text = super().caution(dispersion, residual_dof)
        return text.replace('"poisson"', '"truncated_poisson"')

    def inside(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 1 + self.floor)

    def _positive(self, rate: np.ndarray) -> np.ndarray:
        """1 - p."""
        return -np.expm1(-self.theta * np.log1p(rate / self.theta))

    def _rate(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(eta, -300, 300))

    def _rate_for(self, mean: np.ndarray) -> np.ndarray:
        """By bisection on the log rate, for each distinct mean."""
        distinct, number = np.unique(mean, return_inverse=True)
        low, high = np.full(len(distinct), -40.0), np.log(np.maximum(distinct, 1))
        for _ in range(45):
            middle = (low + high) / 2
            above = self.mean(middle) > distinct
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.exp(high)[number].reshape(np.shape(mean))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.maximum((rate := self._rate(eta)) / self._positive(rate), 1)

    def _variance(self, rate: np.ndarray) -> np.ndarray:
        mean, spread = rate / self._positive(rate), rate * (1 + 1 / self.theta)
        return np.where(spread < 1e-6, spread / 2, mean * (1 + spread - mean))  # or it would cancel

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self._variance(self._rate_for(mean))

    def _k(self, eta: np.ndarray) -> np.ndarray:
        return self.theta / (self.theta + self._rate(eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self._variance(self._rate(eta)) * self._k(eta)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(y - 0.5, 0.5))

    def score(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return weights * (self.inside(y) - self.mean(eta)) * self._k(eta)

    def expected_weights(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return weights * self.slope(eta) * self._k(eta)

    def observed_weights(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.expected_weights(weights, eta) + self.score(y, weights, eta) * (
            1 - self._k(eta)
        )

    def _beyond_saturated(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """The log density, less that of a perfect fit without truncation."""
        spread = (y + self.theta) * np.log1p((y - rate) / (rate + self.theta))
        return spread - xlogy(y, y / rate) - np.log(self._positive(rate))

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        best = self._beyond_saturated(y, self._rate_for(y))
        return super().saturated_constant(y, weights) + weights @ best

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        y = self.inside(y)
        best, own = (self._beyond_saturated(y, r) for r in (self._rate_for(y), self._rate(eta)))
        return 2 * weights * np.maximum(best - own, 0)

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        rate = np.maximum(self._rate_for(mean), 1e-6)
        return _AboveZero(super().distribution(rate, 1 + 0 * weights, scale))


class TruncatedPoisson(TruncatedNegativeBinomial):
    name = "truncated_poisson"
    shape_name = None

    @property
    def theta(self) -> float:
        return 1e9


@dataclass(frozen=True, eq=False)
class _AboveZero:
    """The two methods of a SciPy distribution that a family needs."""

    whole: Any

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(1 - self.whole.sf(y) / self.whole.sf(0), 0)

    def rvs(self, count: int, random_state: np.random.Generator) -> np.ndarray:
        return np.maximum(self.whole.isf(random_state.uniform(size=count) * self.whole.sf(0)), 1)
