"""Maximise the weighted log-likelihood in each of a group of windows.

A window is one focal point's weights w. With l a family's term and t_i a row's margin, b maximises
sum_i w_i l(t_i). Its gradient is X'(w l') and minus its Hessian is H = X' diag(-w l'') X. The
linear model needs one Newton step from b = 0, which is weighted least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.local.families import Array
from stvcm.local.regression import Standardised, blocks
from stvcm.local.status import LEAST_INFORMATION, Status

_MOST_CONDITION = 1e10  # of X'WX, on columns that are orthonormal over all the data
_TOLERANCE = 1e-10  # on the squared length of a step, in standard errors
_LEAST_RIDGE = 1e-15
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Windows:
    """Arrays with one row per window."""

    b: Array  # (windows, k)
    inverse: Array  # (windows, k, k): of H
    status: np.ndarray

    def margins(
        self, problem: Standardised, windows: np.ndarray, rows: np.ndarray
    ) -> tuple[Array, Array]:
        """For pairs of a window and a row, the margin t and q = x' H^-1 x."""
        x, shift = problem.rows[rows], 0 if problem.shift is None else problem.shift[rows]
        t = np.einsum("ij,ij->i", x, self.b[windows]) + shift
        return t, np.einsum("ij,ijk,ik->i", x, self.inverse[windows], x)


def invert(matrices: Array, ridge: float | Array = _LEAST_RIDGE) -> Array:
    """Inverses, after adding `ridge` times the trace so that a singular matrix has one too."""
    added = ridge * np.einsum("ijj->i", matrices) + 1e-100
    return np.linalg.inv(matrices + added[:, None, None] * np.eye(matrices.shape[1]))


def fit_windows(problem: Standardised, weights: Array, start: Array) -> Windows:
    """Fit one model for each row of `weights`. A binary one climbs from `start`."""
    width, gram = weights.shape[1], problem.gram(weights)
    inverse = invert(gram)
    # The product of the traces is within a factor k^2 of the condition number.
    condition = np.einsum("ijj->i", gram) * np.abs(np.einsum("ijj->ij", inverse)).sum(axis=1)
    regular = (condition > 0.5) & (condition < _MOST_CONDITION)
    status = np.where(regular, Status.CONVERGED, Status.COLLINEAR).astype(np.int8)
    # A collinear window still has fitted values, which a larger ridge keeps clear of rounding.
    ridge = np.where(regular, _LEAST_RIDGE, 1 / _MOST_CONDITION)
    if problem.shift is not None:
        if not regular.all():
            inverse = invert(gram, ridge)
        gradient = weights @ (problem.rows[:width] * -problem.shift[:width, None])
        return Windows(np.einsum("ijk,ik->ij", inverse, gradient), inverse, status)

    b = np.broadcast_to(start, gram.shape[:2]).copy()
    unfinished = _climb(problem, weights, b, inverse, ridge)
    status[unfinished[regular[unfinished]]] = Status.FAILED
    # tr(H^-1 X'WX) sums, over the directions of b, one over the rows' average information.
    drained = np.abs(np.einsum("ijk,ijk->i", inverse, gram)) > 1 / LEAST_INFORMATION
    status[regular & drained] = Status.SEPARATED
    return Windows(b, inverse, status)


def _climb(
    problem: Standardised, weights: Array, b: Array, inverse: Array, ridge: Array
) -> np.ndarray:
    """Damped Newton steps, which update `b` and `inverse`. Returns the windows left unfinished."""
    # From a start worse than a coin toss, fall back towards b = 0, which is one.
    step, value = b.copy(), weights.sum(axis=1) * np.log(0.5)
    b[:], active = 0, np.arange(len(b))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        trial = b[active] + step[active]
        height, gradient, hessian = _evaluate(problem, weights, active, trial)
        better = height >= value[active] * (1 + 1e-11)  # values are negative: allow for rounding
        step[active[~better]] *= 0.25

        moved, gradient = active[better], gradient[better]
        b[moved], value[moved] = trial[better], height[better]
        inverse[moved] = invert(hessian[better], ridge[moved])
        step[moved] = np.einsum("ijk,ik->ij", inverse[moved], gradient)
        done = moved[(gradient * step[moved]).sum(axis=1) <= _TOLERANCE]
        # The last step doubles the correct digits, unless it is a long one along a flat ridge.
        small = done[np.abs(step[done]).max(axis=1) < 0.01]
        b[small] += step[small]
        active = np.setdiff1d(active, done, assume_unique=True)
    return active


def _evaluate(
    problem: Standardised, weights: Array, windows: np.ndarray, b: Array
) -> tuple[Array, Array, Array]:
    """The weighted log-likelihood of some windows, its gradient, and H."""
    (count, k), rows = b.shape, problem.rows[: weights.shape[1]]
    value, gradient, hessian = np.empty(count), np.empty((count, k)), np.empty((count, k, k))
    for at in blocks(count, len(rows)):
        w = weights[windows[at]]
        terms, slope, curvature = problem.family.terms(b[at] @ rows.T)
        value[at] = np.einsum("ij,ij->i", w, terms)
        gradient[at], hessian[at] = (w * slope) @ rows, problem.gram(w * curvature)
    return value, gradient, hessian
