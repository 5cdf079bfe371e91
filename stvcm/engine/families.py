"""Response distributions. Links, variances and deviances come from statsmodels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from stvcm.errors import check_choice

_CLASSES = {
    "gaussian": "Gaussian",
    "poisson": "Poisson",
    "binomial": "Binomial",
    "negative_binomial": "NegativeBinomial",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
    "tweedie": "Tweedie",
}
_NAMED = {
    "gaussian": ("gaussian", "Identity"),
    "poisson": ("poisson", "Log"),
    "binomial": ("binomial", "Logit"),
    "logit": ("binomial", "Logit"),
    "probit": ("binomial", "Probit"),
    "negative_binomial": ("negative_binomial", "Log"),
    "gamma": ("gamma", "Log"),
}
_LINKS = ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Sqrt", "LogC")
_LINKS_OF_POWERS = ("InversePower", "InverseSquared")
_CANONICAL = {("poisson", "Log"), ("binomial", "Logit"), ("gamma", "InversePower")}


@dataclass(frozen=True)
class Family:
    """A distribution and a link. A binomial response is a proportion, weighted by its trials."""

    name: str = "gaussian"
    link: str = "Identity"
    shape: float | None = None  # the negative binomial's theta, or the Tweedie's power
    estimate_shape: bool = False

    @classmethod
    def read(cls, family: Any) -> Family:
        """From a name or a statsmodels family."""
        if isinstance(family, str):
            check_choice("family", family, _NAMED)
            return cls(*_NAMED[family], estimate_shape=family == "negative_binomial")
        from statsmodels.genmod import families

        family = family() if isinstance(family, type) else family
        names = [name for name, kind in _CLASSES.items() if type(family) is getattr(families, kind)]
        if not names:
            raise ValueError(
                f"family={family!r} is not known: use one of {', '.join(map(repr, _NAMED))}, or a "
                "family from statsmodels.api.families."
            )
        links = [
            link
            for link in (*_LINKS, *_LINKS_OF_POWERS)
            if link.lower() == type(family.link).__name__.lower().replace("_", "")
        ]
        if not links:
            raise ValueError(
                f"The link {type(family.link).__name__} is not supported: use one of "
                f"{', '.join(_LINKS + _LINKS_OF_POWERS)} from statsmodels.api.families.links."
            )
        shape = None
        if names[0] == "negative_binomial":
            shape = 1 / float(family.alpha)
        elif names[0] == "tweedie":
            shape = float(family.var_power)
        return cls(names[0], links[0], shape)

    def __str__(self) -> str:
        return f"{self.name}, {self.link.lower()} link"

    def __getstate__(self) -> dict[str, object]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @property
    def linear(self) -> bool:
        return (self.name, self.link) == ("gaussian", "Identity")

    @property
    def canonical(self) -> bool:
        """Whether the observed information equals the expected one."""
        return (self.name, self.link) in _CANONICAL

    @property
    def known_scale(self) -> bool:
        return self.name in ("poisson", "binomial", "negative_binomial")

    @cached_property
    def _model(self) -> Any:
        from statsmodels.genmod import families

        options = {}
        if self.name == "negative_binomial":
            options["alpha"] = 1 / (self.shape or 1.0)
        elif self.name == "tweedie":
            options["var_power"] = self.shape or 1.0
        link = getattr(families.links, self.link)()
        return getattr(families, _CLASSES[self.name])(link=link, check_link=False, **options)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return eta if self.linear else self._model.link.inverse(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of the mean."""
        if self.linear:
            return np.ones_like(eta)
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._model.link.inverse_deriv(eta))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean) if self.linear else self._model.variance(mean)

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return self._model.variance.deriv(mean)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A linear predictor near the data, moved off the edge of its range."""
        if self.name == "binomial":
            return self._model.link((weights * y + 0.5) / (weights + 1))
        return self._model.link(y + 0.1 * (self.known_scale | (y <= 0)))

    def score(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log likelihood's derivative in each row's linear predictor, at scale 1."""
        mean = self.mean(eta)
        with np.errstate(all="ignore"):
            return weights * (y - mean) * self.slope(eta) / self.variance(mean)

    def expected_weights(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return weights * self.slope(eta) ** 2 / self.variance(self.mean(eta))

    def observed_weights(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Minus the log likelihood's second derivative, which Laplace's approximation needs."""
        expected = self.expected_weights(weights, eta)
        if self.canonical:
            return expected
        mean, slope = self.mean(eta), self.slope(eta)
        variance = self.variance(mean)
        bend = (
            self._model.link.inverse_deriv2(eta) - slope**2 * self.variance_slope(mean) / variance
        )
        return expected - weights * (y - mean) * bend / variance

    def weight_slopes(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The derivative of the observed weights, by central differences."""
        bounded = self.link in ("Identity", "Sqrt", *_LINKS_OF_POWERS)  # eta has the data's units
        step = 1e-4 * (np.abs(eta) + 1e-100 if bounded else 1.0)
        above, below = (self.observed_weights(y, weights, eta + s) for s in (step, -step))
        return (above - below) / (2 * step)

    def deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> float:
        """Infinite where the mean leaves the family's range."""
        mean = self.mean(eta)
        low = -np.inf if self.name == "gaussian" else 0
        if not ((mean >= low) & (mean <= (1 if self.name == "binomial" else 1e150))).all():
            return np.inf
        with np.errstate(all="ignore"):
            deviance = float(self._model.deviance(y, mean, var_weights=weights))
        return deviance if np.isfinite(deviance) else np.inf

    def saturated(self, y: np.ndarray, weights: np.ndarray) -> Saturated:
        y, w = y[weights > 0], weights[weights > 0]
        if self.name == "poisson":
            constant = w @ (xlogy(y, y) - y - gammaln(y + 1))
        elif self.name == "binomial":
            ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w * (1 - y) + 1)
            constant = ways.sum() + w @ (xlogy(y, y) + xlogy(1 - y, 1 - y))
        elif self.name == "negative_binomial":
            constant = self._model.loglike(y, np.maximum(y, 1e-300), var_weights=w)
        else:  # exact but for the Tweedie, where it is the extended quasi-likelihood
            constant = -0.5 * np.log(self.variance(np.where(y == 0, 1 / 6, y))).sum()
        distinct = np.unique(w[: 0 if self.known_scale else None], return_counts=True)
        return Saturated(self.name, float(constant), *distinct)

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, weights: np.ndarray, scale: float
    ) -> np.ndarray:
        """A new response from the model."""
        mean, w = self.mean(eta), np.where(weights > 0, weights, 1)
        if self.name == "gaussian":
            return rng.normal(mean, np.sqrt(scale / w))
        if self.name == "gamma":
            return rng.gamma(w / scale, mean * scale / w)
        if self.name == "inverse_gaussian":
            return rng.wald(mean, w / scale)
        if self.name == "poisson":
            return rng.poisson(mean * w) / w
        if self.name == "negative_binomial" and self.shape is not None:
            return rng.negative_binomial(self.shape * w, self.shape / (self.shape + mean)) / w
        if self.name == "binomial":
            trials = np.maximum(np.rint(w), 1).astype(int)
            return rng.binomial(trials, mean) / trials
        raise ValueError(f"The {self.name} family has no bootstrap. Use method='spectral'.")


