"""What follows for the response, when each row's linear predictor is normal and uncertain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, stdtrit

from stvcm.engine.errors.ep import Normal, Tilted
from stvcm.errors import DataError
from stvcm.families import Family
from stvcm.families.family import normal_nodes
from stvcm.families.links import POWERS
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.columns import chunks
from stvcm.linalg.rows import Rows

_NODES = np.linspace(-4, 4, 81)[:, None]  # standard deviations of the linear predictor
_MASS = np.exp(-(_NODES[:, 0] ** 2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_HALVINGS = 30


def separated(family: Family, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The rows of a level whose outcomes all lay at an edge, where eta stands for infinity."""
    if not family.floor:
        return np.zeros(len(eta), dtype=bool)
    mean, (low, high) = family.mean(eta), family.mean_range
    return (np.minimum(mean - low, high - mean) < 1e4 * family.floor) & (variance > 10)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Arrays are by row, and variances are on the link scale."""

    family: Family
    scale: float
    eta: np.ndarray
    variance: np.ndarray  # of the estimate of eta
    of_errors: np.ndarray  # the part of that which is the correlated errors'
    own: np.ndarray  # what a new observation adds to eta; if Gaussian, all its error
    weights: np.ndarray
    dof: float = np.inf

    @property
    def mean(self) -> np.ndarray:
        """With the errors integrated over, and the coefficients at their estimates."""
        return self.family.integrated_mean(self.eta, self.of_errors + self.own)

    def mean_at(self, z: np.ndarray | float) -> np.ndarray:
        """The mean, if eta lies z standard errors from its estimate."""
        return self.family.integrated_mean(self.eta + z * np.sqrt(self.variance), self.own)

    @property
    def se(self) -> np.ndarray:
        """Of the mean. Without errors in it, by the delta method, as is customary."""
        family, with_errors = self.family, self.of_errors + self.own > 0
        by_slope = np.sqrt(self.variance) * np.abs(family.slope(self.eta))
        if family.link in POWERS or not with_errors.any():
            return by_slope
        with np.errstate(all="ignore"):  # where the data say nothing, it is infinite
            if family.mean_is_exponential:
                overall = family.integrated_mean(self.eta, self.variance + self.own)
                sd = overall * np.sqrt(np.expm1(self.variance))
            else:
                z, mass = normal_nodes(24)
                means = self.mean_at(z[:, None])
                sd = np.sqrt(mass @ (means - mass @ means) ** 2)
        return np.where(with_errors, sd, by_slope)

    def limits(self, level: float) -> np.ndarray:
        """Of the mean, (2, n)."""
        z = float(stdtrit(min(self.dof, 1e9), (1 + level) / 2))
        return np.sort([self.mean_at(-z), self.mean_at(z)], axis=0)

    def exceeds(self, value: np.ndarray | float) -> np.ndarray:
        """The chance that the mean is above a value, by bisection on z."""
        side, z = np.sign(self.family.slope(self.eta) + 1e-300), np.zeros(len(self.eta))
        for step in 4 / 2.0 ** np.arange(20):
            z += np.where(self.mean_at(side * z) > value, -step, step)
        return ndtr(-z)

    def on(self, rows: np.ndarray) -> Forecast:
        names = ("eta", "variance", "of_errors", "own", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def settled(self) -> Forecast:
        """With `separated` rows taken as certain. Their variance would put half the mass afar."""
        certain = separated(self.family, self.eta, self.variance)
        return replace(self, variance=np.where(certain, 0, self.variance))

    # A new observation.

    @cached_property
    def _sd(self) -> np.ndarray:
        return np.sqrt(self.settled().variance + self.own)

    def _means(self, rows: slice, nodes: np.ndarray = _NODES) -> np.ndarray:
        """(nodes, rows)."""
        low, high = self.family.mean_range
        means = self.family.mean(self.eta[rows] + self._sd[rows] * nodes)
        return np.clip(means, low + 1e-12, high - 1e-12)

    def _pieces(self) -> list[slice]:
        return list(chunks(len(self.eta), 4 * len(_NODES)))

    def observation_moments(self) -> np.ndarray:
        """The mean and the SD, with the coefficients integrated over too: (2, n)."""
        if self.family.linear:
            return np.array([self.eta, self._sd])
        # Under a log link much of the variance can lie beyond the last of the usual nodes.
        z, mass = (_NODES[:, 0], _MASS) if self.family.link in POWERS else normal_nodes(60)
        return np.hstack(
            [self._moments(self._means(rows, z[:, None]), mass, rows) for rows in self._pieces()]
        )

    def observation_sd(self) -> np.ndarray:
        return self.observation_moments()[1]

    def _moments(self, means: np.ndarray, mass: np.ndarray, rows: slice) -> np.ndarray:
        within = self.scale / self.family.row_precision(means, self.weights[rows])
        centre = mass @ means
        return np.array([centre, np.sqrt(mass @ (within + (means - centre) ** 2))])

    def quantile(self, share: np.ndarray | float) -> np.ndarray:
        if self.family.linear:
            return self.eta + self._sd * stdtrit(min(self.dof, 1e9), share)
        share = np.broadcast_to(share, len(self.eta))
        return np.concatenate([self._quantile(rows, share[rows]) for rows in self._pieces()])

    def _quantile(self, rows: slice, share: np.ndarray) -> np.ndarray:
        """By bisection, from the limits that Cantelli's inequality guarantees."""
        family, means, w = self.family, self._means(rows), self.weights[rows]
        unit = w if family.discrete else 1.0  # counts are of the response times its weight
        centre, sd = self._moments(means, _MASS, rows)
        low = unit * (centre - sd * np.sqrt((1 - share) / share)) - family.discrete
        high = unit * (centre + sd * np.sqrt(share / (1 - share)))
        law = family.distribution(means, w, self.scale)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            enough = _MASS @ law.cdf(middle) >= share
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            if family.discrete and (high - low < 1).all():
                break
        if family.discrete:
            return np.floor(high) / unit
        # A limit at the edge includes it, as for Tweedie's zeros.
        lowest, highest = family.mean_range
        return np.where(low < lowest, lowest, np.minimum(high, highest))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """P(Y < y) and P(Y <= y), (2, n); NaN where the family has no such distribution."""
        if self.family.linear:
            return ndtr([(y - self.eta) / self._sd] * 2)
        each = (
            self.family.cdf(y[rows] + 0 * _NODES, self._means(rows), self.weights[rows], self.scale)
            for rows in self._pieces()
        )
        try:
            return np.hstack([_MASS @ np.array(both) for both in each])
        except DataError:
            return np.full((2, len(y)), np.nan)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        family, normal = self.family, Normal(self.eta, self._sd**2 + 1e-12)
        if family.linear:
            return normal.log_density(y)
        if not family.has_likelihood:
            return np.full(len(y), np.nan)
        rows = replace(Rows.of_mean(y), weights=self.weights)
        pairs, number = distinct_rows(np.column_stack([y, self.weights]))
        saturated = np.array([family.saturated(*pair[:, None])(self.scale) for pair in pairs])
        return Tilted(rows, family, self.scale, normal, normal).log_integrals + saturated[number]


