"""Laplace's criterion as a function of a family's own parameters t, for the outer search.

Its gradient in t needs no new cross-products.
Hold the mode b, the leverages h and the variances times the scale s0 as they
are in `laplace`, and let the deviance, the weights W, the score u and the scale s follow t:

    S(t) = min over s of  (deviance + s0 c'u) / s - 2 saturated(s) + edf log(h'W / s),

where edf = h'W at the present t, and c = (G + L)^-1 d log det(G + L) / db allows for the way that
b would move. S has the criterion's gradient and nearly its curvature, and both
 derivatives are differences on a small grid of t.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from stvcm.engine.generalized.laplace import LaplaceMode
from stvcm.engine.generalized.passes import Leverages
from stvcm.engine.newton import Search
from stvcm.engine.optimize import optimize
from stvcm.engine.parameters import Parameters
from stvcm.engine.quadratic import grid_derivatives, small_grid
from stvcm.families.extended import ExtendedFamily
from stvcm.linalg.rows import Rows

_ENOUGH = 5e-7  # a fall this small is a thousandth of a standard error
_ROUGH = 0.5  # the tolerance of the variances, while t is still far off


@dataclass(frozen=True, eq=False)
class ShapePoint:
    """In a `large` model the variances take a single step for each step in t."""

    search: Callable[..., Search[LaplaceMode]]  # `search_laplace`, with the model filled in
    large: bool
    tolerance: float  # of the whole fit
    family: ExtendedFamily
    inner: Search[LaplaceMode]  # the search for the variances, under this family

    x = property(lambda self: self.family.coordinates)
    criterion = property(lambda self: self.inner.trial.criterion)
    variances = property(lambda self: self.inner.trial.variances)
    unsettled = property(lambda self: self.inner.expected_fall)

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(dict(zip(self.family.parameters, self.family.bounds.T, strict=True)))

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, ...]:
        return _derivatives(self.inner.trial, self.family)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes[0], self._slopes[1]

    def moved(self, x: np.ndarray, within: float, **held: np.ndarray) -> ShapePoint:
        family = self.family.at(x)
        within = _ROUGH if self.large else min(within, _ROUGH) if within > 1e-6 else self.tolerance
        # The variances are relative to the scale, which moves with t.
        start = self.inner.aim * np.exp(-self._slopes[2] @ (x - self.x))
        inner = self.search(
            family=family, near=self.inner.trial, start=start, tolerance=within, **held
        )
        if not inner.converged:
            raise np.linalg.LinAlgError(inner.stopped)
        return replace(self, family=family, inner=inner)


def fit_shape(
    search: Callable[..., Search[LaplaceMode]],
    family: ExtendedFamily,
    tolerance: float,
    large: bool,
) -> Search[LaplaceMode]:
    first = search(family=family, tolerance=max(10 * _ROUGH if large else _ROUGH, tolerance))
    if not first.converged:
        return first
    found = optimize(ShapePoint(search, large, tolerance, family, first), max(_ENOUGH, tolerance))
    point, trace = found.point, [np.array(list(row.values())) for row in found.trace]
    if large and tolerance < _ENOUGH:  # the step that is left needs no derivatives at its end
        held = np.ones(len(point.variances), dtype=bool)
        point = point.moved(point.x + found.last_move, _ROUGH, held=held)
    return replace(point.inner, trace=trace, converged=found.converged, stopped=found.stopped)


def _sums(
    families: list[ExtendedFamily], coefficients: np.ndarray, leverages: Leverages, rows: Rows
) -> np.ndarray:
    """For each family: the deviance, h'W, u and the `Saturated`."""
    y, weights, eta = rows.y, rows.weights, rows.predictor(coefficients)
    h = leverages(rows)
    sums = np.zeros((len(families), 4), dtype=object)
    for own, family in zip(sums, families, strict=True):
        own[0] = family.deviance(y, weights, eta)
        own[1] = h @ family.observed_weights(y, weights, eta)
        own[2] = rows.transposed(family.score(y, weights, eta))
        own[3] = family.saturated(y, weights)
    return sums


def _derivatives(mode: LaplaceMode, family: ExtendedFamily) -> tuple[np.ndarray, ...]:
    """The gradient and the Hessian of S, and the gradient of log s."""
    grid = small_grid(family.coordinates)
    sums = mode.sample.total(
        partial(_sums, [*map(family.at, grid)], mode.coefficients, mode.leverages)
    )
    c, edf = mode.scale * mode.factor.solve(mode.through_weights()), sums[len(grid) // 2][1]
    # A variance that the user gave cannot give way to s, so the criterion's slope in it counts.
    gamma, given, tied = mode.penalty.gamma, mode.penalty.held, 0.0
    if given.any() and not family.known_scale:
        tied = mode.variances[given] @ mode.derivatives().gradient[given]
    S, log_scale = np.empty((2, len(grid)))
    for i, (deviance, trace, u, saturated) in enumerate(sums):
        scale = saturated.best_scale(deviance + c @ u, gamma * (edf - tied))
        log_scale[i] = np.log(scale)
        S[i] = ((deviance + c @ u) / scale - 2 * saturated(scale)) / gamma + tied * log_scale[i]
        if edf > 1e-6:  # ML may have nothing to integrate out
            S[i] += edf * np.log(trace / scale)
    return *grid_derivatives(S), grid_derivatives(log_scale)[0]
