"""The REML criterion at one covariance V of the errors, and its derivatives in V's parameters.

A solver gives the cross-products X'V^-1 X and X'V^-1 y, and from those the ordinary engine chooses
the smooths' variances. That is generalized least squares. Its criterion has the gradient of

    log det V + tr(V^-1 R R'),      R = [ y - X b,  X H^-1/2 ],

with R held fixed. The first column is the residual r. The others stand for what the fit has taken
out of it; without them the smooths would hide the correlation. In large models a few random
combinations of them serve.

The curvature is the average information h' P h, for the vectors h = dV V^-1 r, where P is V^-1 with
X projected out (Gilmour, Thompson and Cullis 1995).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stvcm.correlation.coordinates import SearchScale
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.model import ErrorModel, Sites
from stvcm.correlation.parts import VARIANCES
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers.choice import Plan
from stvcm.correlation.solvers.solver import Build
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.parameters import Parameters
from stvcm.engine.penalty import Penalty
from stvcm.engine.solution import Solution
from stvcm.engine.systems.system import Factorization
from stvcm.families import Family
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows

_MOST_ENTRIES = 1.5e6  # of R, up to which it has all its columns
_FEWEST_PROBES = 12
_LEAST_NOISE = 1e-6  # of the errors' variance, where rows share a cell and may be copies


class ErrorState(NamedTuple):
    """All that one point of the search hands to the next. Variances are in their own units."""

    covariance: Covariance
    plan: Plan
    sites: Sites  # a Gaussian row is its own, with no variance
    family: Family
    scale: float = 1.0  # the family's
    variances: np.ndarray | None = None  # the smooths'


@dataclass(frozen=True, eq=False)
class Regression:
    """What stays the same from one covariance to the next."""

    rows: Rows
    errors: ErrorModel
    penalty: Penalty
    restricted: bool = True
    varying: np.ndarray | None = None  # which coefficients belong to smooths of a covariate
    zero: np.ndarray | None = None  # the variances that stay at zero
    on_step: Callable[[], object] | None = None

    @cached_property
    def root(self) -> np.ndarray:
        """Of a Gaussian row's weight, by which its whole error is multiplied."""
        return np.sqrt(self.rows.weights) if self.errors.gaussian else np.ones(len(self.rows.y))

    @property
    def probes(self) -> int | None:
        """How many random columns R has; None if it is exact."""
        n, p = len(self.rows.y), self.rows.layout.size
        count = max(int(_MOST_ENTRIES / n / 4), _FEWEST_PROBES)
        return None if n * p <= _MOST_ENTRIES or p <= 2 * count else count

    def coordinates(self, covariance: Covariance) -> SearchScale:
        least = _LEAST_NOISE * covariance.total * (self.errors.gaussian and self.errors.repeats)
        return SearchScale(covariance, self.errors.cells, self.errors.fixed, least)

    def within_bounds(self, state: ErrorState) -> tuple[SearchScale, ErrorState]:
        coordinates = self.coordinates(state.covariance)
        inside = coordinates.at(coordinates.of(state.covariance))
        return coordinates, state._replace(covariance=inside)

    def reduction(self, state: ErrorState, build: Build | None = None) -> Reduction:
        build = build or self.errors.choice(state.covariance, state.plan).build
        return Reduction(self.errors.cell, state.covariance, state.sites.variance, build)

    def fitted(
        self, products: CrossProducts, start: np.ndarray | None, tolerance: float
    ) -> Solution:
        """V holds the scale, so the fit takes its own as 1."""
        return fit_reml(
            products,
            self.penalty,
            restricted=self.restricted,
            known_scale=True,
            start=start,
            held=self.zero,
            tolerance=tolerance,
        )

    def integrated(self, solution: Solution) -> Factorization:
        """Of H. ML takes the fixed effects as known."""
        if self.restricted:
            return solution.factor
        random, system = self.penalty.without(self.penalty.fixed), solution.factor.system
        return system.factor(random.precision(solution.variances, system.diagonal))

    def residuals(self, solution: Solution, sites: Sites) -> np.ndarray:
        """R."""
        p, count = len(solution.coefficients), self.probes
        signs = (
            np.eye(p)
            if count is None
            else np.random.default_rng(0).choice([-1, 1], (p, count)) / count**0.5
        )
        spread = self.rows.multiply_many(
            self.integrated(solution).root(signs * solution.scale**0.5)
        )
        r = sites.z - self.rows.multiply(solution.coefficients)
        return self.root[:, None] * np.column_stack([r, spread])


