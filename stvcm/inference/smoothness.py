"""The degrees of freedom that estimating the variances costs (Wood, Pya and Säfken 2016).

The edf are tr(V G) / scale, where V = scale H^-1 is the coefficients' covariance at given
variances. The log variances have a covariance U too: the inverse Hessian of minus the log
likelihood. Let L_a be component a's part of the precision L. Then b moves with log v_a by
J_a = H^-1 L_a b, and a root of V moves as well, which together add

    sum over a, c of  U_ac (J_a' G J_c / scale  +  tr(H^-1 L_a H^-1 L_c F) / 4).

The second part is that of the symmetric root, which no choice of basis changes. The paper takes a
Cholesky factor, so mgcv's figure differs a little. The total is at most tr(2F - FF).
"""

from __future__ import annotations

import numpy as np

from stvcm.engine.reml import Mode
from stvcm.engine.solution import Solution
from stvcm.linalg.blas import one_thread_pool

# A variance near zero is very uncertain on the log scale, far beyond where the root moves in
# proportion to it. So for the root's part each log variance has a prior of this variance.
_PRIOR_VARIANCE = 10.0
_PROBE_WORK = 1e9  # products of order size^2 that the trace may spend


@one_thread_pool()
def extra_edf(solution: Solution, restricted: bool) -> float:
    """Beyond `solution.edf`. A variance that is given, or estimated as zero, costs nothing."""
    free = np.flatnonzero((solution.variances > 0) & ~solution.penalty.held)
    if not len(free):
        return 0.0
    factor, shares = solution.factor, solution.shares[free]
    curvature, axes = np.linalg.eigh(_hessian(solution, restricted, free))
    curvature = np.maximum(curvature, 0)

    J = factor.solve((shares * factor.precision * solution.coefficients).T) @ axes
    moved = np.einsum("ia,ia->a", J, factor.system.multiply(J)) / solution.scale
    stretched = np.einsum("ak,ac,ck->k", axes, _root_traces(solution, shares), axes) / 4
    seen = curvature > 1e-10
    extra = moved[seen] @ (1 / curvature[seen]) + stretched @ (
        1 / (curvature + 1 / _PRIOR_VARIANCE)
    )
    most = solution.shares.sum(axis=0) @ solution.edf - solution.information.sum()  # tr(F - FF)
    return float(max(min(extra, most), 0))


def _hessian(solution: Solution, restricted: bool, free: np.ndarray) -> np.ndarray:
    """Of minus the log likelihood in the log variances; for other families, the working model's."""
    mode = Mode()
    mode.variances, mode.penalty, mode.factor = (
        solution.variances,
        solution.penalty,
        solution.factor,
    )
    mode.coefficients, mode.scale, mode.dof = solution.coefficients, solution.scale, solution.dof
    mode.integrate(restricted)
    if not (solution.family.linear or solution.family.known_scale):
        # The fit reports Pearson's scale. The likelihood's own makes the roughness equal the edf.
        share = solution.shares[free].sum(axis=0)
        roughness = share @ (solution.factor.precision * solution.coefficients**2)
        mode.scale = roughness / (share @ mode.integrated.edf)
    v = solution.variances[free]
    return mode.derivatives().hessian[np.ix_(free, free)] * np.outer(v, v) / 2


def _root_traces(solution: Solution, shares: np.ndarray) -> np.ndarray:
    """tr(H^-1 L_a H^-1 L_c F), which is tr(S_a P S_c (P - PP)) for P = L^1/2 H^-1 L^1/2.

    As with the information, columns are probed a few at a time with random signs. A small model
    has a probe for each column, and the exact answer.
    """
    factor, size = solution.factor, shares.shape[1]
    root = np.sqrt(factor.precision)[:, None]
    most = max(int(_PROBE_WORK / (size**2 * len(shares))), 4)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    traces = np.zeros((len(shares), len(shares)))
    for c, share in enumerate(shares):
        own = np.flatnonzero(share)
        probes = np.zeros((size, min(len(own), most) or 1))
        probes[own, np.arange(len(own)) % probes.shape[1]] = signs[own] * np.sqrt(share[own])
        solved = factor.solve(root * probes)
        traces[:, c] = shares @ (root**2 * solved * factor.smooth(solved)).sum(axis=1)
    return traces
