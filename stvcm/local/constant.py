"""The global model, which weights all rows alike and against which local models are tested."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from stvcm.errors import check_level
from stvcm.local.families import Array


def two_sided_pvalues(tvalues: Array, df: float) -> Array:
    """P-values from Student's distribution, which is the normal one for infinite `df`."""
    return 2 * (special.ndtr(-abs(tvalues)) if np.isinf(df) else special.stdtr(df, -abs(tvalues)))


@dataclass(frozen=True, eq=False, repr=False)
class GlobalFit:
    """The ordinary probit, logit or least-squares fit: `LocalFit.global_fit`.

    Attributes
    ----------
    llf
        The log-likelihood.
    nobs
        The number of rows used.

    Examples
    --------
    >>> import stvcm.datasets
    >>> houses = stvcm.datasets.load_baltimore()
    >>> local = stvcm.fit_local("ac ~ price + age", houses, coords=("x", "y"), at=houses[:1])
    >>> local.global_fit.params.index.tolist()
    ['Intercept', 'price', 'age']
    """

    llf: float
    nobs: int
    _names: tuple[str, ...]
    _beta: Array
    _bse: Array
    _df: float  # of the t-values: infinite for a binary outcome

    def __repr__(self) -> str:
        return f"GlobalFit({len(self._names)} coefficients, llf={self.llf:.2f})"

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._names), copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._series(self._beta)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, from the expected information."""
        return self._series(self._bse)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the t-values."""
        return self._series(two_sided_pvalues(self._beta / self._bse, self._df))

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, t-values, p-values and confidence limits."""
        check_level(level)
        tail = (1 + level) / 2
        critical = special.ndtri(tail) if np.isinf(self._df) else special.stdtrit(self._df, tail)
        columns = {"estimate": self.params, "se": self.bse, "statistic": self.tvalues}
        return pd.DataFrame(columns).assign(
            pvalue=self.pvalues,
            lower=self.params - critical * self.bse,
            upper=self.params + critical * self.bse,
        )
