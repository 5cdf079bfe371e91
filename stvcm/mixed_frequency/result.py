"""The fitted mixed-frequency model."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from stvcm.errors import check_level, listing, suggestion
from stvcm.inputs.tables import as_frame
from stvcm.mixed_frequency.curves import SmoothBand, smooth_band
from stvcm.mixed_frequency.design import COUNT, SummedDesign
from stvcm.mixed_frequency.homogeneity import PanelHomogeneityTest, homogeneity_test
from stvcm.mixed_frequency.joint import PanelEstimate
from stvcm.mixed_frequency.rows import PanelRows
from stvcm.plotting.figures import panels
from stvcm.report.summary import Facts, Notes, Summary, Table
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MixedFrequencyFit(Saveable):
    """The result of `stvcm.fit_mixed_frequency`."""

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
        """The fitted mean, on the index of the rows of `low` that were used."""
        rows = self._rows
        return rows.series(rows.X @ self._estimate.coefficients + rows.offset, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`: the AR(1) errors."""
        return self._rows.series(self._residuals(), "resid")

    def _residuals(self) -> np.ndarray:
        return self._rows.y - self._rows.X @ self._estimate.coefficients

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Lower and upper confidence limits for `params`."""
        check_level(level)
        half = special.stdtrit(self._estimate.dof, (1 + level) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def predict(self, low: Any, high: Any, *, forecast: bool = False) -> pd.Series:
        """The mean response for new tables, on the index of `low`.

        A row with a missing value or an incomplete period is NaN. With `forecast=True`, each
        row also gets its unit's latest fitted residual from g periods before, times rho**g.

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
        rows, X, offset = self._design.replay(low, high)
        values = np.full(len(low), np.nan)
        values[rows] = X @ self._estimate.coefficients + offset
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
        """A smooth, named as "rain" or "s(rain)", and its simultaneous band at the values `at`.

        The name may be left out when there is one smooth. By default `at` spans the readings.
        """
        smooths = self._design.smooths
        key = "".join(str(name).split())
        for term, smooth in enumerate(smooths):
            spellings = ["".join(text.split()) for text in (smooth.label, smooth.variable.name)]
            if key in spellings or (name is None and len(smooths) == 1):
                return smooth_band(self._design, self._estimate, term, at, level, n_sim, seed)
        labels = [smooth.label for smooth in smooths]
        raise ValueError(f"Name one of the smooths: {listing(labels)}.{suggestion(name, labels)}")

    def plot(
        self, names: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Figure:
        """Draw the named smooths, by default all, each with its band if there is one."""
        if names is None:
            names = [smooth.label for smooth in self._design.smooths]
        bands = [self.band(n, level=level) for n in ([names] if isinstance(names, str) else names)]
        figure, axes = panels(len(bands), ax)
        for band, one in zip(bands, axes, strict=True):
            band.plot(one)
        return figure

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
            self._rows, self._design.names, name, across=across, statistic=statistic, level=level,
            n_boot=n_boot, n_sim=n_sim, seed=seed, executor=executor, progress=progress,
        )  # fmt: skip

    def summary(self) -> Summary:
        """The coefficients, the smooths, and notes on every row or unit that was left out."""
        design, rows, estimate = self._design, self._rows, self._estimate
        facts = {
            "Formula": self.formula,
            "Method": {"reml": "REML", "backfit": "backfitting"}[self.method],
            "Converged": self.converged,
            "Rows": self.nobs,
            "Units": len(rows.unit_codes),
            "Periods": len(np.unique(rows.period)),
            "Sub-periods": " to ".join(map(str, dict.fromkeys(rows.subperiods))),
            "Joined on": design.keys,
            "AR(1) correlation": self.rho,
            "AR(1) step": str(rows.calendar.step),
            "Error SD": np.sqrt(self.scale),
            "Innovation SD": np.sqrt(self.scale * (1 - self.rho**2)),
        }
        table, notes = self.params.to_frame(), list(self._notes)
        if self.method == "reml":
            table = pd.concat(
                [table, self.bse, self.tvalues, self.pvalues, self.conf_int()], axis=1
            )
            facts["Standard errors"] = "by period" if self.cov_type == "cluster" else "model-based"
        else:
            facts["Passes"] = estimate.steps
            notes.append("Backfitting gives no standard errors; method='reml' does.")
        if design.counted:
            notes.append(f"{COUNT} is what one more sub-period with an average reading adds.")
        smooths = pd.DataFrame(
            [
                (smooth.margin.k, estimate.edf[block].sum(), *smooth.quantiles[[0, -1]])
                for smooth, block in zip(design.smooths, design.blocks, strict=True)
            ],
            index=[smooth.label for smooth in design.smooths],
            columns=["k", "edf", "from", "to"],
        )
        return Summary(
            "Mixed-frequency panel with AR(1) errors",
            [
                Facts(None, facts),
                Table("Coefficients", table),
                Table("Smooths, summed over sub-periods", smooths),
                Notes("Notes", notes),
            ],
        )
