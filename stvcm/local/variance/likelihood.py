"""The local log-likelihood and its derivatives, for many focal points at once.

The paper's sigma = exp(gamma d^2) is badly scaled: gamma depends on the unit of distance, and
beta must grow with it to keep the probabilities in place. The search therefore works with

    sigma = exp(g u),    u = (d^2 - centre) / (largest d^2 - smallest d^2),

where the centre is the mean of d^2. So g is the log of the ratio of sigma at the farthest
observation to sigma at the nearest, and the factor exp(gamma * centre) moves into beta.
The design is orthogonalised too. `estimates.py` undoes both changes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.local.families import Array
from stvcm.local.regression import Standardised, blocks

# Sigma may differ across the data by a factor of at most exp(BOUND), about 22,000.
BOUND = 10.0


@dataclass(frozen=True, eq=False)
class Distances:
    """Scaled squared distances u from focal points to observations, never stored in full.

    As |s - o|^2 = |s|^2 - 2 s'o + |o|^2, each row of u combines the same four features.
    """

    features: Array  # (4, observations): |s|^2, the two coordinates, and 1
    loadings: Array  # (focal points, 4)
    centre: Array  # the squared distance at which u = 0
    span: Array  # the difference in squared distance that moves u by 1

    @classmethod
    def between(cls, focal: Array, points: Array, gamma: float | None = None) -> Distances:
        """Scale the distances. For a fixed `gamma`, put u = 0 where sigma is least.

        A fixed gamma has no bounds, and that centre keeps 1 / sigma from overflowing.
        """
        origin = points.mean(axis=0)
        focal, points = focal - origin, points - origin
        features = np.vstack([(points**2).sum(axis=1), points.T, np.ones(len(points))])
        loadings = np.column_stack([np.ones(len(focal)), -2 * focal, (focal**2).sum(axis=1)])
        least, most = np.empty((2, len(focal)))
        for rows in blocks(len(focal), len(points)):
            squares = loadings[rows] @ features
            least[rows], most[rows] = squares.min(axis=1), squares.max(axis=1)
        centre = loadings @ features.mean(axis=1)
        if gamma is not None:
            centre = least if gamma >= 0 else most
        equidistant = most - least <= 1e-10 * most
        span = np.where(equidistant, 1.0, most - least)
        loadings[:, 3] -= centre
        loadings[equidistant] = 0
        return cls(features, loadings / span[:, None], centre, span)

    @classmethod
    def none(cls, observations: int) -> Distances:
        """One focal point at no distance from any observation: the global model."""
        return cls(np.zeros((4, observations)), np.zeros((1, 4)), np.zeros(1), np.ones(1))

    def __len__(self) -> int:
        return len(self.loadings)

    def __getitem__(self, rows: slice | np.ndarray) -> Distances:
        return Distances(self.features, self.loadings[rows], self.centre[rows], self.span[rows])

    def scaled(self, rows: slice = slice(None)) -> Array:
        """u, as (focal points, observations)."""
        return self.loadings[rows] @ self.features


@dataclass(frozen=True, eq=False)
class LocalLikelihood(Standardised):
    """The paper's model, whose margins are (rows @ b + shift) / sigma."""

    least_g: float = -BOUND  # 0 keeps gamma from being negative

    @property
    def power(self) -> int:
        """The power of sigma that grows as exp(gamma d^2): the linear model has the variance."""
        return 1 if self.shift is None else 2

    def margins(self, theta: Array, u: Array) -> tuple[Array, Array]:
        """The margins t and the weights 1 / sigma. Each row of `theta` is (b, g)."""
        weight = np.exp(u * -theta[:, -1:])
        t = theta[:, :-1] @ self.rows.T
        if self.shift is not None:
            t += self.shift
        t *= weight
        return t, weight

    def evaluate(self, theta: Array, distances: Distances) -> tuple[Array, Array, Array]:
        """The objective at each row of `theta`, its gradient, and minus its Hessian."""
        count, size = theta.shape
        value, gradient = np.empty(count), np.empty((count, size))
        hessian = np.empty((count, size, size))
        for at in blocks(count, len(self.rows)):
            u = distances.scaled(at)
            t, weight = self.margins(theta[at], u)
            terms, slope, curvature = self.family.terms(t)
            # The chain rule, with dt/db = weight * row and dt/dg = -u t.
            ut = u * t
            mixed = slope * u - curvature * ut
            value[at] = terms.sum(axis=1)
            gradient[at, :-1] = (slope * weight) @ self.rows
            gradient[at, -1] = -np.einsum("ij,ij->i", slope, ut)
            hessian[at, :-1, :-1] = self.gram(curvature * weight * weight)
            hessian[at, :-1, -1] = hessian[at, -1, :-1] = (mixed * weight) @ self.rows
            hessian[at, -1, -1] = -np.einsum("ij,ij->i", mixed, ut)
        return value, gradient, hessian
