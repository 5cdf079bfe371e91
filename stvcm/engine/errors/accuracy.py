"""An approximate fit checks itself, by asking what twice as many neighbours would change.

Let V' be that finer covariance. For a contrast c with g = H^-1 c, whose variance is c'g, to first
order

    the estimate moves by  (X g)' (V'^-1 - V^-1) r,      its variance by  -(X g)' (V'^-1 - V^-1) X g.
"""

from __future__ import annotations

import numpy as np

from stvcm.correlation.model import Accuracy
from stvcm.correlation.solvers.choice import Plan
from stvcm.engine.errors.gls import GLS

_MOST_CONTRASTS = 24


def accuracy(point: GLS, finer: Plan) -> Accuracy:
    model, solution = point.model, point.solution
    fixed = np.flatnonzero(model.penalty.fixed[: model.rows.layout.width])[:_MOST_CONTRASTS]
    if not len(fixed):
        return Accuracy(0.0, 0.0)
    contrasts = 1.0 * (np.arange(len(solution.coefficients))[:, None] == fixed)
    g = solution.factor.solve(contrasts)
    Xg, variance = model.root[:, None] * model.rows.multiply_many(g), (contrasts * g).sum(axis=0)
    difference = model.reduction(point.state._replace(plan=finer)).solve(Xg) - point.V.solve(Xg)
    shift, spread = (
        point.R[:, 0] @ difference / variance**0.5,
        (Xg * difference).sum(axis=0) / variance,
    )
    return Accuracy(float(np.abs(shift).max()), float(np.abs(spread).max() / 2))
