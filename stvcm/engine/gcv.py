"""Smoothing parameters by prediction error: generalized cross-validation, or Mallows' Cp.

With the deviance D of n rows, and the edf t = tr F, the scores are (Wood 2017, section 6.2)

    GCV = n D / (n - gamma t)^2,        UBRE = D / n + 2 gamma t / n - 1, if the scale is 1.

In the notation of `reml`, a variance moves the coefficients by  db / dlog v_a = H^-1 S_a L b.  So

    dD / dlog v_a = -2 b'L H^-1 S_a L b,        dt / dlog v_a = tr(S_a (I - F) F).

(I - F) F is the rate at which F falls as all of L grows, so two more factorizations give it. The
same two give the change in t that comes through a family's weights.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from stvcm.engine.generalized.laplace import LaplaceMode, Modes
from stvcm.engine.penalty import Penalty
from stvcm.engine.problem import Problem
from stvcm.engine.reml import GaussianMode, Mode
from stvcm.engine.search import starting_variances
from stvcm.engine.solution import Solution
from stvcm.families import Family
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows

_STEP = 1e-3  # of L, in the differences
_LOWEST = 1e-8  # of the least variance that the data could detect; below it, one is zero


def fit_gcv(problem: Problem, reml: Solution) -> tuple[Solution, float]:
    """The fit with the lowest score, and that score.

    A score often has several minima, so search both from the REML fit and from a rough one.
    """
    from scipy.optimize import minimize

    penalty, system, known = reml.penalty, reml.factor.system, reml.family.known_scale
    plain = replace(penalty, gamma=1.0)
    evaluate: Callable[[np.ndarray], Mode]
    if reml.family.linear:
        evaluate = partial(GaussianMode, reml.products, system, plain, restricted=True)
    else:
        assert problem.sample is not None
        evaluate = Modes(problem.sample, reml.family, plain, True, reml).evaluate

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        with suppress(np.linalg.LinAlgError):
            mode = evaluate(penalty.with_given(np.exp(logs)))
            value, gradient = _score(mode, reml.nobs, penalty, known)
            return value, gradient * ~penalty.held
        return 1e300, 0 * logs

    detectable = penalty.detectable(system.diagonal)
    bounds = np.log([_LOWEST * detectable, penalty.ceiling(system.diagonal)])
    logs, converged, steps, options = bounds[0], True, 0, {"ftol": 1e-15, "gtol": 1e-5}
    if not penalty.held.all():
        starts = np.maximum(
            [starting_variances(penalty, system.diagonal), reml.variances], detectable
        )
        found = min(
            (
                minimize(objective, np.log(start), jac=True, bounds=bounds.T, options=options)
                for start in starts
            ),
            key=lambda result: result.fun,
        )
        inside = (found.x > bounds[0]) & (found.x < bounds[1])
        logs, converged, steps = found.x, (np.abs(found.jac[inside]) < 1e-2).all(), found.nit
    # On the log scale a variance only approaches zero.
    variances = penalty.with_given(np.where(np.exp(logs) < 1e-4 * detectable, 0, np.exp(logs)))
    value = _score(evaluate(variances), reml.nobs, penalty, known)[0] / reml.nobs
    solution = problem.solve(replace(plain, given=variances), reml).amended(
        penalty=penalty,
        steps=steps,
        converged=bool(converged),
        stopped="the score had stopped falling" if converged else "no step lowered the score",
    )
    return solution, value - 1 if known else float(np.exp(value))


def _score(mode: Mode, n: int, penalty: Penalty, known_scale: bool) -> tuple[float, np.ndarray]:
    """n (UBRE + 1) or n log GCV, which are both like a deviance; and the gradient in log v."""
    factor, b = mode.factor, mode.coefficients
    L, S = factor.precision, penalty.shares(mode.variances, factor.system.diagonal)
    expected = factor  # the edf come from the expected information
    if isinstance(mode, LaplaceMode) and not mode.family.canonical:
        expected = mode.refresh(observed=False)
    D, t = mode.deviance, penalty.gamma * float(expected.edf.sum())
    softer, stiffer = (expected.system.factor(L * (1 + step)) for step in (-_STEP, _STEP))
    dD = -2 * S @ (L * b * factor.solve(L * b))
    dt = S @ (softer.edf - stiffer.edf) / (2 * _STEP)
    if isinstance(mode, LaplaceMode):
        change = softer.covariance() + stiffer.covariance() * -1
        by_b = mode.sample.total(partial(_through_weights, mode.family, b, change))
        dt += S @ (L * b * factor.solve(by_b)) / (2 * _STEP)
    dt *= penalty.gamma
    if known_scale:
        return D + 2 * t, dD + 2 * dt
    left = max(n - t, 1e-3)
    return n * float(np.log(n * D / left**2)), n * (dD / D + 2 * dt / left)


def _through_weights(family: Family, b: np.ndarray, matrix: Blocks, rows: Rows) -> np.ndarray:
    """The gradient in b of the sum of W x'Mx over the rows, by central differences in eta."""
    eta = rows.predictor(b)
    step = 1e-4 * family.eta_unit(rows.weights, eta)
    above, below = (family.expected_weights(rows.weights, eta + s) for s in (step, -step))
    return rows.transposed((above - below) / (2 * step) * rows.quadratic(matrix))