class AtResiduals:
    """The likelihood of a given R, which needs no cross-products. It is a point of `optimize`."""

    unsettled = 0.0
    variances = np.zeros(0)

    def __init__(
        self,
        model: Regression,
        coordinates: SearchScale,
        state: ErrorState,
        R: np.ndarray,
        build: Build | None = None,
    ) -> None:
        self.model, self.coordinates, self.state, self._R = model, coordinates, state, R
        self.x, self.V = coordinates.of(state.covariance), model.reduction(state, build)

    @cached_property
    def R(self) -> np.ndarray:
        return self._R

    @cached_property
    def criterion(self) -> float:
        return self.V.logdet + float(np.vdot(self.R, self.V.solve(self.R)))

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self.coordinates.bounds, VARIANCES)

    def moved(self, x: np.ndarray, within: float) -> AtResiduals:
        self.V.release()
        state = self.state._replace(covariance=self.coordinates.at(x))
        return AtResiduals(self.model, self.coordinates, state, self.R)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._derivatives

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        gradient, information, solved = self.V.derivatives(self.R)
        J = self.coordinates.jacobian(self.x[: len(self.coordinates.names)])
        return gradient @ J, J.T @ information @ J - self._taken(solved @ J)

    def _taken(self, solved: np.ndarray) -> np.ndarray | float:
        """The information that goes into fitting the regression, from V^-1 h."""
        return 0.0


class GLS(AtResiduals):
    """The whole model, with the smooths' variances fitted to `within` that of their optimum."""

    excess = 0.0  # what the criterion has beyond the normal one

    def __init__(
        self, model: Regression, coordinates: SearchScale, state: ErrorState, within: float
    ) -> None:
        super().__init__(model, coordinates, state, np.zeros(0))
        if model.on_step is not None:
            model.on_step()
        z, root = state.sites.z, model.root
        solved = root * self.V.solve((root * z)[:, None])[:, 0]
        products = CrossProducts(
            self.V.gram(model.rows, root),
            model.rows.transposed(solved),
            float(z @ solved),
            len(z),
            2 * float(np.log(root).sum()) - self.V.logdet,
        )
        self.solution = model.fitted(products, state.variances, min(within, 0.1))
        self.criterion, self.variances = self.solution.criterion, self.solution.variances
        self.state = state._replace(variances=self.variances)

    @cached_property
    def R(self) -> np.ndarray:
        return self.model.residuals(self.solution, self.state.sites)

    def moved(self, x: np.ndarray, within: float) -> GLS:
        self.V.release()
        state = self.state._replace(covariance=self.coordinates.at(x))
        return GLS(self.model, self.coordinates, state, within)

    @classmethod
    def at(cls, model: Regression, state: ErrorState, within: float) -> GLS:
        """The first point of a search."""
        return cls(model, *model.within_bounds(state), within)

    def held_at(self, build: Build | None = None, **changes: Any) -> AtResiduals:
        """Its residuals, under another state. `build` can keep the solver from changing."""
        state = self.state._replace(**changes)
        coordinates = self.model.coordinates(state.covariance)
        return AtResiduals(self.model, coordinates, state, self.R, build)

    def _taken(self, solved: np.ndarray) -> np.ndarray:
        """The smooths' variances adjust themselves too. Their own h are X S_a b."""
        rows, solution, root = self.model.rows, self.solution, self.model.root[:, None]
        own = root * rows.multiply_many(
            (solution.shares[solution.variances > 0] * solution.coefficients).T
        )
        count, both = (
            solved.shape[1],
            np.hstack([solved, self.V.solve(own)]) if own.size else solved,
        )
        scores = rows.layout.collect(rows.transposed_by_group(root * both))
        taken = scores.T @ self.model.integrated(solution).solve(scores)
        left = own.T @ both - taken[count:]
        size = np.sqrt(np.abs(np.diag(left[:, count:]))) + 1e-150
        # A little extra on the diagonal, since a variance near zero cannot adjust downward.
        adjusting = left[:, count:] / np.outer(size, size) + 0.1 * np.eye(len(size))
        cross = left[:, :count] / size[:, None]
        return taken[:count, :count] + cross.T @ np.linalg.solve(adjusting, cross)


def narrowed(model: Regression, kept: np.ndarray) -> Regression:
    """With only the `kept` columns, and few more."""
    rows, columns = model.rows.narrowed(kept)
    own = model.rows.layout.coefficients_of(columns)
    varying = None if model.varying is None else model.varying[own]
    return replace(model, rows=rows, penalty=model.penalty.on(own), varying=varying)
