"""The REML criterion at one covariance V of the errors, and its derivatives in V's parameters.

Whitening gives the cross-products X'V^-1 X and X'V^-1 y, and from those the ordinary engine chooses
the smooths' variances. That is generalized least squares. Its criterion has the gradient of

    log det V + tr(V^-1 R R'),      R = [ (y - X b) / sqrt(scale),  X H^-1/2 ],

with R, (n, 1 + k), held fixed. The first column is the residual. The others stand for what the fit
has taken out of it; without them the smooths would hide the correlation. In large models a few
random combinations of them serve.

For the curvature, the average of the observed and the expected information needs no trace. It is
h' P h, for the vectors h = dV V^-1 r, where P is V^-1 with X projected out (Gilmour, Thompson and
Cullis 1995).
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stvcm.correlation.covariance import Covariance
from stvcm.correlation.route import Route
from stvcm.correlation.vecchia import information
from stvcm.engine.errors.working import Working
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.penalty import Penalty
from stvcm.engine.solution import Solution
from stvcm.families import Family
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows

_PROBES = 32
_MANY_ROWS = 20_000  # beside so many residuals, a quarter as many probes do
_EXACT_WORK = 1e8  # rows times squared columns, up to which R has all its columns
_MOST_MAP_WORK = 4e4  # a row, of squared places times moments, for the average information


@dataclass(frozen=True, eq=False)
class Regression:
    """What stays the same from one covariance to the next."""

    rows: Rows
    family: Family
    route: Route
    penalty: Penalty
    restricted: bool
    held: np.ndarray | None  # the variances that stay at zero

    @cached_property
    def X(self) -> np.ndarray | None:
        """Written out, if it is small enough for R to be exact."""
        n, p = len(self.rows.y), self.rows.layout.size
        if p > _PROBES and (n * p**2 > _EXACT_WORK or not self.route.exact):
            return None
        return np.column_stack([self.rows.multiply(unit) for unit in np.eye(p)])

    def fitted(
        self,
        products: CrossProducts,
        start: np.ndarray | None,
        tolerance: float,
        screen: bool = False,
    ) -> Solution:
        return fit_reml(
            products,
            self.penalty,
            restricted=self.restricted,
            known_scale=self.family.known_scale,
            start=start,
            held=self.held,
            tolerance=tolerance,
            screen=screen,
        )

    def moments(self, solution: Solution, working: Working) -> np.ndarray:
        """R."""
        factor, p = solution.factor, len(solution.coefficients)
        if not self.restricted:  # ML takes the fixed effects as known
            random, system = self.penalty.without(self.penalty.fixed), factor.system
            factor = system.factor(random.precision(solution.variances, system.diagonal))
        if self.X is not None:
            taken = self.X @ factor.root(np.eye(p))
        else:
            probes = _PROBES if len(working.z) < _MANY_ROWS else _PROBES // 4
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (p, probes)) / probes**0.5
            taken = np.column_stack([self.rows.multiply(b) for b in factor.root(signs).T])
        residual = (working.z - self.rows.multiply(solution.coefficients)) / np.sqrt(solution.scale)
        return working.root[:, None] * np.column_stack([residual, taken])


class _AtCovariance:
    """The derivatives, given R."""

    R: np.ndarray

    def __init__(self, route: Route, covariance: Covariance, working: Working) -> None:
        self.route, self.covariance, self.working = route, covariance, working
        self.kernel = working.kernel(covariance, route.sites)
        self.whitening = route.whitening(self.kernel)

    @cached_property
    def gradient(self) -> np.ndarray:
        by_name = self.whitening.gradient(self.R)
        return np.array([by_name[name] for name in self.covariance.values], dtype=float)

    @cached_property
    def information(self) -> np.ndarray:
        """h needs a whole map's covariance, so large maps take some blocks' Fisher information."""
        sites = self.route.sites
        work = len(sites.points) ** 2 * (50 + len(sites.moments[0]))
        if work > _MOST_MAP_WORK * len(sites) and not self.route.exact:
            return information(self.kernel, self.route.blocks)
        return self._projected(self.kernel.slopes_times(self.whitening.solve(self.R[:, 0])))

    def _projected(self, h: np.ndarray) -> np.ndarray:
        return h.T @ self.whitening.solve(h)


class FixedResiduals(_AtCovariance):
    """The likelihood of a given R, which needs no whitened X."""

    def __init__(
        self, route: Route, covariance: Covariance, working: Working, R: np.ndarray
    ) -> None:
        super().__init__(route, covariance, working)
        self.R = R

    @cached_property
    def criterion(self) -> float:
        return self.whitening.logdet + float(np.vdot(self.R, self.whitening.solve(self.R)))

    def with_residuals(self, R: np.ndarray) -> FixedResiduals:
        """For a similar R, which shares the whitening and the information."""
        other = copy(self)
        other.R, other.information = R, self.information
        for stale in ("criterion", "gradient"):
            vars(other).pop(stale, None)
        return other


class GLS(_AtCovariance):
    """The whole model, with the smooths' variances fitted from `start` to a `tolerance`."""

    def __init__(
        self,
        model: Regression,
        covariance: Covariance,
        working: Working,
        start: np.ndarray | None,
        tolerance: float,
    ) -> None:
        super().__init__(model.route, covariance, working)
        self.model, z, root = model, working.z, working.root
        solved = root * self.whitening.solve(root * z)
        self.products = CrossProducts(
            self.whitening.gram(model.rows, root),
            model.rows.transposed(solved),
            float(z @ solved),
            len(z),
            2 * float(np.log(root).sum()) - self.whitening.logdet,
        )
        self.solution = model.fitted(self.products, start, tolerance)
        self.criterion, self.R = self.solution.criterion, model.moments(self.solution, working)

    @property
    def family(self) -> Family:
        """With a shape to estimate, the noise is the family's own overdispersion."""
        family = self.model.family
        return (
            family.with_overdispersion(self.covariance["noise"])
            if family.estimate_shape
            else family
        )

    def next_eta(self) -> tuple[np.ndarray, float]:
        """X b + u, and its distance in deviance from where the working model was made."""
        rows, (z, _, known, _, eta) = self.model.rows, self.working
        assert eta is not None
        noise = self.kernel.noise(slice(None)) if self.model.family.estimate_shape else known
        residual = z - rows.multiply(self.solution.coefficients)
        target = rows.offset + z - noise * self.whitening.solve(residual)
        distance = float(((target - eta) ** 2 / noise).sum()) / self.solution.scale
        return self.model.family.toward(eta, target), distance

    def _projected(self, h: np.ndarray) -> np.ndarray:
        """The smooths' variances adjust themselves too, and so does a family's unknown scale."""
        rows, solution, root = self.model.rows, self.solution, self.working.root[:, None]
        own = solution.shares[solution.variances > 0] * solution.coefficients
        free = [root * np.array([rows.multiply(b) for b in own]).reshape(-1, len(h)).T]
        if not (self.model.family.linear or self.model.family.known_scale):
            free.append(self.R[:, :1])
        count, h = h.shape[1], np.hstack([h, *free])
        solved = self.whitening.solve(h)
        scores = np.column_stack([rows.transposed(column) for column in (root * solved).T])
        whole = h.T @ solved - scores.T @ solution.factor.solve(scores)
        size = np.sqrt(np.abs(np.diag(whole)[count:])) + 1e-150
        # A little extra on the diagonal, since a variance near zero cannot adjust downward.
        adjusting = whole[count:, count:] / np.outer(size, size) + 0.1 * np.eye(len(size))
        cross = whole[count:, :count] / size[:, None]
        return whole[:count, :count] - cross.T @ np.linalg.solve(adjusting, cross)
