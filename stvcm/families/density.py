"""Families that are no exponential family, so that everything follows from their log density l.

The scale is 1, since the family's own parameters hold the spread. A row's deviance is
2 (l at its best mean - l at mu). By the chain rule, with mu' and mu'' the link's derivatives,

    score = l' mu',      observed weight = -l'' mu'^2 - l' mu'',      expected = E(-l'') mu'^2.

A row's weight is either a precision `w` inside l, or with `repeats` a count that multiplies l.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from stvcm.families.extended import ExtendedFamily


class DensityFamily(ExtendedFamily):
    known_scale = mgcv_repeats = True

    @abstractmethod
    def log_density(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        """l."""

    @abstractmethod
    def gradient(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        """l', in the mean."""

    @abstractmethod
    def information(self, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        """E(-l'')."""

    def curvature(self, y: np.ndarray, mean: np.ndarray, w: np.ndarray) -> np.ndarray:
        """-l''."""
        return self.information(mean, w)

    def best_mean(self, y: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The mean under which y is likeliest."""
        return y

    def _parts(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """y, each row's count, and its precision w."""
        return self.inside(y), self.counts(weights), self.precision(weights + (weights == 0))

    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        y, count, w = self._parts(y, weights)
        return count @ self.log_density(y, self.best_mean(y, w), w)

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        y, count, w = self._parts(y, weights)
        best, fitted = (self.log_density(y, m, w) for m in (self.best_mean(y, w), self.mean(eta)))
        return 2 * count * np.maximum(best - fitted, 0)

    def score(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        y, count, w = self._parts(y, weights)
        return count * self.gradient(y, self.mean(eta), w) * self.slope(eta)

    def expected_weights(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        if self.shape is None:  # the working model from which the parameters are `started`
            return super().expected_weights(weights, eta)
        mean = self.mean(eta)
        _, count, w = self._parts(mean, weights)
        return count * self.information(mean, w) * self.slope(eta) ** 2

    def observed_weights(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        (y, count, w), mean = self._parts(y, weights), self.mean(eta)
        with np.errstate(all="ignore"):  # a mean that has run away fails in the factorization
            bend = self.gradient(y, mean, w) * self._link.inverse_deriv2(eta)
            return count * (self.curvature(y, mean, w) * self.slope(eta) ** 2 - bend)
