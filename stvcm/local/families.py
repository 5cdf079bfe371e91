"""What one observation adds to the log-likelihood, for each family.

Every family is written as a concave function of one number per observation, its *margin* t.
For a binary outcome t = (2y - 1) x'beta / sigma and the function is log F(t), with F the normal
or the logistic distribution. For the linear model t = (x'beta - y) / sigma and it is -t^2 / 2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]

# The probit's table covers margins within _REACH of zero, with _STEPS entries per unit.
_REACH, _STEPS = 40, 256
_EXPONENT = 300  # far from overflow, and from the slow arithmetic of numbers near underflow


def _probit_derivatives(t: Array) -> tuple[Array, Array, Array, Array]:
    """log Phi(t) and its first three derivatives."""
    mills = np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))  # phi / Phi, safe in both tails
    second = np.clip(-mills * (mills + t), -1, 0)
    return special.log_ndtr(t), mills, second, -second * (2 * mills + t) - mills


class Binary(ABC):
    """A binary family, with distribution F."""

    @abstractmethod
    def cdf(self, t: Array) -> Array:
        """F(t)."""

    @abstractmethod
    def terms(self, t: Array) -> tuple[Array, Array, Array]:
        """log F(t), its slope, and its curvature with the sign turned."""

    def information(self, t: Array) -> Array:
        """The expected curvature f^2 / (F (1 - F)), without dividing by a small probability."""
        return self.terms(t)[1] * self.terms(-t)[1]

    def density(self, t: Array) -> tuple[Array, Array]:
        """The density f(t) and its derivative."""
        value, slope, curvature = self.terms(t)
        probability = np.exp(value)
        return probability * slope, probability * (slope**2 - curvature)


class Probit(Binary):
    def cdf(self, t: Array) -> Array:
        return special.ndtr(t)

    @cached_property
    def _table(self) -> tuple[Array, ...]:
        return _probit_derivatives(np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS)

    def terms(self, t: Array) -> tuple[Array, Array, Array]:
        # Special functions would take most of a fit's time. A cubic Taylor step from the nearest
        # tabulated margin is several times faster, and gives log F to 1e-12.
        inside = np.clip(t, -_REACH, _REACH)  # beyond the upper end, F is 1 to rounding
        nearest = np.rint(inside * _STEPS)
        step = inside - nearest * (1 / _STEPS)
        index = nearest.astype(np.intp) + _REACH * _STEPS
        value, slope, second, third = (column.take(index, mode="clip") for column in self._table)
        third *= step
        value += step * (slope + step * (second * 0.5 + third * (1 / 6)))
        slope += step * (second + third * 0.5)
        second += third
        if not t.min() >= -_REACH:
            far = ~(t >= -_REACH)
            value[far], slope[far], second[far], _ = _probit_derivatives(t[far])
        return value, slope, -second


class Logit(Binary):
    def cdf(self, t: Array) -> Array:
        return special.expit(t)

    def terms(self, t: Array) -> tuple[Array, Array, Array]:
        inside = t.clip(-_EXPONENT, _EXPONENT)
        odds = np.exp(-inside)  # against the class observed
        right = 1 / (1 + odds)
        wrong, value = odds * right, -np.log1p(odds)
        if not t.min() >= -_EXPONENT:
            value = np.minimum(value, t)  # there log F(t) is t
        return value, wrong, wrong * right


class Linear:
    """The linear model, whose likelihood falls as the weighted sum of squares grows."""

    def cdf(self, t: Array) -> Array:
        """The mean for a linear predictor, which is the predictor itself."""
        return t

    def terms(self, t: Array) -> tuple[Array, Array, Array]:
        """-t^2 / 2, its slope, and its curvature with the sign turned."""
        return -0.5 * t * t, -t, np.ones_like(t)

    def information(self, t: Array) -> Array:
        """The expected curvature."""
        return np.ones_like(t)

    def density(self, t: Array) -> tuple[Array, Array]:
        """The first two derivatives of the mean."""
        return np.ones_like(t), np.zeros_like(t)


FAMILIES: dict[str, Binary | Linear] = {
    "probit": Probit(),
    "logit": Logit(),
    "gaussian": Linear(),
}
