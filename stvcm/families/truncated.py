"""Counts that cannot be zero: a negative binomial or a Poisson, given that it is at least 1.

The log link is on the *rate* r, the mean before truncation. With k = theta / (theta + r), the
chance of a zero would have been p = k^theta. So

    mean m = r / (1 - p),      variance V = m (1 + r + r / theta - m),
    score = (y - m) k,         dm / d(eta) = V k.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import xlogy

from stvcm.families.family import Family, overdispersion
from stvcm.families.negative_binomial import NegativeBinomial
from stvcm.families.poisson import Poisson
from stvcm.inputs.columns import RowCheck


class _Truncated(Family):
    """It comes before the family that it truncates, among a class's bases."""

    spellings: ClassVar[Mapping[str, str]] = {}
    mean_range = (1, 1e150)

    @property
    @abstractmethod
    def theta(self) -> float: ...

    @property
    def mean_is_exponential(self) -> bool:
        return False

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        super().check_response(y, weights, check)  # type: ignore[safe-super]
        check.refuse(y, y == 0, "zero", "A truncated count is at least 1.")
        remedy = "A truncated count has no weight. For an exposure, add offset(log(exposure))."
        check.refuse(y, ~np.isin(weights, (0, 1)), "weighted", remedy)

    def inside(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(y, 1 + self.floor)

    def _positive(self, rate: np.ndarray) -> np.ndarray:
        """1 - p."""
        return -np.expm1(-self.theta * np.log1p(rate / self.theta))

    def _rate(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(eta, -300, 300))

    def _rate_for(self, mean: np.ndarray) -> np.ndarray:
        """By Newton's method on log(m - 1), which is nearly a straight line in the log rate."""
        excess = np.maximum(mean - 1, 1e-17)
        slight = 2 * excess / (1 + 1 / self.theta)  # the answer, if the mean is very near 1
        target = np.maximum(excess, 1e-6)
        eta = np.log(target / (1 + 1 / self.theta))
        for _ in range(20):
            found = self.mean(eta) - 1
            eta -= (step := np.log(found / target) * found / self.slope(eta))
            if (np.abs(step) < 1e-7).all():
                break
        return np.where(excess < 1e-6, slight, np.exp(eta))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.maximum((rate := self._rate(eta)) / self._positive(rate), 1)

    def _variance(self, rate: np.ndarray) -> np.ndarray:
        mean, spread = rate / self._positive(rate), rate * (1 + 1 / self.theta)
        return np.where(spread < 1e-6, spread / 2, mean * (1 + spread - mean))  # or it would cancel

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self._variance(self._rate_for(mean))

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        step = 1e-4 * mean
        return (self.variance(mean + step) - self.variance(mean)) / step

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
        bend = self.score(y, weights, eta) * (1 - self._k(eta))
        return self.expected_weights(weights, eta) + bend

    def _beyond_saturated(self, y: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """The log density, less that of a perfect fit without truncation."""
        spread = (y + self.theta) * np.log1p((y - rate) / (rate + self.theta))
        return spread - xlogy(y, y / rate) - np.log(self._positive(rate))

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        best = self._beyond_saturated(y, self._rate_for(y))
        return super().saturated_constant(y, weights) + weights @ best  # type: ignore[safe-super]

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        y = self.inside(y)
        best, own = (self._beyond_saturated(y, r) for r in (self._rate_for(y), self._rate(eta)))
        return 2 * weights * np.maximum(best - own, 0)

    def row_deviances(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """All at once, since any eta is possible."""
        return self.unit_deviance(y, weights, eta)

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        rate = np.maximum(self._rate_for(mean), 1e-9)
        return _AboveZero(super().distribution(rate, np.ones(1), scale))

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, weights: np.ndarray, scale: float
    ) -> np.ndarray:
        """Count the events of a unit of time: the first, given that it comes, and then the rest."""
        rate, theta = self._rate(eta), self.theta
        share = rng.uniform(size=len(eta)) * self._positive(rate)
        first = np.minimum(theta / rate * np.expm1(-np.log1p(-share) / theta), 1)
        intensity = rng.gamma(theta + 1, 1 / (theta / rate + first))
        return 1.0 + rng.poisson(intensity * (1 - first))


class TruncatedNegativeBinomial(_Truncated, NegativeBinomial):
    name = "truncated_negative_binomial"
    concave_links = ()

    @property
    def theta(self) -> float:
        return self.shape or 1.0

    def caution(self, dispersion: float, residual_dof: float) -> str:
        text = super().caution(dispersion, residual_dof)
        return text.replace('"poisson"', '"truncated_poisson"')


class TruncatedPoisson(_Truncated, Poisson):
    name = "truncated_poisson"

    @property
    def theta(self) -> float:
        return 1e15

    def caution(self, dispersion: float, residual_dof: float) -> str:
        remedy = 'family="truncated_negative_binomial"'
        return overdispersion(self, dispersion, residual_dof, remedy)


@dataclass(frozen=True, eq=False)
class _AboveZero:
    """The one method of a SciPy distribution that is needed."""

    whole: Any

    @cached_property
    def _positive(self) -> np.ndarray:
        return self.whole.sf(0)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(1 - self.whole.sf(y) / self._positive, 0)
