"""The local log-likelihood and its derivatives, for many focal points at once.

The paper's sigma = exp(gamma d^2) is badly scaled: gamma depends on the unit of distance, and
beta must grow with it to keep the probabilities in place. The search therefore works with

    sigma = exp(g u),    u = (d^2 - centre) / (largest d^2 - smallest d^2),

where the centre is the mean of d^2. So g is the log of the ratio of sigma at the farthest
observation to sigma at the nearest, and the factor exp(gamma * centre) moves into beta.
The design is orthogonalised too. `estimates.py` undoes both changes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from stvcm.local.families import FAMILIES, Array, Binary, Gaussian

_BLOCK = 16_000  # pairs of focal point and observation in one pass: few enough for the cache
_MOST_PRODUCTS = 10_000_000  # numbers kept to turn many Gram matrices into one matrix product


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices over `count` focal points that each meet `width` observations."""
    # Freeing one large array makes glibc keep freed memory. Otherwise it hands each pass's
    # temporaries back to the system, and fetching them again takes a third of the time.
    np.empty(2**21)
    size = max(_BLOCK // width, 2)
    return (slice(start, start + size) for start in range(0, count, size))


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
class LocalLikelihood:
    """A regression in the form that the search uses: margins are (rows @ b + shift) / sigma."""

    family_name: str
    rows: Array  # (observations, k): orthogonal columns, times 2y - 1 for a binary outcome
    shift: Array | None  # minus the standardised residuals, for the linear model
    rotation: Array  # (k, k): beta = origin + rotation @ b
    origin: Array
    unit: float  # the residuals' root mean square for the linear model, else 1

    @classmethod
    def build(cls, design: Array, outcome: Array, family: str) -> LocalLikelihood:
        """Orthogonalise a design of full rank, and standardise a continuous outcome."""
        n, k = design.shape
        q, r = np.linalg.qr(design)
        rotation = linalg.solve_triangular(r, np.eye(k)) * np.sqrt(n)
        rows = q * np.sqrt(n)
        if family != "gaussian":
            return cls(family, rows * (2 * outcome - 1)[:, None], None, rotation, np.zeros(k), 1.0)
        least_squares = outcome @ rows / n
        residuals = outcome - rows @ least_squares
        unit = float(np.sqrt(np.mean(residuals**2)))
        return cls(family, rows, -residuals / unit, rotation * unit, rotation @ least_squares, unit)

    @property
    def family(self) -> Binary | Gaussian:
        return FAMILIES[self.family_name]

    @property
    def power(self) -> int:
        """The power of sigma that grows as exp(gamma d^2): the linear model has the variance."""
        return 1 if self.shift is None else 2

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_products"}

    @cached_property
    def _products(self) -> tuple[Array, np.ndarray] | None:
        """Products of each pair of columns, and where each entry of a Gram matrix is among them."""
        n, k = self.rows.shape
        first, second = np.triu_indices(k)
        if n * len(first) > _MOST_PRODUCTS:
            return None
        place = np.empty((k, k), dtype=np.intp)
        place[first, second] = place[second, first] = np.arange(len(first))
        return self.rows[:, first] * self.rows[:, second], place

    def gram(self, weights: Array) -> Array:
        """rows' diag(w) rows for each row w of `weights`."""
        if self._products is None:
            return np.array([(self.rows.T * w) @ self.rows for w in weights])
        products, place = self._products
        return (weights @ products)[:, place]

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

    def loglik(self, value: Array) -> Array:
        """The log-likelihood for a value of the objective, when u averages zero.

        They differ only for the linear model, where the base variance is profiled out.
        """
        if self.shift is None:
            return value
        n = len(self.rows)
        return -n / 2 * (np.log(2 * np.pi * self.unit**2 * (-2 * value / n)) + 1)