@dataclass(frozen=True, eq=False)
class Saturated:
    """The log likelihood of a perfect fit, as a function of the scale. It adds over rows."""

    family: str
    constant: float
    weights: np.ndarray  # the distinct prior weights, where the scale is estimated
    counts: np.ndarray

    def __add__(self, other: Saturated) -> Saturated:
        weights, number = np.unique(np.append(self.weights, other.weights), return_inverse=True)
        counts = np.bincount(number, np.append(self.counts, other.counts))
        return Saturated(self.family, self.constant + other.constant, weights, counts)

    def __call__(self, scale: float) -> float:
        shape = self.weights / scale
        if self.family == "gamma":
            each = shape * np.log(shape) - shape - gammaln(shape)
        else:
            each = np.log(shape / (2 * np.pi)) / 2
        return self.constant + float(self.counts @ each)

    def best_scale(self, deviance: float, fixed: int) -> float:
        """The scale that maximises the likelihood, with `fixed` effects integrated out."""
        if not len(self.weights):
            return 1.0
        normal = max(deviance, 1e-300) / (self.counts.sum() - fixed)
        if self.family != "gamma":
            return normal
        from scipy.optimize import brentq
        from scipy.special import digamma

        def slope(scale: float) -> float:
            shape = self.weights / scale
            bend = self.counts @ (shape * (np.log(shape) - digamma(shape)))
            return 2 * bend - fixed - deviance / scale

        # The sum above lies between n / 2 and n, which brackets the root.
        low = deviance / (2 * self.counts.sum())
        return brentq(slope, low, 1.01 * normal, rtol=1e-14, xtol=1e-300)
