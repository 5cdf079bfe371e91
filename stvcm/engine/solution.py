"""The record of a fit, from which all inference starts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from stvcm.correlation.model import FittedErrors
from stvcm.engine.penalty import Penalty
from stvcm.engine.systems.levels import build_system
from stvcm.engine.systems.system import Factorization
from stvcm.families import Family
from stvcm.linalg.products import CrossProducts, Layout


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
    family: Family = field(default_factory=lambda: Family.read("gaussian"))  # with its shape
    errors: FittedErrors | None = None  # if they are correlated in space or time
    # A row for each step: the criterion, the variances, and then any further parameters.
    trace: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    stopped: str = ""  # why the search ended

    def reusing(self, factor: Factorization) -> Solution:
        """Keep a factor that the search has already paid for."""
        self.__dict__["factor"] = factor
        return self

    def amended(self, **changes: Any) -> Solution:
        """A copy with changes that leave the factor as it is."""
        return replace(self, **changes).reusing(self.factor)

    def rescaled(self, factor: float) -> Solution:
        """The same fit, with the weights and the scale both multiplied by `factor`."""
        gram, rhs, yy, nobs, log_weights = vars(self.products).values()
        log_weights += nobs * np.log(factor)
        products = CrossProducts(gram * factor, rhs * factor, yy * factor, nobs, log_weights)
        return replace(
            self, products=products, variances=self.variances / factor, scale=self.scale * factor
        )

    @property
    def rho(self) -> float | None:
        """Of the errors' passing parts, if they have any."""
        return None if self.errors is None else self.errors.covariance.values.get("rho")

    @property
    def nobs(self) -> int:
        return self.products.nobs

    @property
    def grams(self) -> np.ndarray:
        """Each group's X'WX, (groups, width, width)."""
        return self.products.gram.dense

    def __getstate__(self) -> dict[str, object]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def factor(self) -> Factorization:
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
    def information(self) -> np.ndarray:
        return self.factor.information(self.shares)

    @property
    def residual_dof(self) -> float:
        """Degrees of freedom for t and F references."""
        return max(self.nobs - self.edf.sum(), 1.0) if np.isfinite(self.dof) else np.inf

    def t_quantile(self, level: float) -> float:
        """How many standard errors a pointwise interval reaches on either side."""
        from scipy.special import stdtrit

        return float(stdtrit(min(self.residual_dof, 1e9), (1 + level) / 2))

    def covariance(self, contrasts: np.ndarray) -> np.ndarray:
        """The posterior covariance of contrasts' b, for contrasts of shape (columns, q)."""
        used = np.flatnonzero(contrasts.any(axis=1))
        covariance = contrasts[used].T @ self.factor.solve_on(used, contrasts[used])
        moved = contrasts[used].T @ self.drift[used]
        return self.scale * ((covariance + covariance.T) / 2 + moved @ moved.T)

    @property
    def drift(self) -> np.ndarray:
        """D, where the uncertainty of an error model adds scale D D' to that covariance."""
        drift = None if self.errors is None else self.errors.drift
        return np.zeros((len(self.coefficients), 0)) if drift is None else drift

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The coefficients' covariance over the scale, times a matrix."""
        solved, D = self.factor.solve(values), self.drift
        return solved + D @ (D.T @ values) if D.size else solved

    def coefficient_errors(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draws of the coefficients less their estimates, (columns, n)."""
        own, more = (rng.standard_normal((count, n)) for count in self.drift.shape)
        return self.scale**0.5 * (self.factor.root(own) + self.drift @ more)
