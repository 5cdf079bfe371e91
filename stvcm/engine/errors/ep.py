"""Expectation propagation (EP): correlated errors on the link scale of another family.

Each row's likelihood f(y | eta) is replaced by a normal *site*: an observation z of eta, with
variance 1 / tau. The rest is then the Gaussian fit of `gls`, whose V has 1 / tau added. With P as
there and a = P z, row i's eta has, without its own site, the *cavity* distribution

    mean m = z_i - a_i / P_ii,        variance v = 1 / P_ii - 1 / tau_i.

Let Z, M and V be the integral, mean and variance of N(eta; m, v) f(y_i | eta). The new site is the
one that would give that mean and variance (Rasmussen and Williams 2006, section 3.6):

    tau = 1 / V - 1 / v,        tau z = M / V - m / v.

Once the sites have settled, the likelihood is the Gaussian one times each Z / N(z; m, v + 1 / tau).
Its gradient in the covariance is the Gaussian one, and in the family's parameters that of the Z.

A quasi-likelihood does not integrate to 1, which misleads its scale wherever counts are small. So a
search holds that scale, and `ErrorFit.settle_scale` finds it from the Pearson residuals.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from stvcm.correlation.coordinates import SearchScale
from stvcm.correlation.model import Sites
from stvcm.correlation.parts import VARIANCES
from stvcm.engine.errors.gls import GLS, ErrorState, Regression
from stvcm.engine.errors.prior import NoisePrior
from stvcm.engine.parameters import Parameters
from stvcm.engine.quadratic import grid_derivatives, small_grid
from stvcm.families import Family
from stvcm.families.extended import ExtendedFamily
from stvcm.families.family import normal_nodes
from stvcm.linalg.rows import Rows

_NODES, _MASSES = normal_nodes(24)
_MOST_SWEEPS = 12  # at one point of the search
_DAMPING = 0.8  # all sites move at once, so each goes only this share of its way
_FAINTEST = 1e-4  # tau v; a site that should be fainter, or negative, matches the mean alone


class Normal(NamedTuple):
    """A distribution for each row's eta, less its offset."""

    mean: np.ndarray
    variance: np.ndarray

    def times(self, sites: Sites) -> Normal:
        share = self.variance / (self.variance + sites.variance)
        return Normal(self.mean + share * (sites.z - self.mean), share * sites.variance)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return -((values - self.mean) ** 2 / self.variance + np.log(2 * np.pi * self.variance)) / 2


class Tilted:
    """The cavities times the likelihoods, by Gauss-Hermite quadrature about a `guess` at that."""

    def __init__(
        self, rows: Rows, family: Family, scale: float, cavity: Normal, guess: Normal
    ) -> None:
        self.rows, self.cavity = rows, cavity
        for _ in range(10):
            self.eta = guess.mean + np.sqrt(guess.variance) * _NODES[:, None]
            self._prior = cavity.log_density(self.eta) - guess.log_density(self.eta)
            self._prior += np.log(_MASSES)[:, None]
            terms = self._terms(family, scale)
            masses = np.exp(terms - logsumexp(terms, axis=0))
            mean = (masses * self.eta).sum(axis=0)
            variance = np.maximum(
                (masses * (self.eta - mean) ** 2).sum(axis=0), guess.variance / 25
            )
            guess, before = Normal(mean, variance), guess
            if not np.isfinite(mean).all():
                raise np.linalg.LinAlgError("a row's mean has left the range of its family")
            if _divergence(guess, before).max() < 0.3:
                break
        self.normal, self.masses = guess, masses
        self.log_integrals = logsumexp(terms, axis=0)  # each log Z, less a perfect fit's
        self.log_z = float(self.log_integrals.sum() + family.saturated(rows.y, rows.weights)(scale))

    def _terms(self, family: Family, scale: float) -> np.ndarray:
        return self._prior - family.row_deviances(
            self.rows.y, self.rows.weights, self.rows.offset + self.eta
        ) / (2 * scale)

    def log_z_under(self, family: Family, scale: float) -> float:
        """The sum of log Z."""
        saturated = family.saturated(self.rows.y, self.rows.weights)(scale)
        return float(logsumexp(self._terms(family, scale), axis=0).sum() + saturated)

    def pearson(self, family: Family) -> float:
        """The expected sum of the squared Pearson residuals."""
        mean = family.mean(self.rows.offset + self.eta)
        with np.errstate(all="ignore"):
            squares = (self.rows.y - mean) ** 2 * family.row_precision(mean, self.rows.weights)
            return float(
                np.sum(self.masses * squares, where=(self.masses > 0) & np.isfinite(squares))
            )

    def sites(self) -> Sites:
        (m, v), (M, V) = self.cavity, self.normal
        variance = 1 / np.maximum(1 / V - 1 / v, _FAINTEST / v)
        return Sites(m + (M - m) * (1 + variance / v), variance)


def _divergence(one: Normal, other: Normal) -> np.ndarray:
    """Twice Kullback and Leibler's, for distributions that are close."""
    return (one.mean - other.mean) ** 2 / other.variance + np.log(
        one.variance / other.variance
    ) ** 2 / 2


