"""Intervals for the parameters of an error model, from the criterion's curvature at the estimate.

A range, a ratio or a correlation gets Wald's interval on the scale of its log or its atanh, within
its bounds. A variance v is often known as the difference of two others, so its lower limit is on
the scale of the SD, which can reach zero. Its upper limit is on that of log(v + a). The shift a is
zero unless v lies within reach of zero, where the log alone would stretch without end.

Parts that were estimated as zero count as uncertain too, since they could take some of another's
share.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from stvcm.correlation.parts import VARIANCES
from stvcm.engine.errors.ep import Propagated
from stvcm.engine.errors.gls import GLS
from stvcm.engine.errors.uncertainty import uncertainty
from stvcm.engine.problem import Problem
from stvcm.engine.solution import Solution

_WIDEST = 0.7  # the standard error of log(v + a)


def error_intervals(problem: Problem, solution: Solution, level: float) -> dict[str, np.ndarray]:
    """The two limits of each estimated parameter, in the covariance's terms."""
    model, state = problem.regression(solution.penalty), problem.state(solution)
    held, covariance = model.errors.fixed, state.covariance
    if "broad_field" in covariance.dormant and "broad_range" not in held:
        covariance = covariance.moved(broad_range=model.errors.cells.extent / 2)
    covariance = replace(covariance, dormant=tuple(n for n in covariance.dormant if n in held))
    kind = GLS if model.errors.gaussian else Propagated
    point = kind.at(model, state._replace(covariance=covariance), 1e-4)
    coordinates, x = point.coordinates, point.x[: len(point.coordinates.names)]
    spread = (root := uncertainty(point).parameters[: len(x)]) @ root.T

    z, J, limits = ndtri((1 + level) / 2) * np.array([-1, 1]), coordinates.jacobian(x), {}
    for j, name in enumerate(coordinates.names):
        if name in VARIANCES:
            slopes, v = J[covariance.active.index(name)], covariance[name]
            se = np.sqrt(slopes @ spread @ slopes)
            shifted = max(v, se / _WIDEST)
            lower = max(v + z[0] * se / 2, 0) ** 2 / (v or 1)
            limits[name] = np.array([lower, v + shifted * np.expm1(z[1] * se / shifted)])
        else:
            reach = np.pi / 2 if name.endswith("direction") else np.inf
            ends = x[j] + np.clip(z * np.sqrt(spread[j, j]), -reach, reach)
            ends = np.clip(ends, *coordinates.bounds[name])
            limits[name] = np.array([coordinates.backward(name, end) for end in ends])
    return limits
