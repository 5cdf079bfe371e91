"""What every response distribution provides.

A row with prior weight w has mean mu = inverse link(eta) and variance scale * V(mu) / w. Its log
likelihood is that of a perfect fit, less half its deviance over the scale:

    log f(y) = saturated(y, scale) - deviance(y, mu) / (2 scale).

The engine needs these two, and their derivatives in eta. V and the deviance come from statsmodels.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cache, cached_property, reduce
from typing import Any, ClassVar

import numpy as np

from stvcm.errors import DataError, check_choice, listing, suggestion
from stvcm.families.calls import LACKING, Call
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
    # Whether a weight of 2 stands for two equal rows, in place of a row with half the variance.
    repeats: bool = False

    name: ClassVar[str]
    spellings: ClassVar[Mapping[str, str]] = {}  # what family= accepts, with the link of each
    signature: ClassVar[tuple[str, ...]] = ("link",)  # the arguments of a spelling, in R's order
    mgcv_repeats: ClassVar[bool] = False
    statsmodels_name: ClassVar[str]
    canonical_link: ClassVar[str | None] = None
    concave_links: ClassVar[tuple[str, ...]] = ()  # besides the canonical one
    known_scale: ClassVar[bool] = False
    discrete: ClassVar[bool] = False  # the response times its weight is a count
    counts_trials: ClassVar[bool] = False  # the response is a share of `weights` trials
    mean_range: ClassVar[tuple[float, float]] = (0, 1e150)
    shape_name: ClassVar[str | None] = None  # among the `parameters`

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _FAMILIES[cls.name] = cls

    @staticmethod
    def read(family: Any, mgcv: bool = False) -> Family:
        """From a name, a call as R writes it, or a statsmodels family.

        With `mgcv`, weights mean what they do there, which differs for some families (`repeats`).
        """
        if isinstance(family, Family):
            return family
        named = {word: kind for kind in _FAMILIES.values() for word in kind.spellings}
        call = Call.parse(family) if isinstance(family, str) else None
        if call is None:
            from statsmodels.genmod import families

            family = family() if isinstance(family, type) else family
            for name, kind in _FAMILIES.items():
                if type(family) is getattr(families, name.title().replace("_", ""), None):
                    return kind(link_name(family.link), kind.shape_of(family))
        elif call.name in named:
            kind = named[call.name]
            found = kind.from_call(call.matched(kind.signature))
            return replace(found, repeats=mgcv and found.mgcv_repeats)
        elif call.name in LACKING:
            raise call.error(
                f"mgcv's {call.name} is not available here. The nearest is {LACKING[call.name]}."
            )
        raise ValueError(
            f"family={family!r} is not known: use one of {listing(sorted(named), 40)}, or a family "
            f"from statsmodels.api.families.{suggestion(call.name, named) if call else ''}"
        )

    @classmethod
    def from_call(cls, call: Call) -> Family:
        return cls(call.link(cls.spellings[call.name]), **cls.options(call))

    def __str__(self) -> str:
        return f"{self.name}, {self.link.lower()} link"

    def __getstate__(self) -> dict[str, object]:
        return asdict(self)

    def to_state(self) -> dict[str, Any]:
        return {"name": self.name, **asdict(self)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], context: Any = None) -> Family:
        check_choice("link", state["link"], LINKS)
        kind = _FAMILIES[state["name"]]
        return kind(**{own.name: state[own.name] for own in fields(kind) if own.name in state})

    # What each family says for itself.

    @abstractmethod
    def check_response(self, y: np.ndarray, weights: np.ndarray, check: RowCheck) -> None:
        """Refuse values that this distribution cannot give."""

    @abstractmethod
    def saturated_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        """The part of a perfect fit's log likelihood that does not depend on the scale."""

    def precisions(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What the rest of it depends on, as a ratio to the scale; 0 in a row that has none."""
        return weights

    def saturated_in_scale(self, precision: np.ndarray) -> np.ndarray:
        """That rest, for each of the `precisions` over the scale."""
        return np.log(precision / (2 * np.pi)) / 2

    def best_scale(self, saturated: Saturated, deviance: float, fixed: float) -> float:
        """The scale that maximises the likelihood, with `fixed` effects integrated out."""
        return max(deviance, 1e-300) / (saturated.counts.sum() - fixed)

    def distribution(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        """The SciPy distribution of the response; for counts, of the response times its weight."""
        raise DataError(
            f"This {self.name} family has a mean and a variance but no distribution to draw from, "
            "so it cannot be simulated and has no interval for a new observation. Use one that "
            'has, such as "negative_binomial", "tweedie" or "beta"; or for a test, '
            'method="spectral".'
        )

    @classmethod
    def options(cls, call: Call) -> dict[str, Any]:
        """The fields that the arguments of a spelling set, besides the link."""
        return {}

    @classmethod
    def shape_of(cls, family: Any) -> float | None:
        """The `shape` of a statsmodels family."""
        return None

    def statsmodels_options(self) -> dict[str, float]:
        return {}

    def caution(self, dispersion: float, residual_dof: float) -> str:
        """What needs care in a fit whose residuals show this dispersion, if anything."""
        return ""

    @property
    def parameters(self) -> dict[str, float]:
        """The family's own, whether given or estimated."""
        return {self.shape_name: self.shape} if self.shape_name and self.shape is not None else {}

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

        kind = getattr(families, self.statsmodels_name)
        return kind(link=self._link, check_link=False, **self.statsmodels_options())

    @property
    def _link(self) -> Any:
        return link_function(self.link)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return eta if self.linear else self._link.inverse(eta)

    @property
    def mean_is_exponential(self) -> bool:
        return self.link == "Log"

    def integrated_mean(self, eta: np.ndarray, variance: np.ndarray, nodes: int = 32) -> np.ndarray:
        """The average of the mean, if the linear predictor is normal about eta."""
        if self.linear or not variance.any():
            return self.mean(eta)
        if self.mean_is_exponential:
            return self.mean(eta + variance / 2)
        if self.link in POWERS:  # to second order, since an inverse has no average
            power = POWERS[self.link]
            return self.mean(eta) * (1 + power * (power - 1) * variance / (2 * eta**2))
        sd, (z, mass) = np.sqrt(variance), normal_nodes(nodes)
        return reduce(np.add, (m * self.mean(eta + at * sd) for at, m in zip(z, mass, strict=True)))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """d mu / d eta."""
        if self.linear:
            return np.ones_like(eta)
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._link.inverse_deriv(eta))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """V(mu)."""
        return np.ones_like(mean) if self.linear else self._model.variance(mean)

    def counts(self, weights: np.ndarray) -> np.ndarray:
        """How many rows each stands for."""
        return weights if self.repeats else 1.0 * (weights > 0)

    def precision(self, weights: np.ndarray) -> np.ndarray:
        """The weights, as far as they narrow a single row's distribution."""
        return weights

    def row_precision(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The scale over a row's variance."""
        return self.precision(weights) / self.variance(mean)

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return self._model.variance.deriv(mean)

    def starting_eta(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A linear predictor near the data, moved off the edge of its range."""
        return self._link(y + 0.1 * (self.discrete | (y <= 0)))

    def score(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log likelihood's derivative in each row's linear predictor, at scale 1."""
        mean = self.mean(eta)
        with np.errstate(all="ignore"):
            return weights * (self.inside(y) - mean) * self.slope(eta) / self.variance(mean)

    def expected_weights(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # a mean that has run away gets no weight
            return weights * self.slope(eta) ** 2 / self.variance(self.mean(eta))

    def observed_weights(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Minus the log likelihood's second derivative, which Laplace's approximation needs."""
        expected = self.expected_weights(weights, eta)
        if self.canonical:
            return expected
        mean, slope = self.mean(eta), self.slope(eta)
        with np.errstate(all="ignore"):  # a mean that has run away fails in the factorization
            relative = self.variance_slope(mean) / (variance := self.variance(mean))
            bend = self._link.inverse_deriv2(eta) - slope**2 * relative
            return expected - weights * (self.inside(y) - mean) * bend / variance

    def eta_unit(self, weights: np.ndarray, eta: np.ndarray) -> np.ndarray | float:
        """A change of the linear predictor over which the observed weights change markedly."""
        return np.abs(eta) + 1e-100 if self.link in POWERS else 1.0

    def weight_slopes(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The derivative of the observed weights, by central differences."""
        step = 1e-4 * self.eta_unit(weights, eta)
        above, below = (self.observed_weights(y, weights, eta + s) for s in (step, -step))
        return (above - below) / (2 * step)

    def unit_deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each row's part of the deviance, with its weight in it."""
        y, mean = self.inside(y), self.mean(eta)
        with np.errstate(all="ignore"):
            return self._model.resid_dev(y, mean, var_weights=weights) ** 2

    def row_deviances(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """`unit_deviance` for several values of each row's eta, (k, n); infinite out of range."""
        mean, (low, high) = self.mean(eta), self.mean_range
        with np.errstate(all="ignore"):
            values = np.array([self.unit_deviance(y, weights, own) for own in eta])
        possible = (mean >= low) & (mean <= high) & ((eta > 0) | (self.link != "Sqrt"))
        return np.where(possible & ~np.isnan(values), values, np.inf)

    def deviance(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> float:
        """Infinite where the mean leaves the family's range."""
        mean, (low, high) = self.mean(eta), self.mean_range
        if not ((mean >= low) & (mean <= high)).all():
            return np.inf
        if self.link == "Sqrt" and ((eta < 0) & (y * weights > 0)).any():
            return np.inf  # a long step can pass through zero, to a false mode beyond it
        with np.errstate(all="ignore"):
            deviance = float(self.unit_deviance(y, weights, eta).sum())
        return deviance if np.isfinite(deviance) else np.inf

    def saturated(self, y: np.ndarray, weights: np.ndarray) -> Saturated:
        y, w = y[weights > 0], weights[weights > 0]
        precisions = 0 * w if self.known_scale else self.precisions(y, w)
        distinct = _tally(precisions[precisions > 0], self.counts(w)[precisions > 0])
        return Saturated(self, float(self.saturated_constant(y, w)), *distinct)

    def cdf(
        self, y: np.ndarray, mean: np.ndarray, weights: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y <= y); NaN if y is no whole count where the family needs one."""
        law = self.distribution(mean, weights, scale)
        if not self.discrete:
            return (upto := law.cdf(self.inside(y))), upto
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


@cache
def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite quadrature for a standard normal variable: its values, and their masses."""
    z, mass = np.polynomial.hermite_e.hermegauss(count)
    return z, mass / mass.sum()


@dataclass(frozen=True, eq=False)
class Saturated:
    """The log likelihood of a perfect fit, as a function of the scale. It adds over rows."""

    family: Family
    constant: float
    weights: np.ndarray  # the distinct `Family.precisions`, where the scale is estimated
    counts: np.ndarray

    def __add__(self, other: Saturated) -> Saturated:
        both = _tally(np.append(self.weights, other.weights), np.append(self.counts, other.counts))
        return Saturated(self.family, self.constant + other.constant, *both)

    def __call__(self, scale: float) -> float:
        each = self.family.saturated_in_scale(self.weights / scale)
        return self.constant + float(self.counts @ each)

    def best_scale(self, deviance: float, fixed: float) -> float:
        return 1.0 if self.family.known_scale else self.family.best_scale(self, deviance, fixed)


def _tally(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, number = np.unique(values, return_inverse=True)
    return distinct, np.bincount(number, counts)


def overdispersion(family: Family, dispersion: float, residual_dof: float, remedy: str) -> str:
    """The caution of a family whose scale is 1, if the residuals clearly vary more."""
    if dispersion <= max(1.25, 1 + 5 * np.sqrt(2 / residual_dof)):
        return ""
    return (
        f"Overdispersion: the residuals vary {dispersion:.2f} times as much as the {family.name} "
        f"family allows, so bands and tests are too confident. Use {remedy}."
    )
