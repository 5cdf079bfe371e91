"""The criterion under ``ar1=``, as a point of the outer search.

Its one part's variance is the scale, which the inner fit finds. That leaves rho. At the optimum of
the variances they can be held, so one more set of cross-products gives the criterion's slope.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.model import FittedErrors
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.newton import TOLERANCE
from stvcm.engine.optimize import optimize
from stvcm.engine.parameters import Parameters
from stvcm.engine.penalty import Penalty
from stvcm.engine.reml import GaussianMode
from stvcm.engine.search import starting_variances
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows

LARGEST_RHO = 0.999
_ENOUGH = 1e-4  # a promised fall, after which the last step goes unchecked
_STEP = 1e-5
_WIDE = 200  # columns, from which a fit costs far more than a pass over its rows


@dataclass(frozen=True, eq=False)
class _Model:
    """x is atanh(rho). Between fractional gaps it is the log of a range, and rho has one `sign`."""

    rows: Rows
    series: AR1
    penalty: Penalty
    restricted: bool
    zero: np.ndarray | None
    on_step: Callable[[], object] | None
    sign: float  # 0 for whole gaps

    def rho(self, x: float) -> float:
        return float(self.sign * np.exp(-np.exp(-2 * x)) if self.sign else np.tanh(x))

    def x(self, rho: float) -> float:
        return float(-np.log(-np.log(abs(rho))) / 2 if self.sign else np.arctanh(rho))

    @cached_property
    def parameters(self) -> Parameters:
        lowest = -LARGEST_RHO * self.series.signed
        if self.sign:
            lowest = np.exp(-min(20 / self.series.gaps.min(), 700))
        return Parameters.of({"rho": (self.x(lowest), self.x(LARGEST_RHO))})

    def of_residuals(self, residuals: np.ndarray, x: float) -> float:
        """The criterion of given errors, which needs no cross-products."""
        links = self.series.links(self.rho(x))
        white = links.whiten(np.sqrt(self.rows.weights)[:, None] * residuals[:, None])
        return float(
            len(white) * np.log(np.vdot(white, white) + 1e-300) + 2 * np.log(links.spread).sum()
        )


class _Point:
    unsettled = 0.0

    def __init__(
        self, model: _Model, x: np.ndarray, start: np.ndarray | None, tolerance: float
    ) -> None:
        self.model, self.x, self.parameters = model, x, model.parameters
        self.solution = fit_reml(
            model.series.products(model.rows, model.rho(x[0])),
            model.penalty,
            restricted=model.restricted,
            start=start,
            held=model.zero,
            tolerance=tolerance,
            on_step=model.on_step,
        )
        self.criterion, self.variances = self.solution.criterion, self.solution.variances

    def moved(self, x: np.ndarray, within: float) -> _Point:
        return _Point(self.model, x, self.variances, min(within / 30, 0.1))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self._derivatives

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        model, x, solution = self.model, self.x[0], self.solution
        products = model.series.products(model.rows, model.rho(x + _STEP))
        there = GaussianMode(
            products, build_system(products.gram), model.penalty, self.variances, model.restricted
        )
        here = solution.trace[-1, 0]  # at these very variances
        residuals = model.rows.y - model.rows.predictor(solution.coefficients)
        around = [model.of_residuals(residuals, x + step) for step in (-0.05, 0, 0.05)]
        return np.array([there.criterion - here]) / _STEP, np.abs(np.diff(around, 2))[
            None
        ] / 0.05**2


def fit_serial(
    rows: Rows,
    series: AR1,
    penalty: Penalty,
    *,
    products: CrossProducts | None = None,
    near: Solution | None = None,
    restricted: bool = True,
    zero: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    on_step: Callable[[], object] | None = None,
) -> Solution:
    """`products` are those of the rows before whitening, if they are at hand."""
    start = None if near is None else near.variances * (1 if zero is None else ~zero)
    signs = [1.0, -1.0][: 1 + series.signed] if (series.gaps % 1).any() else [0.0]
    models = [_Model(rows, series, penalty, restricted, zero, on_step, sign) for sign in signs]
    rho = None if near is None else near.rho
    if rho is None:
        rho = _guess(models, products or rows.products(rows.weights, rows.y - rows.offset))
    model = next(own for own in models if own.sign * rho >= 0)
    x = model.parameters.clipped(np.array([model.x(rho or 1e-3)]))
    found = optimize(_Point(model, x, start, 0.1), max(tolerance, _ENOUGH))
    point = found.point
    x = model.parameters.clipped(point.x + found.last_move)
    solution = _Point(model, x, point.variances, tolerance).solution
    return solution.amended(
        errors=FittedErrors(Covariance({"passing_own": 1.0, "rho": model.rho(x[0])})),
        trace=np.array([list(row.values()) for row in found.trace]),
        steps=len(found.trace),
        converged=solution.converged and found.converged,
        stopped=solution.stopped if found.converged else found.stopped,
    )


def _guess(models: list[_Model], products: CrossProducts) -> float:
    """The rho of a rough fit's residuals. A grid finds its valley, and its sign."""
    rows, penalty, dense = models[0].rows, models[0].penalty, models[0].rows.layout.dense
    system = build_system(products.gram)
    precision = penalty.precision(starting_variances(penalty, system.diagonal), system.diagonal)
    coefficients = system.factor(precision).solve(products.rhs)
    if rows.layout.effects and dense >= _WIDE:  # the levels have hidden some of the correlation
        coefficients[dense:], random = 0, penalty.weights[:, dense:]
        weights = np.pad(random[random.any(axis=1)], ((0, 0), (1, 0)))
        alone = rows.with_mean_alone(rows.y - rows.predictor(coefficients))
        return fit_serial(alone, models[0].series, Penalty.of(weights), tolerance=0.1).rho or 0.0
    residuals = rows.y - rows.predictor(coefficients)
    grid = [
        (m, x)
        for m in models
        for x in np.arange(m.parameters.lowest[0], m.parameters.highest[0], 0.3)
    ]
    model, x = min(grid, key=lambda pair: pair[0].of_residuals(residuals, pair[1]))
    return model.rho(x)
