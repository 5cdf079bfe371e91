"""What every response distribution provides.

A row with prior weight w has mean mu = inverse link(eta) and variance scale * V(mu) / w. Its log
likelihood is that of a perfect fit, less half its deviance over the scale:

    log f(y) = saturated(y, scale) - deviance(y, mu) / (2 scale).

The engine needs these two, and their derivatives in eta. V and the deviance come from statsmodels.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from stvcm.errors import DataError, check_choice
from stvcm.families.links import LINKS, POWERS, link_function, link_name
from stvcm.inputs.columns import RowCheck

_FAMILIES: dict[str, type[Family]] = {}


@dataclass(frozen=True)
class Family(ABC):
    """A distribution and a link. Subclasses register themselves under their `name`."""

    link: str
    shape: float | None = None  # the family's own parameter, if it has one
    estimate_shape: bool = False
    # Under separation, how far responses are moved off the edge of their range. That keeps the
    # estimates of a level that is all zero finite, and is too little to move any other.
    floor: float = 0.0

    name: ClassVar[str]
    spellings: ClassVar[Mapping[str, str]] = {}  # what family= accepts, with the link of each
    statsmodels_name: ClassVar[str]
    canonical_link: ClassVar[str | None] = None
    concave_links: ClassVar[tuple[str, ...]] = ()  # besides the canonical one
    known_scale: ClassVar[bool] = False
    discrete: ClassVar[bool] = False  # the response times its weight is a count
    counts_trials: ClassVar[bool] = False  # the response is a share of `weights` trials
    mean_range: ClassVar[tuple[float, float]] = (0, 1e150)
    shape_name: ClassVar[str | None] = None  # in the summary
    shape_search: ClassVar[tuple[float, float, float] | None] = None  # lowest, start, highest

    def __init_subclass__(cls) -> None:
        _FAMILIES[cls.name] = cls

    @staticmethod
    def read(family: Any) -> Family:
        """From a name or a statsmodels family."""
        named = {word: kind for kind in _FAMILIES.values() for word in kind.spellings}
        if isinstance(family, str):
            check_choice("family", family, named)
            kind = named[family]
            return kind(kind.spellings[family], estimate_shape=kind.shape_search is not None)
        from statsmodels.genmod import families

        family = family() if isinstance(family, type) else family
        for kind in _FAMILIES.values():
            if type(family) is getattr(families, kind.statsmodels_name):
                return kind(link_name(family.link), kind.shape_of(family))
        raise ValueError(
            f"family={family!r} is not known: use one of {', '.join(map(repr, named))}, or a "
            "family from statsmodels.api.families."
        )

    def __str__(self) -> str:
        return f"{self.name}, {self.link.lower()} link"

    def __getstate__(self) -> dict[str, object]:
        return asdict(self)

    def to_state(self) -> dict[str, Any]:
        return {"name": self.name, **asdict(self)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], context: Any = None) -> Family:
        check_choice("link", state["link"], LINKS)
        return _FAMILIES[state["name"]](
            state["link"], state["shape"], state["estimate_shape"], state.get("floor", 0.0)
        )

    # What each family says for itself.

    @abstractmethod
    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        """Refuse values that this distribution cannot give."""

    @abstractmethod
    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        """The part of a perfect fit's log likelihood that does not depend on the scale."""

    def precisions(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What the rest of it depends on, as a ratio to the scale."""
        return weights

    def saturated_in_scale(self, precision: np.ndarray) -> np.ndarray:
        """That rest, for each of the `precisions` over the scale."""
        return np.log(precision / (2 * np.pi)) / 2

    def best_scale(self, saturated: Saturated, deviance: float, fixed: int) -> float:
        """The scale that maximises the likelihood, with `fixed` effects integrated out."""
        return max(deviance, 1e-300) / (saturated.counts.sum() - fixed)

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        """The SciPy distribution of the response; for counts, of the response times its weight."""
        raise DataError(f"The {self.name} family cannot be simulated. Use method='spectral'.")

    @classmethod
    def shape_of(cls, family: Any) -> float | None:
        """The `shape` of a statsmodels family."""
        return None

    def statsmodels_options(self) -> dict[str, float]:
        return {}

    def caution(self, dispersion: float, residual_dof: float) -> str:
        """What needs care in a fit whose residuals show this dispersion, if anything."""
        return ""

    # What follows from the link and the variance function.

    @property
    def linear(self) -> bool:
        """Whether the model is a linear mixed model, which needs no iteration."""
        return False

    @property
    def has_likelihood(self) -> bool:
        """False if there is only a quasi-likelihood, which cannot compare models."""
        return True

    @property
    def reaches_edge(self) -> bool:
        """Whether a response can lie where the link is infinite, as a count of zero does."""
        return self.discrete

    def inside(self, y: np.ndarray) -> np.ndarray:
        """The response, moved by the `floor`."""
        return np.clip(y, self.floor, self.mean_range[1] - self.floor) if self.floor else y

    @property
    def canonical(self) -> bool:
        """Whether the observed information equals the expected one."""
        return self.link == self.canonical_link

    @property
    def concave(self) -> bool:
        """Whether the log likelihood is concave in eta for any data, and so has one mode."""
        return self.canonical or self.link in self.concave_links

    @cached_property
    def _model(self) -> Any:
        from statsmodels.genmod import families

        kind, link = getattr(families, self.statsmodels_name), link_function(self.link)
        return kind(link=link, check_link=False, **self.statsmodels_options())

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return eta if self.linear else self._model.link.inverse(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mu / d eta."""
        if self.linear:
            return np.ones_like(eta)
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._model.link.inverse_deriv(eta))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """V(mu)."""
        return np.ones_like(mean) if self.linear else self._model.variance(mean)

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return self._model.variance.deriv(mean)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A linear predictor near the data, moved off the edge of its range."""
        return self._model.link(y + 0.1 * (self.known_scale | (y <= 0)))

    def score(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log likelihood's derivative in each row's linear predictor, at scale 1."""
        mean = self.mean(eta)
        with np.errstate(all="ignore"):
            return weights * (self.inside(y) - mean) * self.slope(eta) / self.variance(mean)

    def expected_weights(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return weights * self.slope(eta) ** 2 / self.variance(self.mean(eta))

    def working_variance(
        self, weights: np.ndarray, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the working response: the known part, and what multiplies any overdispersion."""
        return 1 / self.expected_weights(weights, eta), np.ones_like(eta)

    def with_overdispersion(self, variance: float) -> Family:
        """The family whose shape gives that overdispersion."""
        return self

    def toward(self, eta: np.ndarray, target: np.ndarray) -> np.ndarray:
        """A step of the linear predictor that is short enough for its linearisation to hold."""
        reach = 0.5 * np.abs(eta) if self.link in POWERS else 2.0
        return eta + np.clip(target - eta, -reach, reach)

    def observed_weights(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Minus the log likelihood's second derivative, which Laplace's approximation needs."""
        expected = self.expected_weights(weights, eta)
        if self.canonical:
            return expected
        mean, slope = self.mean(eta), self.slope(eta)
        relative = self.variance_slope(mean) / (variance := self.variance(mean))
        with np.errstate(all="ignore"):  # a mean that has run away fails in the factorization
            bend = self._model.link.inverse_deriv2(eta) - slope**2 * relative
            return expected - weights * (self.inside(y) - mean) * bend / variance

    def weight_slopes(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The derivative of the observed weights, by central differences."""
        step = 1e-4 * (np.abs(eta) + 1e-100 if self.link in POWERS else 1.0)
        above, below = (self.observed_weights(y, weights, eta + s) for s in (step, -step))
        return (above - below) / (2 * step)

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each row's part of the deviance, with its weight in it."""
        y, mean = self.inside(y), self.mean(eta)
        with np.errstate(all="ignore"):
            return self._model.resid_dev(y, mean, var_weights=weights) ** 2

    def deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> float:
        """Infinite where the mean leaves the family's range."""
        mean, (low, high) = self.mean(eta), self.mean_range
        if not ((mean >= low) & (mean <= high)).all():
            return np.inf
        with np.errstate(all="ignore"):
            deviance = float(self.unit_deviance(y, weights, eta).sum())
        return deviance if np.isfinite(deviance) else np.inf

    def saturated(self, y: np.ndarray, weights: np.ndarray) -> Saturated:
        y, w = y[weights > 0], weights[weights > 0]
        distinct = np.unique(
            w[:0] if self.known_scale else self.precisions(y, w), return_counts=True
        )
        return Saturated(self, float(self.saturated_constant(y, w)), *distinct)

    def cdf(
        self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y <= y); NaN if y is no whole count where the family needs one."""
        law = self.distribution(mean, weights, scale)
        if not self.discrete:
            return law.cdf(y), law.cdf(y)
        total = np.where(
            np.isclose(y * weights, np.rint(y * weights)), np.rint(y * weights), np.nan
        )
        return law.cdf(total - 1), law.cdf(total)

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, weights: np.ndarray, scale: float
    ) -> np.ndarray:
        """A new response from the model."""
        w = np.where(weights > 0, weights, 1)
        w = np.maximum(np.rint(w), 1) if self.counts_trials else w
        values = self.distribution(self.mean(eta), w, scale).rvs(len(eta), random_state=rng)
        return values / w if self.discrete else values


@dataclass(frozen=True, eq=False)
class Saturated:
    """The log likelihood of a perfect fit, as a function of the scale. It adds over rows."""

    family: Family
    constant: float
    weights: np.ndarray  # the distinct `Family.precisions`, where the scale is estimated
    counts: np.ndarray

    def __add__(self, other: Saturated) -> Saturated:
        weights, number = np.unique(np.append(self.weights, other.weights), return_inverse=True)
        counts = np.bincount(number, np.append(self.counts, other.counts))
        return Saturated(self.family, self.constant + other.constant, weights, counts)

    def __call__(self, scale: float) -> float:
        each = self.family.saturated_in_scale(self.weights / scale)
        return self.constant + float(self.counts @ each)

    def best_scale(self, deviance: float, fixed: int) -> float:
        return 1.0 if self.family.known_scale else self.family.best_scale(self, deviance, fixed)


def overdispersion(family: Family, dispersion: float, residual_dof: float, remedy: str) -> str:
    """The caution of a family whose scale is 1, if the residuals clearly vary more."""
    if dispersion <= max(1.25, 1 + 5 * np.sqrt(2 / residual_dof)):
        return ""
    return (
        f"Overdispersion: the residuals vary {dispersion:.2f} times as much as the {family.name} "
        f"family allows, so bands and tests are too confident. Use {remedy}."
    )
