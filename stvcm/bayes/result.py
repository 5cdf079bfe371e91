"""What `fit_bayes` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.bayes import clusters, export, plots, report, tables
from stvcm.bayes.posterior import Posterior
from stvcm.bayes.priors import HAS
from stvcm.report.summary import Summary
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BayesFit(Posterior, Saveable):
    """The posterior of a model for areal counts: see `stvcm.fit_bayes`.

    Estimates are posterior means on the covariates' own scale, averaged over scenarios with an
    excluded effect as zero. ``se`` is the posterior standard deviation; intervals are equal-tailed.

    `formula`, `model`, `select`, `overdispersion`, `priors`, `truncation`, `tune` and `thin` hold
    the settings that the chains ran with.
    """

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"BayesFit({self.formula!r}, {self.model}, {self._draws.size:,} draws{state})"

    def summary(self, level: float = 0.95) -> Summary:
        """The model, its fixed effects, the selection, and the checks on the chains."""
        return report.summarise(self, level)

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample sizes: of fixed effects, and of the other effects' sizes."""
        return self._mixing.copy()

    def scenario_probabilities(self) -> pd.DataFrame:
        """For each covariate, the probability of each of the five scenarios.

        These are no effect, a fixed effect, and a fixed effect that also varies over space, over
        time, or over both. A model that selects nothing has probability 1 on what it assumes.
        """
        return tables.scenario_probabilities(self._counts, self._draws)

    def inclusion(self) -> pd.DataFrame:
        """For each covariate, the probability of each effect, and its Bayes factor (``bf_``).

        A Bayes factor of 0 or infinity means only that no draw had, or lacked, the effect.
        It is NaN for an effect that is not selected.
        """
        return tables.inclusion(self._counts, self._draws, self.priors if self.select else None)

    def fixed_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's average over the times and the areas with data, with its interval."""
        return tables.fixed_effects(self._counts, self._draws, level)

    @property
    def params(self) -> pd.Series:
        """The fixed effects' posterior means."""
        return self.fixed_effects()["estimate"]

    @property
    def bse(self) -> pd.Series:
        """The fixed effects' posterior standard deviations."""
        return self.fixed_effects()["se"]

    def coefficient(
        self, name: str, *, over: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient at every area and time, with pointwise intervals.

        `over` names the area column for a row per area, averaged over time; or the time column
        for a row per time, averaged over areas.
        """
        return tables.coefficient(self._counts, self._draws, name, over, level)

    def relative_risk(self, level: float = 0.95) -> pd.DataFrame:
        """For each area and time: the raw ratio ``smr``, the relative risk, and its chance above 1.

        The rows used come first, and then the cells without a count. Those that the data have no
        row for are indexed -1, -2 and so on. ``imputed`` marks a cell whose covariates are unknown,
        and were taken from the means of its area and its time.
        """
        return tables.relative_risk(self._counts, self._draws, level)

    def co_clustering(self, name: str) -> pd.DataFrame:
        """For each two areas, the chance that they share a value, given that the effect varies."""
        areas = pd.Index(self._counts.graph.labels, name=self._counts.graph.name)
        return pd.DataFrame(clusters.share_together(self._atoms(name)), areas, areas)

    def clusters(self, name: str) -> pd.Series:
        """Each area's cluster in the most typical drawn partition; 0 has the lowest effect."""
        areas = pd.Index(self._counts.graph.labels, name=self._counts.graph.name)
        return pd.Series(clusters.typical_partition(self._atoms(name)), areas, name="cluster")

    def cpo(self) -> pd.DataFrame:
        """For each row used, the probability of its count given all the other counts.

        ``cpo`` is the paper's harmonic mean, and ``log_loo`` the Pareto-smoothed estimate of
        ``log_cpo``. ``unstable`` flags a ``pareto_k`` above 0.7: a few draws then decide both.
        """
        columns = {"cpo": np.exp(self._scores["log_cpo"]), **self._scores}
        counts = self._counts
        return (
            tables.keys(counts, counts.area, counts.time).assign(**columns).set_axis(counts.index)
        )

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws, for ArviZ: its InferenceData, or from version 1 an xarray DataTree.

        The log-likelihood takes draws x rows numbers.
        """
        return export.inference_data(self._counts, self._draws, self.select, log_likelihood)

    def plot(self, *, ax: Any = None) -> Figure:
        """An overview: `plot_times`, or `plot_densities` if there is only one time."""
        if len(self._counts.times) == 1:
            return self.plot_densities(ax=ax)
        return self.plot_times(ax=ax)

    def plot_densities(self, *, ax: Any = None) -> Figure:
        """The distribution of each likely spatial effect across areas (the paper's Figure 2)."""
        return plots.densities(self, ax)

    def plot_areas(
        self, name: str, *, level: float = 0.95, labels: Any = None, ax: Any = None
    ) -> Figure:
        """Box plots of a coefficient by area, with whiskers at `level` (Figure 3).

        `labels` is a dict or Series that gives the names to print in place of the areas' codes.
        """
        return plots.area_boxes(self, name, level, labels, ax)

    def plot_times(self, name: str | None = None, *, level: float = 0.95, ax: Any = None) -> Figure:
        """Box plots by time of one coefficient, or of all the likely ones (Figure 4)."""
        return plots.time_boxes(self, name, level, ax)

    def plot_risk(self, times: Any = None, *, polygons: Any = None, ax: Any = None) -> Figure:
        """Maps of the raw ratios above the estimated relative risks (Figure 5).

        By default they show the first, middle and last time. Maps need `polygons`, or ``coords=``
        in the fit.
        """
        return plots.risk_maps(self, times, polygons, ax)

    def plot_map(
        self, name: str, *, level: float = 0.95, polygons: Any = None, ax: Any = None
    ) -> Figure:
        """A map of a coefficient averaged over time, grey where its `level` interval includes 0.

        `polygons` is a GeoDataFrame, or a table like that of `stvcm.datasets.load_outlines`, with
        the areas' labels in its index or a column.
        """
        return plots.coefficient_map(self, name, level, polygons, ax)

    @classmethod
    def _compare(
        cls, fits: Sequence[BayesFit], names: Sequence[str], by: str | None = None
    ) -> pd.DataFrame:
        if by is not None:
            raise ValueError(f"by={by!r} is for stvcm.fit: Bayesian fits are ranked by PSIS-LOO.")
        return report.compare(fits, names)

    def _atoms(self, name: str) -> np.ndarray:
        """The spatial effect, (draws, areas), in those draws that include it."""
        k, draws = tables.position(self._counts, name), self._draws
        if "concentration" not in draws.hyperparameters or k >= draws.spatial.shape[2]:
            raise ValueError(
                f"The {self.model} model does not cluster the areas for {name!r}. "
                "Fit model='semiparametric'."
            )
        included = HAS[draws.scenario[:, :, k], 1] == 1
        if not included.any():
            raise ValueError(
                f"{name!r} varies over space in no draw, so it has no clusters. Fit with "
                "select=False to see them regardless."
            )
        return draws.atom_values(k)[included]
