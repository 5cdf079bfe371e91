"""An approximate fit checks itself, by asking what twice as many neighbours would change.

Let V' be that finer covariance, at the parameters to which it would lead, and D = V'^-1 - V^-1.
For a contrast c with g = H^-1 c, whose variance is c'g, to first order

    the estimate moves by  (X g)' D r,      and its variance by  -(X g)' D X g.
"""

from __future__ import annotations

import numpy as np

from stvcm.correlation.model import Accuracy
from stvcm.correlation.solvers.choice import Plan
from stvcm.engine.errors.gls import GLS
from stvcm.engine.optimize import propose

_MOST_CONTRASTS = 24


def accuracy(point: GLS, finer: Plan) -> Accuracy:
    model, solution = point.model, point.solution
    fixed = np.flatnonzero(model.penalty.fixed[: model.rows.layout.width])[:_MOST_CONTRASTS]
    contrasts = 1.0 * (np.arange(len(solution.coefficients))[:, None] == fixed)
    g = solution.factor.solve(contrasts)
    Xg, variance = model.root[:, None] * model.rows.multiply_many(g), (contrasts * g).sum(axis=0)
    here, fine = point.V.solve(Xg), point.held_at(plan=finer)
    difference = fine.V.solve(Xg) - here
    logdets, R = fine.V.logdet - point.V.logdet, point.R
    likelihood = (
        max(abs(logdets), abs(logdets + np.vdot(R, fine.V.solve(R) - point.V.solve(R)))) / 2
    )

    # The finer covariance would also move the parameters, by the difference between two steps.
    x, (gradient, curvature) = fine.x, point.derivatives()
    gradients, curvature = (
        (fine.derivatives()[0], gradient[: len(x)]),
        curvature[: len(x), : len(x)],
    )
    there, left = (propose(x, own, curvature, fine.parameters).move for own in gradients)
    moved = fine.coordinates.at(fine.parameters.clipped(x + there - left))
    del fine
    difference += model.reduction(point.state._replace(covariance=moved)).solve(Xg) - here
    shift, spread = (
        point.R[:, 0] @ difference / variance**0.5,
        (Xg * difference).sum(axis=0) / variance,
    )
    return Accuracy(
        float(np.abs(shift).max(initial=0)), float(np.abs(spread).max(initial=0) / 2), likelihood
    )
