"""The record of a fit, from which all inference starts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stvcm.design.products import CrossProducts, Layout
from stvcm.engine.levels import build_system
from stvcm.engine.penalty import Penalty
from stvcm.engine.system import Factor


def count_fixed(penalty: Penalty, layout: Layout) -> int:
    """The number of fixed effects. The last group's deviations follow from the others'."""
    fixed = penalty.fixed
    implied = fixed[layout.dense - layout.width : layout.dense].sum() if layout.groups > 1 else 0
    return int(fixed.sum() - implied)


@dataclass(frozen=True, eq=False)
class Solution:
    """Given the variances, the coefficients' posterior is N(coefficients, scale (G + L)^-1)."""

    products: CrossProducts  # for other families than Gaussian, of the working model
    penalty: Penalty
    variances: np.ndarray  # relative to the scale; exactly 0 on the boundary
    coefficients: np.ndarray
    scale: float
    dof: float  # of the scale; infinite when it is known
    criterion: float  # minus twice the restricted (or marginal) log likelihood
    steps: int
    converged: bool

    def reusing(self, factor: Factor) -> Solution:
        """Keep a factor that the search has already paid for."""
        self.__dict__["factor"] = factor
        return self

    def __getstate__(self) -> dict[str, object]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def factor(self) -> Factor:
        system = build_system(self.products.gram)
        return system.factor(self.penalty.precision(self.variances, system.diagonal))

    @cached_property
    def edf(self) -> np.ndarray:
        """Each column's effective degrees of freedom."""
        edf = self.factor.edf
        return np.where(edf > 1e-20, edf, 0)

    @cached_property
    def shares(self) -> np.ndarray:
        return self.penalty.shares(self.variances, self.factor.system.diagonal)

    @cached_property
    def coupling(self) -> np.ndarray:
        return self.factor.coupling(self.shares)

    @property
    def residual_dof(self) -> float:
        """Degrees of freedom for t and F references."""
        return max(self.products.nobs - self.edf.sum(), 1.0) if np.isfinite(self.dof) else np.inf

    def t_quantile(self, level: float) -> float:
        """How many standard errors a pointwise interval reaches on either side."""
        from scipy.special import stdtrit

        return float(stdtrit(min(self.residual_dof, 1e9), (1 + level) / 2))

    def covariance(self, contrasts: np.ndarray) -> np.ndarray:
        """The posterior covariance of contrasts' b, for contrasts of shape (columns, q)."""
        covariance = self.scale * contrasts.T @ self.factor.solve(contrasts)
        return (covariance + covariance.T) / 2
