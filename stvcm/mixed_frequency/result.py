"""The fitted mixed-frequency model."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from stvcm.errors import interval_level
from stvcm.inputs.tables import as_frame
from stvcm.mixed_frequency.bands import SmoothBand, smooth_band
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.homogeneity import PanelHomogeneityTest, homogeneity_test
from stvcm.mixed_frequency.joint import PanelEstimate
from stvcm.mixed_frequency.plots import plot_curves
from stvcm.mixed_frequency.report import fit_summary
from stvcm.mixed_frequency.rows import PanelRows
from stvcm.report.names import ModelNames
from stvcm.report.summary import Summary
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MixedFrequencyFit(Saveable):
    """The result of `stvcm.fit_mixed_frequency`, with its `formula`, `method` and `cov_type`."""

    formula: str
    method: str
    cov_type: str
    _design: SummedDesign
    _rows: PanelRows
    _estimate: PanelEstimate
    _notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"MixedFrequencyFit({self.formula!r}, method={self.method!r}, nobs={self.nobs})"

    @property
    def params(self) -> pd.Series:
        """The coefficients of the ordinary covariates."""
        names = list(self._design.names)
        return pd.Series(self._estimate.coefficients[: len(names)].copy(), names, name="estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`; NaN after backfitting, which gives none."""
        names, covariance = list(self._design.names), self._estimate.covariance
        se = np.nan if covariance is None else np.sqrt(np.diag(covariance)[: len(names)])
        return pd.Series(se, names, name="se")

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params` against zero."""
        tail = special.stdtr(self._estimate.dof, -self.tvalues.abs())
        return (2 * tail).rename("pvalue")

    @property
    def model(self) -> ModelNames:
        """The names of the response and of `params`, where statsmodels' ``summary_col`` looks."""
        return ModelNames(self.formula.partition("~")[0].strip(), list(self._design.names))

    @property
    def rho(self) -> float:
        """The correlation of a unit's errors one step apart; the summary states the step."""
        return self._estimate.rho

    @property
    def scale(self) -> float:
        """The variance of the errors. That of their innovations is scale * (1 - rho**2)."""
        return self._estimate.scale

    @property
    def edf(self) -> float:
        """The effective number of coefficients."""
        return float(self._estimate.edf.sum())

    @property
    def nobs(self) -> int:
        """The number of low-frequency rows fitted."""
        return len(self._rows.y)

    @property
    def converged(self) -> bool:
        """Whether the estimator met its stopping rule."""
        return self._estimate.converged

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean with its random effects, for the rows of `low` that were used."""
        rows = self._rows
        return rows.series(self._estimate.mean(self._design, rows) + rows.offset, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`: the AR(1) errors."""
        return self._rows.series(self._residuals(), "resid")

    def _residuals(self) -> np.ndarray:
        return self._rows.y - self._estimate.mean(self._design, self._rows)

    @interval_level
    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Confidence limits for `params`. A positional value under 0.5 is read as `alpha`."""
        half = special.stdtrit(self._estimate.dof, (1 + level) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def predict(self, low: Any, high: Any, *, forecast: bool = False) -> pd.Series:
        """The mean response for new tables, on the index of `low`.

        A row with a missing value or an incomplete period is NaN. With `forecast=True`, each
        row also gets its unit's latest fitted residual from g periods before, times rho**g.
        A random effect's new level counts as 0.

        Examples
        --------
        >>> import stvcm
        >>> low, high = stvcm.datasets.simulate_mixed_frequency(10, 30)
        >>> past, new = low[low["t"] < 30], low[low["t"] == 30]
        >>> fit = stvcm.fit_mixed_frequency("y ~ s(x) + z + w", past, high, unit="unit", time="t")
        >>> len(fit.predict(new, high, forecast=True))
        10
        """
        low, high = as_frame(low, "low"), as_frame(high, "high")
        rows, X, offset = self._design.replay(low, high, self._rows.subperiods)
        values = np.full(len(low), np.nan)
        coefficients = self._estimate.coefficients
        values[rows] = X @ coefficients[: X.shape[1]] + offset
        values[rows] += self._design.random_part(low.iloc[rows], coefficients)
        if forecast:
            values[rows] += self._rows.carry(low.iloc[rows], self._residuals(), self.rho)
        return pd.Series(values, index=low.index, name="predicted")

    def band(
        self,
        name: str | None = None,
        *,
        at: Any = None,
        level: float = 0.95,
        n_sim: int = 5000,
        seed: Any = 0,
    ) -> SmoothBand:
        """The effect of a reading, with its simultaneous band.

        Parameters
        ----------
        name
            A variable or a term, such as "rain" or "s(rain)"; optional if there is one term. For
            ``te(rain, month)``, "rain" gives a curve for each month, and the band holds them all.
        at
            Values of the variable, a table of points, or a dict such as ``{"month": 7}``, where
            a variable that is left out runs over its usual grid.
        n_sim, seed
            The number of posterior draws, and their seed.

        Examples
        --------
        >>> import stvcm
        >>> low, high = stvcm.datasets.simulate_mixed_frequency(10, 30, 3, timing=[0, 1, 2])
        >>> formula = "y ~ te(x, k) + z + w"
        >>> fit = stvcm.fit_mixed_frequency(formula, low, high, unit="unit", time="t")
        >>> table = fit.band("x", at={"x": 0.9}).table
        >>> table["k"].tolist(), table["estimate"].abs().round().tolist()
        ([1.0, 2.0, 3.0], [0.0, 3.0, 6.0])
        """
        return smooth_band(self._design, self._estimate, name, at, level, n_sim, seed)

    def plot(
        self, names: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Figure:
        """Draw the named smooths, by default all, each with its band if there is one.

        A te() takes a panel for each value of its other variable.
        """
        if names is None:
            names = [smooth.label for smooth in self._design.smooths]
        bands = [self.band(n, level=level) for n in ([names] if isinstance(names, str) else names)]
        return plot_curves([band._curves() for band in bands], ax)

    def homogeneity_test(
        self,
        name: str,
        across: str = "unit",
        *,
        statistic: str = "d",
        level: float = 0.95,
        n_boot: int = 200,
        n_sim: int = 200,
        seed: Any = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> PanelHomogeneityTest:
        """Test that a coefficient is the same in every unit, or in every period.

        Parameters
        ----------
        name
            A name in `params`, or "rho" for the AR(1) coefficient (across units only).
        across
            "unit" or "time".
        statistic
            "d" is the mean gap between the intervals of two units or periods. "q" is the
            precision-weighted dispersion of their estimates.
        level
            Of the intervals; the critical value is that of a test at 1 - `level`.
        n_boot, n_sim
            The numbers of pairs resamples for each interval, and of null replicates.
        seed, executor, progress
            The result depends on the seed, but not on the executor that shares out the work.

        Examples
        --------
        >>> import stvcm
        >>> low, high = stvcm.datasets.simulate_mixed_frequency(20, 40, affected=2)
        >>> fit = stvcm.fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")
        >>> test = fit.homogeneity_test("z", across="unit")
        >>> test.pvalue < 0.05, test.standouts == low["unit"][low["beta"] > 2].unique().tolist()
        (True, True)
        """
        return homogeneity_test(
            self._design, self._rows, name, across=across, statistic=statistic, level=level,
            n_boot=n_boot, n_sim=n_sim, seed=seed, executor=executor, progress=progress,
        )  # fmt: skip

    def summary(self) -> Summary:
        """The coefficients, the smooths, and notes on every row or unit that was left out."""
        return fit_summary(self)
