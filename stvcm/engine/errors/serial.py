"""The search for the AR(1) correlation rho, for every method that fits one by REML.

Each value of rho gives new whitened cross-products, and so a whole fit of the variances. The
search minimises that fit's criterion over rho, on a scale where it is close to a parabola.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from stvcm.correlation.ar1 import AR1
from stvcm.engine.errors.profile import Fitter, profile_search
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.newton import TOLERANCE
from stvcm.engine.penalty import Penalty
from stvcm.engine.search import starting_variances
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows

LARGEST_RHO = 0.999
_MANY_COLUMNS = 500  # from here, a fit costs far more than a pass over its rows
_SHORTEST_RANGE = 1 / 700  # in steps; below it, rho = exp(-1 / range) underflows


def fit_serial(
    rows: Rows,
    series: AR1,
    penalty: Penalty,
    *,
    products: CrossProducts | None = None,
    guess: float | None = None,
    start: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    fit: Callable[..., Solution] = fit_reml,
) -> Solution:
    """Estimate rho with the variances, from `guess` and `start` if they are given.

    `products` are those of the rows before whitening, if they are at hand. `fit` is `fit_reml`,
    with any of its other options already set.
    """
    costly = rows.layout.dense >= _MANY_COLUMNS
    if costly and guess is None:
        products = products or rows.products(rows.weights, rows.y - rows.offset)
        guess = _from_residuals(rows, series, penalty, products)

    def fit_at(rho: float, start: np.ndarray | None, within: float) -> Solution:
        solution = fit(series.products(rows, rho), penalty, start=start, tolerance=within)
        return solution.amended(rho=rho)

    search = partial(profile_search, variances=start, tolerance=tolerance, costly=costly)
    if (series.gaps % 1).any():
        return search(*_by_range(fit_at, series, guess, start))[1]
    # Whole steps: on Fisher's scale, atanh(rho).
    bound = float(np.arctanh(LARGEST_RHO))
    lowest = -bound if series.signed else 0.0
    return search(
        lambda angle, start, within: fit_at(float(np.tanh(angle)), start, within),
        0.3 if guess is None else float(np.clip(np.arctanh(guess), lowest, bound)),
        0.3 if guess is None else 0.05,
        (lowest, bound),
    )[1]


def _by_range(
    fit_at: Fitter, series: AR1, guess: float | None, start: np.ndarray | None
) -> tuple[Fitter, float, float, tuple[float, float]]:
    """The search for fractional gaps: its fit, start, stride and bounds.

    A gap g < 1 gives rho^g an infinite slope at zero, so search on the log of the range in
    |rho| = exp(-1 / range). The criterion is flat where the range is far below every gap, and a
    search that strayed there would stall. So a scan finds the valley first, and the sign.
    """
    shortest = max(series.gaps.min() / 20, _SHORTEST_RANGE)
    bounds = float(np.log(shortest)), float(-np.log(-np.log(LARGEST_RHO)))

    def fit(sign: float, log_range: float, start: np.ndarray | None, within: float) -> Solution:
        return fit_at(sign * float(np.exp(-np.exp(-log_range))), start, within)

    if guess is not None and abs(guess) > 0.1:
        at = float(np.clip(-np.log(-np.log(abs(guess))), *bounds))
        return partial(fit, np.sign(guess)), at, 0.1, bounds
    scan = {}
    for sign in (1.0, -1.0)[: 1 + series.signed]:
        for at in np.arange(bounds[0], 2.5, 0.75):
            solution = fit(sign, at, start, 0.1)
            scan[sign, float(at)], start = solution.criterion, solution.variances
    sign, at = min(scan, key=scan.__getitem__)
    return partial(fit, sign), at, 0.3, bounds


def _from_residuals(
    rows: Rows, series: AR1, penalty: Penalty, products: CrossProducts
) -> float | None:
    """A first value of rho, from the same search on a rough fit's residuals."""
    system, dense = build_system(products.gram), rows.layout.dense
    precision = penalty.precision(starting_variances(penalty, system.diagonal), system.diagonal)
    smooth = system.factor(precision).solve(products.rhs)
    smooth[dense:] = 0
    residuals = rows.with_mean_alone(rows.y - rows.predictor(smooth))
    random = penalty.weights[:, dense:]
    weights = np.pad(random[random.any(axis=1)], ((0, 0), (1, 0)))
    return fit_serial(residuals, series, Penalty.of(weights), tolerance=1e-2).rho
