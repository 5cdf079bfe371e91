"""How uncertain an error model's parameters x are, and what that adds to the coefficients b.

The criterion is twice a log likelihood, so with its curvature B the covariance of x is 2 B^-1. A
Gaussian model's b hardly depends on x. Under EP it does: a larger field flattens the response to
a covariate, and so calls for a larger b. The delta method adds J 2 B^-1 J', where J = db/dx.

The search's B holds the sites still. But larger errors widen the cavities, and the sites then give
way, which makes B smaller and J larger. So both are measured again, with settled sites, along the
one direction that widens the cavities most.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stvcm.engine.errors.ep import Propagated
from stvcm.engine.errors.gls import GLS
from stvcm.engine.optimize import bfgs_update

_VAGUE = 10.0  # the standard error of a parameter on which the data are silent


class Uncertainty(NamedTuple):
    """Each is a matrix M, of which M M' is a covariance."""

    parameters: np.ndarray  # that of x
    drift: np.ndarray | None  # what is added to that of b, with any x at a bound taken as known


def uncertainty(point: GLS) -> Uncertainty:
    parameters, x, (gradient, B) = point.parameters, point.x, point.derivatives()
    vague = _VAGUE * np.where(parameters.is_variance, point.state.covariance.total, 1)
    if not isinstance(point, Propagated):
        return Uncertainty(_root(B, vague), None)

    free = (x > parameters.lowest) & (x < parameters.highest) & (np.diag(B) > 0)
    here, slopes = _response(point), np.zeros((len(point.solution.coefficients) + 1, len(x)))
    steps = np.where(parameters.is_variance, x / 20, 0.1 / np.sqrt(1 + np.abs(np.diag(B))))
    steps[x + steps > parameters.highest] *= -1
    point.V.release()
    for j in np.flatnonzero(free):
        state = point.state_at(x + np.diag(steps)[j])._replace(sites=point.state.sites)
        there = Propagated(point.model, point.coordinates, state, 1e-6, sweeps=1)
        slopes[:, j] = (_response(there) - here) / steps[j]
    J, widening = slopes[:-1], slopes[-1]

    root = _root(B, vague * free)
    if size := np.linalg.norm(widening @ root):
        move = root @ (widening @ root) / size  # one standard error
        low, high = parameters.step_limits(x, B, 0.5)
        move /= max(1, *(move / np.where(move < 0, low, high + 1e-300))[free])
        far = point.moved(x + move, 1e-3)
        B = bfgs_update(B, move, far.derivatives()[0] - gradient)
        missed = far.next_coefficients() - here[:-1] - J @ move
        J = J + np.outer(missed, widening) / (widening @ move)
    return Uncertainty(_root(B, vague), J @ _root(B, vague * free))


def _response(point: Propagated) -> np.ndarray:
    """b, and then the mean log variance of the cavities."""
    return np.append(point.next_coefficients(), np.log(point.tilted.cavity.variance).mean())


def _root(B: np.ndarray, vague: np.ndarray) -> np.ndarray:
    """Of 2 B^-1, with no standard error above the `vague` one."""
    values, vectors = np.linalg.eigh(B * np.outer(vague, vague) / 2)
    return vague[:, None] * vectors / np.sqrt(np.abs(values) + 1)
