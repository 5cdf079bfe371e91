"""Proportions strictly between 0 and 1. The family's `shape` is the precision phi.

A row of weight w is Beta(mu w phi, (1 - mu) w phi), with the variance mu (1 - mu) / (1 + w phi).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, digamma, expit, logit, zeta

from stvcm.families.calls import Call
from stvcm.families.density import DensityFamily
from stvcm.inputs.columns import RowCheck


class Beta(DensityFamily):
    name = "beta"
    spellings: ClassVar[Mapping[str, str]] = {"beta": "Logit", "betar": "Logit"}
    signature = ("theta", "link", "eps")
    mean_range = (0, 1)
    shape_name = "precision"

    @classmethod
    def options(cls, call: Call) -> dict[str, Any]:
        phi, floor = call.theta(), call.number("eps", 0)
        if not (floor == 0 or 1e-16 <= floor < 0.5):
            raise call.error("eps must lie between 1e-16 and 0.5.")
        return {"shape": phi, "estimate_shape": phi is None, "floor": floor}

    @property
    def phi(self) -> float:
        return self.shape or 1.0

    @property
    def coordinates(self) -> np.ndarray:
        return np.log([self.phi])

    def at(self, coordinates: np.ndarray) -> Beta:
        return replace(self, shape=float(np.exp(coordinates[0])))

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-np.inf], [np.inf]])

    def started(self, variance: float) -> Beta:
        return replace(self, shape=1 / variance)

    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        check.refuse(y, (y < 0) | (y > 1), "outside 0 to 1", "The beta family needs proportions.")
        remedy = (
            'A beta variable never is. Use family="quasi_binomial", or move those values inward '
            'with family="beta(eps=0.001)"; the fit depends on eps.'
        )
        check.refuse(y, np.isin(self.inside(y), (0, 1)), "exactly 0 or 1", remedy)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def row_precision(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (1 + self.phi * self.precision(weights)) / self.variance(mean)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._link(self.inside(y))

    def log_density(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        a, b = self.phi * w * mean, self.phi * w * (1 - mean)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - betaln(a, b)

    def gradient(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        phi = self.phi * w
        return phi * (logit(y) - digamma(phi * mean) + digamma(phi * (1 - mean)))

    def information(self, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        phi = self.phi * w
        return phi**2 * (zeta(2, phi * mean) + zeta(2, phi * (1 - mean)))  # the trigamma function

    def best_mean(self, y: np.ndarray, w: np.ndarray) -> np.ndarray:
        """By Newton's method on the logit. A rough trigamma serves, and is far quicker."""
        phi, pull = self.phi * w, 1 / (2 + np.abs(logit(y)))
        mean = (phi * y + pull) / (phi + 2 * pull)
        for _ in range(50):
            trigamma = sum(1 / x**2 + 1 / (x + 0.5) for x in (phi * mean, phi * (1 - mean)))
            step = self.gradient(y, mean, w) / (phi**2 * trigamma * self.variance(mean))
            mean = expit(logit(mean) + np.clip(step, -1, 1))
            if not (np.abs(step) > 1e-5).any():
                break
        return mean

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        phi = self.phi * self.precision(weights)
        return stats.beta(phi * mean, phi * (1 - mean))

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, weights: np.ndarray, scale: float
    ) -> np.ndarray:
        """Rounding must not put a draw at 0 or 1."""
        return super().draw(rng, eta, weights, scale).clip(1e-300, 1 - 1e-16)
