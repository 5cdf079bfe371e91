"""The linear model that stands in for a family under penalized quasi-likelihood (PQL).

Correlated errors u lie on the link scale: eta = X b + u. Near a given eta, the working response

    z = eta + (y - mu) / mu'

has the covariance of u plus 1 / W on the diagonal, where W holds the family's weights. Fitting that
linear model gives a new eta, and so on until eta settles (Breslow and Clayton 1993).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stvcm.correlation.covariance import Covariance, Kernel
from stvcm.correlation.sites import Sites
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.penalty import Penalty
from stvcm.engine.solution import Solution
from stvcm.families import Family
from stvcm.linalg.rows import Rows


class Working(NamedTuple):
    """Each is (n,). A Gaussian response is its own working model, and has no `eta`."""

    z: np.ndarray  # less the offset
    root: np.ndarray  # of a Gaussian row's weight, by which its error is multiplied
    known: np.ndarray  # 1 / W
    loading: np.ndarray  # what multiplies the variance of any further noise
    eta: np.ndarray | None

    @classmethod
    def at(cls, rows: Rows, family: Family, eta: np.ndarray | None = None) -> Working:
        """At `eta`, or else near the data."""
        ones = np.ones(len(rows.y))
        if family.linear:
            return cls(rows.y - rows.offset, np.sqrt(rows.weights), 0 * ones, ones, None)
        eta = family.starting_eta(rows.y, rows.weights) if eta is None else eta
        z = eta - rows.offset + (family.inside(rows.y) - family.mean(eta)) / family.slope(eta)
        return cls(z, ones, *family.working_variance(rows.weights, eta), eta)

    def kernel(self, covariance: Covariance, sites: Sites) -> Kernel:
        return Kernel(covariance, sites, self.known, self.loading)

    def to_response(self, rows: Rows, family: Family, scale: float) -> float:
        """What turns a criterion for z into Laplace's approximation to that for y."""
        if self.eta is None:
            return 0.0
        W = family.expected_weights(rows.weights, self.eta) / scale
        of_z = W @ (self.z + rows.offset - self.eta) ** 2 - np.log(W / (2 * np.pi)).sum()
        of_y = family.deviance(rows.y, rows.weights, self.eta) / scale
        return float(of_y - 2 * family.saturated(rows.y, rows.weights)(scale) - of_z)


def independent_pql(
    rows: Rows, family: Family, penalty: Penalty
) -> tuple[Solution, Working, float]:
    """A few rounds with independent u, to start from. The last value is the variance of u."""
    working = Working.at(rows, family)
    variance = 0.3 * float(np.median(working.known))
    for _ in range(5):
        assert working.eta is not None
        weights = 1 / (working.known + variance)
        products = rows.products(weights, working.z)
        rough = fit_reml(products, penalty, known_scale=family.known_scale, tolerance=10.0)
        residual = working.z - rows.multiply(rough.coefficients)
        target = rows.offset + working.z - working.known * weights * residual
        excess = weights**2 @ (residual**2 / rough.scale - working.known) / (weights @ weights)
        variance = max(float(excess), variance / 1.5)
        working = Working.at(rows, family, family.toward(working.eta, target))
    return rough, working, variance