def separated(family: Family, sites: Sites) -> np.ndarray:
    """The rows of a level that is all zero, whose eta has no posterior mean. They keep its mode."""
    return sites.variance > (1e6 if family.floor else np.inf)


def _has_own(family: Family) -> TypeGuard[ExtendedFamily]:
    return isinstance(family, ExtendedFamily) and family.estimate_shape


def _has_scale(family: Family) -> bool:
    return family.has_likelihood and not family.known_scale


def family_bounds(family: Family) -> dict[str, tuple[float, float]]:
    """The family's block of parameters: its own, and then the log of its scale."""
    bounds = dict(zip(family.parameters, family.bounds.T, strict=True)) if _has_own(family) else {}
    return bounds | ({"scale": (-np.inf, np.inf)} if _has_scale(family) else {})


def _family_coordinates(state: ErrorState) -> np.ndarray:
    own = state.family.coordinates if _has_own(state.family) else np.zeros(0)
    return np.append(own, [np.log(state.scale)] * _has_scale(state.family))


def _family_at(state: ErrorState, t: np.ndarray) -> tuple[Family, float]:
    family = state.family.at(t) if _has_own(state.family) else state.family
    return family, float(np.exp(t[-1])) if _has_scale(family) else state.scale


class Propagated(GLS):
    """With the sites updated until they would move the criterion by less than `within`."""

    def __init__(
        self,
        model: Regression,
        coordinates: SearchScale,
        state: ErrorState,
        within: float,
        sweeps: int = _MOST_SWEEPS,
    ) -> None:
        for _ in range(sweeps):
            super().__init__(model, coordinates, state, within / 10)
            old, apart = state.sites, separated(state.family, state.sites)
            cavity = Normal(*np.where(apart, [old.z, np.ones(len(apart))], self._cavity()))
            self.tilted = Tilted(model.rows, state.family, state.scale, cavity, cavity.times(old))
            new = Sites(*np.where(apart, old, self.tilted.sites()))
            self.unsettled = float(_divergence(cavity.times(new), cavity.times(old)).sum())
            kept, added = (1 - _DAMPING) / old.variance, _DAMPING / new.variance
            sites = Sites((kept * old.z + added * new.z) / (kept + added), 1 / (kept + added))
            state = self.onward = self.state._replace(sites=sites)
            if self.unsettled < within:
                break
        of_sites = Normal(cavity.mean, cavity.variance + old.variance).log_density(old.z).sum()
        self.excess = 2 * float(of_sites - self.tilted.log_z)
        self.prior = NoisePrior(model, state.family)
        self.criterion += self.excess + self.prior(coordinates, state)
        self.x = np.append(self.x, _family_coordinates(state))

    def _cavity(self) -> Normal:
        rows, (z, variance), p = self.model.rows, self.state.sites, len(self.solution.coefficients)
        a = self.V.solve((z - rows.multiply(self.solution.coefficients))[:, None])[:, 0]
        root, whole = (
            self.model.integrated(self.solution).root(np.eye(p)),
            self.V.inverse_diagonal(),
        )
        P = whole - self.V.leverages(rows, self.model.root, root)
        P = np.maximum(P, 1e-4 * whole)  # a row that alone decides a coefficient has no cavity
        least = 1e-3 * self.state.covariance.total + 1e-7 * variance
        return Normal(z - a / P, np.maximum(1 / P - variance, np.minimum(least, 1e-4 * variance)))

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self.coordinates.bounds | family_bounds(self.state.family), VARIANCES)

    def state_at(self, x: np.ndarray) -> ErrorState:
        own, t = np.split(x, [len(self.coordinates.names)])
        family, scale = _family_at(self.state, t)
        return self.onward._replace(covariance=self.coordinates.at(own), family=family, scale=scale)

    def moved(self, x: np.ndarray, within: float) -> Propagated:
        self.V.release()
        return Propagated(self.model, self.coordinates, self.state_at(x), within)

    def next_coefficients(self) -> np.ndarray:
        """Once each site's z matches its tilted mean. Its variance stays, and so does V."""
        (m, v), old, rows = self.tilted.cavity, self.state.sites, self.model.rows
        z = m + (self.tilted.normal.mean - m) * (1 + old.variance / v)
        z = np.where(separated(self.state.family, old), old.z, z)
        return self.solution.factor.solve(rows.transposed(self.V.solve(z[:, None])[:, 0]))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        (gradient, curvature), (slope, bend) = self._derivatives, self._in_family
        return np.append(gradient, slope) + self._prior_slopes, block_diag(curvature, bend)

    @cached_property
    def _prior_slopes(self) -> np.ndarray:
        steps = 1e-6 * np.where(
            self.parameters.is_variance, self.state.covariance.total + 1e-100, 1
        )
        points = [self.x, *(self.x + np.diag(steps))]
        here, *there = (self.prior(self.coordinates, self.state_at(x)) for x in points)
        return (np.array(there) - here) / steps

    @cached_property
    def _in_family(self) -> tuple[np.ndarray, np.ndarray]:
        """By differences on a small grid, with the cavities held."""
        t = _family_coordinates(self.state)
        if not len(t):
            return t, np.zeros((0, 0))
        values = [-2 * self.tilted.log_z_under(*_family_at(self.state, at)) for at in small_grid(t)]
        return grid_derivatives(np.array(values))
