"""An approximate fit checks itself, by asking what half as many neighbours would change.

Let V' be that rougher covariance, at the parameters to which one step of its own would move. For a
contrast c with g = H^-1 c, whose variance is c'g, to first order

    the estimate moves by  (X g)' (V'^-1 - V^-1) r,      its variance by  -(X g)' (V'^-1 - V^-1) X g.

Each doubling of the neighbours at least halves the error, so the fit's own is smaller than this.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stvcm.correlation.model import Accuracy
from stvcm.engine.errors.gls import GLS
from stvcm.engine.optimize import propose

_MOST_CONTRASTS = 24


def accuracy(point: GLS) -> Accuracy:
    model, solution, state = point.model, point.solution, point.state
    rough = point.held_at(plan=replace(state.plan, fewer="halved"))
    count = len(rough.x)
    gradient, curvature = point.derivatives()
    change = rough.derivatives()[0] - gradient[:count]
    steps = (
        propose(rough.x, g, curvature[:count, :count], rough.parameters).move
        for g in (gradient[:count] + change, gradient[:count])
    )
    moved = rough.coordinates.at(rough.parameters.clipped(rough.x + next(steps) - next(steps)))
    other = model.reduction(rough.state._replace(covariance=moved))

    fixed = np.flatnonzero(model.penalty.fixed[: model.rows.layout.width])[:_MOST_CONTRASTS]
    contrasts = 1.0 * (np.arange(len(solution.coefficients))[:, None] == fixed)
    g = solution.factor.solve(contrasts)
    Xg, variance = model.root[:, None] * model.rows.multiply_many(g), (contrasts * g).sum(axis=0)
    if not len(fixed):
        return Accuracy(0.0, 0.0)
    difference = other.solve(Xg) - point.V.solve(Xg)
    shift, spread = (
        point.R[:, 0] @ difference / variance**0.5,
        (Xg * difference).sum(axis=0) / variance,
    )
    return Accuracy(float(np.abs(shift).max()), float(np.abs(spread).max() / 2))
