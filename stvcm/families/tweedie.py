"""Amounts that may be zero, with V(mu) = mu^p. The family's `shape` is the power p.

For 1 < p < 2 an amount is the sum of a Poisson number j of gamma variables, each of shape
a = (2 - p) / (p - 1). At mu = y > 0, with psi = weight y^(2 - p) / scale, its log density is

    -log y - psi / ((p - 1) (2 - p)) + log of the sum over j >= 1 of  x^j / (j! Gamma(j a)),

where x = psi^(1 + a) / ((p - 1)^a (2 - p)) (Dunn and Smyth 2005). A zero at mu = 0 is certain.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammainc, gammaln, logsumexp, xlogy

from stvcm.families.calls import Call
from stvcm.families.family import Family, Saturated
from stvcm.families.gamma import Gamma
from stvcm.inputs.columns import RowCheck

# Beyond these, one term or the normal limit is exact enough. Near p = 1 the middle has ripples.
_LOG_PSI = np.r_[-25:-6:0.2, -6:6:0.01, 6:14:0.1]


class Tweedie(Family):
    name = "tweedie"
    spellings: ClassVar[Mapping[str, str]] = {"Tweedie": "Log"}
    signature: ClassVar[tuple[str, ...]] = ("p", "link")
    mgcv_repeats = True
    statsmodels_name = "Tweedie"
    shape_name = "power"

    @classmethod
    def options(cls, call: Call) -> dict[str, Any]:
        if not 1 < (power := call.number("p", 1)) <= 2:
            raise call.error(
                'Tweedie needs a power above 1 and up to 2, as in "Tweedie(1.5)". "tweedie" '
                'estimates it, and "quasi_poisson" has the power 1.'
            )
        return {"shape": power}

    @property
    def power(self) -> float:
        return 1.0 if self.shape is None else self.shape

    @property
    def compound(self) -> bool:
        return 1 < self.power < 2

    @property
    def has_likelihood(self) -> bool:
        return self.compound or self.power in (0, 2, 3)

    @property
    def reaches_edge(self) -> bool:
        return 1 <= self.power < 2 and self.link == "Log"

    @classmethod
    def shape_of(cls, family: Any) -> float:
        return float(family.var_power)

    def statsmodels_options(self) -> dict[str, float]:
        return {"var_power": self.power}

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.refuse(y, y < 0, "negative", "The tweedie family needs values of zero or more.")
        if self.power >= 2:
            check.refuse(y, y == 0, "zero", "Zeros need a Tweedie power between 1 and 2.")

    def precisions(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        own = np.ones_like(weights) if self.repeats else weights
        return own * y ** (2 - self.power) if self.compound else own

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        if self.compound:
            return -self.counts(weights)[y > 0] @ np.log(y[y > 0])
        # Exact for the powers 0, 2 and 3; for others it is the extended quasi-likelihood.
        return -self.power / 2 * self.counts(weights) @ np.log(np.where(y == 0, 1 / 6, y))

    def saturated_in_scale(self, precision: np.ndarray) -> np.ndarray:
        normal = super().saturated_in_scale(precision)
        if self.power == 2:
            return precision * np.log(precision) - precision - gammaln(precision)
        if not self.compound:
            return normal
        log_psi = np.log(precision)
        inside = np.clip(log_psi, *_LOG_PSI[[0, -1]])
        series = _series(self.power)(inside) + np.minimum(log_psi - inside, 0) / (self.power - 1)
        return np.where(log_psi > inside, normal, series)

    def best_scale(self, saturated: Saturated, deviance: float, fixed: float) -> float:
        if not (self.compound or self.power == 2):
            return super().best_scale(saturated, deviance, fixed)
        from scipy.optimize import minimize_scalar

        def criterion(log_scale: float) -> float:
            scale = np.exp(log_scale)
            return deviance / scale - 2 * saturated(scale) - fixed * log_scale

        usual = np.log(max(deviance, 1e-300) / saturated.counts.sum())
        bracket = usual - 1, usual
        if self.power < 1.1:  # nearly a scaled Poisson: counts fit each scale that divides them
            best = min(usual + np.arange(-2, 1, 0.03), key=criterion)
            bracket = best - 0.005, best
        return float(np.exp(minimize_scalar(criterion, bracket, tol=1e-10).x))

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        if self.power == 2:
            return Gamma(self.link).distribution(mean, weights, scale)
        if not self.compound:
            return super().distribution(mean, weights, scale)
        p, spread = self.power, scale / self.precision(weights)
        return _PoissonGamma(
            mean ** (2 - p) / (spread * (2 - p)),
            (2 - p) / (p - 1),
            spread * (p - 1) * mean ** (p - 1),
        )

    def cdf(
        self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        upto = self.distribution(mean, weights, scale).cdf(y)
        return np.where(y > 0, upto, 0), upto


@lru_cache(maxsize=16)
def _series(p: float) -> Any:
    """The log density less -log y, as a spline in log psi, since a fit needs it very often."""
    from scipy.interpolate import CubicSpline

    a, psi = (2 - p) / (p - 1), np.exp(_LOG_PSI)[:, None]
    # The terms form a bell about this peak, and a wide bell needs only some of them.
    peak = psi / (2 - p)
    stride = np.maximum(np.floor(np.sqrt(peak / (1 + a)) / 2), 1)
    j = np.maximum(np.rint(peak) - 40 * stride, 1) + stride * np.arange(81)
    log_x = (1 + a) * np.log(psi) - a * np.log(p - 1) - np.log(2 - p)
    terms = j * log_x - gammaln(j + 1) - gammaln(j * a) + np.log(stride) - psi / ((p - 1) * (2 - p))
    return CubicSpline(_LOG_PSI, logsumexp(terms, axis=1))


@dataclass(frozen=True, eq=False)
class _PoissonGamma:
    """The two methods of a SciPy distribution that a family needs."""

    rate: np.ndarray
    shape: float
    size: np.ndarray

    def rvs(self, count: int, random_state: np.random.Generator) -> np.ndarray:
        return random_state.gamma(self.shape * random_state.poisson(self.rate, count), self.size)

    def _terms(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each number j > 0 of gamma variables: the rows where it matters, j and its chance."""
        rate = np.ravel(self.rate)
        stride = np.maximum(np.floor(np.sqrt(rate) / 5), 1)
        first = np.maximum(np.rint(rate) - 50 * stride, 1)
        for j in (first + stride * step for step in range(101)):
            mass = stride * np.exp(xlogy(j, rate) - rate - gammaln(j + 1))
            rows = np.flatnonzero(mass > 1e-16)
            if not len(rows) and (j > rate).all():
                return
            yield rows, j[rows], mass[rows]

    def cdf(self, y: np.ndarray) -> np.ndarray:
        x, total = np.ravel(np.maximum(y, 0) / self.size), np.exp(-np.ravel(self.rate))
        for rows, j, mass in self._terms():
            total[rows] += mass * gammainc(j * self.shape, x[rows])
        return np.where(y < 0, 0, total.reshape(np.shape(self.rate)))