@dataclass(frozen=True, eq=False)
class HurdleForecast:
    """The response is a presence times an amount. The two are fitted apart, and so independent."""

    presence: Forecast
    amount: Forecast

    @property
    def mean(self) -> np.ndarray:
        return self.presence.mean * self.amount.mean

    @property
    def se(self) -> np.ndarray:
        (p, dp), (a, da) = ((own.mean, own.se) for own in (self.presence, self.amount))
        return np.sqrt((p * da) ** 2 + (a * dp) ** 2 + (dp * da) ** 2)

    def limits(self, level: float) -> np.ndarray:
        """On the log scale, the parts' distances to their own limits add in squares (Zou 2008)."""
        parts = self.presence, self.amount
        with np.errstate(all="ignore"):
            middles = [np.log(own.mean_at(0)) for own in parts]
            far = [np.log(own.limits(level)) - at for own, at in zip(parts, middles, strict=True)]
            return np.exp(sum(middles) + np.array([[-1], [1]]) * np.hypot(*far))

    def exceeds(self, value: float) -> np.ndarray:
        given = (value / np.maximum(self.presence.mean_at(z), 1e-300) for z in _NODES[::4, 0])
        return _MASS[::4] @ np.array(list(map(self.amount.exceeds, given))) / _MASS[::4].sum()

    def on(self, rows: np.ndarray) -> HurdleForecast:
        return HurdleForecast(self.presence.on(rows), self.amount.on(rows))

    def observation_sd(self) -> np.ndarray:
        (p, _), (a, sd) = self.presence.observation_moments(), self.amount.observation_moments()
        return np.sqrt(p * sd**2 + p * (1 - p) * a**2)

    def quantile(self, share: float) -> np.ndarray:
        within = 1 - (1 - share) / self.presence.observation_moments()[0]
        return np.where(within > 0, self.amount.quantile(np.clip(within, 1e-9, 1 - 1e-9)), 0)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        found, some = self.presence.cdf(1.0 * (y > 0)), y > 0
        if some.any():
            zero = found[0, some]
            found[:, some] = zero + (1 - zero) * self.amount.on(some).cdf(y[some])
        return found

    def log_density(self, y: np.ndarray) -> np.ndarray:
        found, some = self.presence.log_density(1.0 * (y > 0)), y > 0
        if some.any():
            found[some] += self.amount.on(some).log_density(y[some])
        return found


def combined(parts: Sequence[Forecast]) -> Forecast | HurdleForecast:
    """From one model's forecast, or from a hurdle's two."""
    return parts[0] if len(parts) == 1 else HurdleForecast(*(own.settled() for own in parts))
