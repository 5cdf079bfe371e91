"""What `fit_bayes` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.bayes import checks, clusters, plots, report
from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws, describe, own_scale
from stvcm.bayes.priors import EFFECTS, HAS, SCENARIOS, BayesPriors, scenario_prior
from stvcm.errors import check_choice, check_level, listing, suggestion
from stvcm.report.summary import Summary
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BayesFit(Saveable):
    """The posterior of a model for areal counts: see `stvcm.fit_bayes`.

    Estimates are posterior means on the covariates' own scale, averaged over scenarios with an
    excluded effect as zero. ``se`` is the posterior standard deviation; intervals are equal-tailed.
    """

    formula: str
    model: str
    select: bool
    priors: BayesPriors
    truncation: int
    tune: int
    thin: int
    _counts: Counts
    _draws: Draws
    _mixing: pd.DataFrame

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"BayesFit({self.formula!r}, {self.model}, {self._draws.size:,} draws{state})"

    def summary(self, level: float = 0.95) -> Summary:
        """The model, its fixed effects, the selection, and the checks on the chains."""
        return report.summarise(self, level)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._counts.y)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the chains' agreement all pass."""
        return not self._convergence_note

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and effective sample sizes: of fixed effects, and of the others' sizes."""
        return self._mixing.copy()

    def scenario_probabilities(self) -> pd.DataFrame:
        """For each covariate, the probability of each of the five scenarios.

        These are no effect, a fixed effect, and a fixed effect that also varies over space, over
        time, or over both. A model that selects nothing has probability 1 on what it assumes.
        """
        shares = checks.scenario_shares(self._draws).mean(axis=0)
        return pd.DataFrame(shares[1:], list(self._counts.names[1:]), list(SCENARIOS))

    def inclusion(self) -> pd.DataFrame:
        """For each covariate, the probability of each effect, and its Bayes factor (``bf_``).

        A Bayes factor of 0 or infinity means only that no draw had, or lacked, the effect.
        Without selection it is NaN.
        """
        included = HAS[self._draws.scenario[:, :, 1:]].mean(axis=(0, 1))
        prior = scenario_prior(self.priors) @ HAS if self.select else np.nan
        with np.errstate(divide="ignore"):
            factors = included / (1 - included) * (1 - prior) / prior
        columns = [*EFFECTS, *(f"bf_{effect}" for effect in EFFECTS)]
        return pd.DataFrame(np.hstack([included, factors]), list(self._counts.names[1:]), columns)

    def fixed_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's average over the areas and times, with its interval."""
        check_level(level)
        values = self._draws.fixed @ own_scale(self._counts).T
        return pd.DataFrame(describe(values, level), list(self._counts.names))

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
        counts = self._counts
        check_level(level)
        check_choice("over", over, (None, counts.graph.name, counts.axis.name))
        weights = own_scale(counts)[self._position(name)]
        areas, times = np.arange(len(counts.graph.labels)), np.arange(len(counts.times))
        if over is None:
            areas, times = np.repeat(areas, len(times)), np.tile(times, len(areas))
        area = None if over == counts.axis.name else areas
        time = None if over == counts.graph.name else times
        keys, parts = self._keys(area, time), []
        for rows in self._draws.chunks(len(keys)):
            where = (None if codes is None else codes[rows] for codes in (area, time))
            values = self._draws.combine(np.tile(weights, (len(keys.index[rows]), 1)), *where)
            parts.append(pd.DataFrame(describe(values, level)))
        return pd.concat([keys, pd.concat(parts, ignore_index=True)], axis="columns")

    def relative_risk(self, level: float = 0.95) -> pd.DataFrame:
        """For each row used: the raw ratio ``smr``, the relative risk, and its chance above 1."""
        check_level(level)
        counts, parts = self._counts, []
        for rows in self._draws.chunks(self.nobs):
            risk = np.exp(self._draws.log_risk(counts, rows))
            raw = {"observed": counts.y[rows], "expected": counts.expected[rows]}
            raw["smr"] = raw["observed"] / raw["expected"]
            above = {"prob_above_1": (risk > 1).mean(axis=(0, 1))}
            parts.append(pd.DataFrame(raw | describe(risk, level) | above))
        return self._by_row(pd.concat(parts, ignore_index=True))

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
        scores = self._scores
        unstable = ~(scores["pareto_k"] <= checks.MOST_PARETO_K)
        columns = {"cpo": np.exp(scores["log_cpo"]), **scores, "unstable": unstable}
        return self._by_row(pd.DataFrame(columns))

    @property
    def nllk_cv(self) -> float:
        """Minus the sum of the log CPOs. Smaller is better."""
        return -float(self._scores["log_cpo"].sum())

    @property
    def nllk_loo(self) -> float:
        """The same quantity by PSIS-LOO: minus ArviZ's ``elpd_loo``."""
        return -float(self._scores["log_loo"].sum())

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws as ArviZ's InferenceData. The log-likelihood takes draws x rows numbers."""
        return report.inference_data(self, log_likelihood)

    def plot(self, *, ax: Any = None) -> Figure:
        """An overview: every coefficient by time, as from `plot_times`."""
        return self.plot_times(ax=ax)

    def plot_densities(self, *, ax: Any = None) -> Figure:
        """The distribution of each spatial effect across areas (the paper's Figure 2)."""
        return plots.densities(self, ax)

    def plot_areas(self, name: str, *, level: float = 0.95, ax: Any = None) -> Figure:
        """Box plots of a coefficient by area, with whiskers at `level` (Figure 3)."""
        return plots.area_boxes(self, name, level, ax)

    def plot_times(self, name: str | None = None, *, level: float = 0.95, ax: Any = None) -> Figure:
        """Box plots by time of one coefficient, or of them all (Figure 4)."""
        return plots.time_boxes(self, name, level, ax)

    def plot_risk(self, times: Any = None, *, polygons: Any = None, ax: Any = None) -> Figure:
        """Maps of the raw ratios above the estimated relative risks (Figure 5).

        By default they show the first, middle and last time. Maps need `polygons`, or ``coords=``
        in the fit.
        """
        return plots.risk_maps(self, times, polygons, ax)

    def plot_map(self, name: str, *, polygons: Any = None, ax: Any = None) -> Figure:
        """A map of a coefficient, averaged over time."""
        return plots.coefficient_map(self, name, polygons, ax)

    @classmethod
    def _compare(
        cls, fits: Sequence[BayesFit], names: Sequence[str], by: str | None = None
    ) -> pd.DataFrame:
        if by is not None:
            raise ValueError(f"by={by!r} is for stvcm.fit: Bayesian fits are ranked by PSIS-LOO.")
        return report.compare(fits, names)

    @cached_property
    def _scores(self) -> dict[str, np.ndarray]:
        return checks.leave_one_out(self._counts, self._draws)

    @cached_property
    def _convergence_note(self) -> str:
        problems = checks.mixing_problems(self._counts, self._draws, self._mixing)
        remedy = "Run longer: raise tune=, and draws= or thin=."
        return " ".join(["The chains have not converged.", *problems, remedy]) if problems else ""

    def _position(self, name: str) -> int:
        names = self._counts.names
        for k, known in enumerate(names):
            if known.replace(" ", "") == str(name).replace(" ", ""):
                return k
        raise ValueError(
            f"There is no coefficient {name!r}: the model has {listing(names, 20)}."
            + suggestion(name, names)
        )

    def _atoms(self, name: str) -> np.ndarray:
        """The spatial effect, (draws, areas), in those draws that include it."""
        k, draws = self._position(name), self._draws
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
        return draws.spatial[:, :, k, :, 0][included]

    def _keys(self, area: np.ndarray | None, time: np.ndarray | None) -> pd.DataFrame:
        """The labels of some areas and times, as the data's own columns."""
        counts, keys = self._counts, {}
        if area is not None:
            keys[counts.graph.name] = pd.Index(counts.graph.labels)[area]
        if time is not None:
            labels = pd.Index(counts.axis.decode(counts.times))
            if labels.dtype == float and (counts.times % 1 == 0).all():
                labels = labels.astype(np.int64)
            keys[counts.axis.name] = labels[time]
        return pd.DataFrame(keys)

    def _by_row(self, table: pd.DataFrame) -> pd.DataFrame:
        keys = self._keys(self._counts.area, self._counts.time)
        return pd.concat([keys, table], axis="columns").set_axis(self._counts.index)
