"""Counts with V(mu) = mu + mu^2 / theta. The family's `shape` is theta."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln, xlogy

from stvcm.families.calls import Call
from stvcm.families.extended import ExtendedFamily
from stvcm.inputs.columns import RowCheck

_LARGEST_THETA = 1e6


class NegativeBinomial(ExtendedFamily):
    name = "negative_binomial"
    spellings: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("negative_binomial", "nb", "negbin"), "Log"
    )
    signature = ("theta", "link")
    statsmodels_name = "NegativeBinomial"
    concave_links: ClassVar[tuple[str, ...]] = ("Log",)
    known_scale = discrete = True
    shape_name: ClassVar[str | None] = "theta"

    @property
    def theta(self) -> float:
        return self.shape or 1.0

    @property
    def coordinates(self) -> np.ndarray:
        return np.log([self.theta])

    def at(self, coordinates: np.ndarray) -> NegativeBinomial:
        return replace(self, shape=float(np.exp(coordinates[0])))

    @property
    def bounds(self) -> np.ndarray:
        return np.log([[1e-3], [_LARGEST_THETA]])

    def started(self, variance: float) -> NegativeBinomial:
        return replace(self, shape=5.0)

    def precision(self, weights: np.ndarray) -> np.ndarray:
        return weights

    @classmethod
    def options(cls, call: Call) -> dict[str, Any]:
        theta = call.theta()
        if theta is None and call.name == "negbin":
            raise call.error('negbin needs a positive theta, as in "negbin(2)"; "nb" estimates it.')
        return {"shape": theta, "estimate_shape": theta is None}

    @classmethod
    def shape_of(cls, family: Any) -> float:
        return 1 / float(family.alpha)

    def statsmodels_options(self) -> dict[str, float]:
        return {"alpha": 1 / self.theta}

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.counts(y, "For a rate, model the count and add offset(log(exposure)).")

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        """The Poisson's, and a part that vanishes as theta grows."""
        poisson = xlogy(y, y) - y - gammaln(y + 1)
        rest = _stirling_error(y + self.theta) - _stirling_error(np.array(self.theta))
        return weights @ (poisson + rest - np.log1p(y / self.theta) / 2)

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """In a form that keeps its digits when theta is large."""
        y, mean = self.inside(y), np.maximum(self.mean(eta), 1e-300)
        spread = (y + self.theta) * np.log1p((y - mean) / (mean + self.theta))
        return 2 * weights * (xlogy(y, y / mean) - spread)

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.nbinom(self.theta * weights, self.theta / (self.theta + mean))

    def caution(self, dispersion: float, residual_dof: float) -> str:
        if self.estimate_shape and self.theta > 0.99 * _LARGEST_THETA:
            return 'The counts show no overdispersion. Use family="poisson".'
        return ""


def _stirling_error(x: np.ndarray) -> np.ndarray:
    """log Gamma(x) less Stirling's formula; by its series where the difference would cancel."""
    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    return np.where(x < 100, direct, 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5))
