"""The REML criterion of a mixed model, and its derivatives, from cross-products alone.

The model has n rows and p columns, of which M are fixed effects:

    y = X b + error,    error ~ N(0, scale / W),    b ~ N(0, scale / L),

where W holds the weights and L is diagonal, with L_i = sum over a of weight[a, i] / v_a. So there
is one relative variance v_a for each of m components. With G = X'WX and H = G + L,

    b = H^-1 X'Wy,      D = y'Wy - b'X'Wy,      scale = D / (n - M),

    C(v) = (n - M) (1 + log(2 pi scale)) + log det H - log det L - log det W

is minus twice the restricted log likelihood. Let F = H^-1 G, whose diagonal holds the effective
degrees of freedom (edf), and let the diagonal S_a hold component a's share of L. Then

    v_a dC/dv_a            = tr(S_a F) - r_a,              where r_a = b' S_a L b / scale,
    v_a v_c d2C/dv_a dv_c  = 2 b' S_a L F S_c b / scale - tr(S_a F S_c F) - r_a r_c / (n - M).

At the optimum each term's edf equals its roughness r_a. The second trace is the information.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from stvcm.engine.newton import Derivatives
from stvcm.engine.penalty import Penalty
from stvcm.engine.scan import Scan, scan_variance
from stvcm.engine.solution import count_fixed
from stvcm.engine.systems.system import Factorization, System
from stvcm.linalg.products import CrossProducts


class Mode:
    """The penalized estimate at given variances, and the criterion's derivatives there."""

    variances: np.ndarray  # v, (m,)
    penalty: Penalty
    products: CrossProducts  # for other families than Gaussian, of the working model
    factor: Factorization  # of H
    integrated: Factorization  # over the coefficients that the likelihood integrates out
    coefficients: np.ndarray  # b, (p,)
    scale: float
    dof: float  # of the scale; infinite when it is known
    deviance: float  # without the penalty
    criterion: float  # C
    information: np.ndarray | None = None  # (m, m), once the derivatives have it

    def integrate(self, restricted: bool) -> None:
        """REML integrates over all coefficients, ML over the random ones only."""
        self.integrated = self.factor
        if not restricted:
            system, random = self.factor.system, self.penalty.without(self.penalty.fixed)
            self.integrated = system.factor(random.precision(self.variances, system.diagonal))

    def through_weights(self) -> np.ndarray | None:
        """The log determinant's gradient in the coefficients, where the weights depend on them."""
        return None

    def derivatives(self) -> Derivatives:
        return self._derivatives

    @cached_property
    def _derivatives(self) -> Derivatives:
        diagonal, L, b = self.factor.system.diagonal, self.factor.precision, self.coefficients
        v = self.penalty.floored(self.variances, diagonal)
        S = self.penalty.shares(self.variances, diagonal)  # (m, p): row a is the diagonal of S_a

        # Everything here is multiplied by the variances, and divided by them at the end.
        by_column = self.integrated.edf - L * b**2 / self.scale  # (p,)
        logdet_gradient = self.through_weights()
        if logdet_gradient is not None:
            by_column += L * b * self.factor.solve(logdet_gradient)
        S = S * self._movable(S @ by_column)
        gradient = S @ by_column  # (m,)
        Sb, SLb = S * b, S * b * L  # (m, p)
        r = SLb @ b / self.scale
        if (information := self.information) is None:
            information = self.information = self.integrated.information(S)
        hessian = (
            2 * SLb @ self.factor.smooth(Sb.T) / self.scale
            - information
            - np.outer(r, r) / self.dof
        )
        # Under te() a column's variance is not linear in the components, which adds a term.
        overlap = 2 * (S * by_column) @ S.T
        np.fill_diagonal(overlap, 0)
        overlap[np.ix_(self.variances == 0, self.variances == 0)] = 0
        hessian += overlap - np.diag(overlap.sum(axis=1))

        edf = S @ self.integrated.edf
        detectable = self.penalty.detectable(diagonal)
        informed = (edf > 0) & (np.diag(information) > 0)
        reach = v * edf / np.where(informed, np.diag(information), 1)
        return Derivatives(
            gradient / v,
            (hessian + hessian.T) / 2 / np.outer(v, v),
            edf,
            np.where(informed, np.minimum(reach, 10 * v + 1e6 * detectable), detectable),
        )

    def _movable(self, gradient: np.ndarray) -> np.ndarray:
        """Which columns each variance can move. Under te(), two zeros must rise together."""
        holds = (self.penalty.weights > 0) & (self.variances == 0)[:, None]
        pinned = (holds.sum(axis=0) > 1) & holds[gradient >= 0].any(axis=0)
        return ~(holds & pinned)

    def scans(self, held: np.ndarray) -> dict[int, Scan]:
        """A scan of each free variance, but for those of te(), whose penalties overlap."""
        system, penalty = self.factor.system, self.penalty
        variances = penalty.floored(self.variances, system.diagonal)
        detectable, ceiling = penalty.detectable(system.diagonal), penalty.ceiling(system.diagonal)
        edf = self.integrated.edf / system.most_edf
        roughness = self.factor.precision * self.coefficients**2 / self.scale / system.most_edf
        shared = np.count_nonzero(penalty.weights, axis=0) > 1
        columns = {a: penalty.columns_of((a,)) for a in np.flatnonzero(~held).tolist()}
        return {
            a: scan_variance(variances[a], detectable[a], ceiling[a], edf[own], roughness[own])
            for a, own in columns.items()
            if len(own) and not shared[own].any()
        }


class GaussianMode(Mode):
    def __init__(
        self,
        products: CrossProducts,
        system: System,
        penalty: Penalty,
        variances: np.ndarray,
        restricted: bool,
        known_scale: bool = False,
    ) -> None:
        self.products, self.variances, self.penalty = products, variances, penalty
        self.factor = system.factor(penalty.precision(variances, system.diagonal))
        self.integrate(restricted)
        self.coefficients = self.factor.solve(products.rhs)
        # The floor is the rounding error of this difference.
        D = max(products.yy - products.rhs @ self.coefficients, 1e-14 * products.yy, 1e-300)
        self.deviance = max(D - self.factor.precision @ self.coefficients**2, 1e-9 * D)
        dof = products.nobs / penalty.gamma - restricted * count_fixed(penalty, products.layout)
        self.scale, self.dof = (1.0, np.inf) if known_scale else (D / dof, dof)
        self.criterion = (
            D / self.scale
            + dof * np.log(2 * np.pi * self.scale)
            + self.integrated.logdet
            - products.log_weights
        )
