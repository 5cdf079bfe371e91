"""The `LocalFit` of a kernel regression."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_level, listing
from stvcm.local.bootstrap import NullModel
from stvcm.local.families import Array
from stvcm.local.kernel.bandwidth import choose
from stvcm.local.kernel.estimates import KernelEstimates, estimate
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.multiplicity import adjust
from stvcm.local.kernel.scores import BandwidthScore, global_aicc
from stvcm.local.kernel.weights import WindowKernel
from stvcm.local.plots import LocalMap
from stvcm.local.report import model_name, spread_table
from stvcm.local.result import LocalFit
from stvcm.local.status import status_labels, tally
from stvcm.report.summary import Facts, Notes, Summary, Table


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit(LocalFit):
    """A `LocalFit` in which nearer rows have more weight."""

    _kernel: WindowKernel
    _criterion: str | None  # that chose the bandwidth; None if it was given
    _score: BandwidthScore
    _obstacles: tuple[str, ...]  # the columns that kept the search from narrower windows
    _estimates: KernelEstimates

    @property
    def bandwidth(self) -> float:
        return self._score.bandwidth

    @property
    def edf(self) -> float:
        return self._score.edf

    @property
    def aicc(self) -> float:
        return self._score.aicc

    @property
    def pvalues_adjusted(self) -> pd.DataFrame:
        return self._table(self._adjusted)

    @property
    def diagnostics(self) -> pd.DataFrame:
        found, names = self._estimates, np.array(self._suspects)
        columns = {
            "radius": found.radius,
            "effective_rows": found.effective_rows,
            "status": status_labels(found.status),
            "column": [", ".join(names[flags]) for flags in found.at_fault],
        }
        return pd.DataFrame(columns, index=self._focal.index.copy(), copy=True)

    @property
    def _model(self) -> KernelModel:
        return KernelModel.build(
            self._kernel, self.family, self._design, self._places.points, self._outcome
        )

    @property
    def _suspects(self) -> list[str]:
        return [*self._parametric.names, self._response]

    @cached_property
    def _adjusted(self) -> Array:
        return adjust(self._model, self._score, self._planar_focal, self.pvalues.to_numpy())

    @property
    def _df(self) -> float:
        return self.nobs - self.edf if self.family == "gaussian" else np.inf

    @property
    def _unit(self) -> str:
        return "km" if self._places.projection.active else "coordinate units"

    def summary(self, *, level: float = 0.95) -> Summary:
        check_level(level)
        size, sound, adaptive = 1 - level, self._sound, self._kernel.adaptive
        width = (
            f"{self.bandwidth:,} nearest rows" if adaptive else f"{self.bandwidth:.6g} {self._unit}"
        )
        source = {None: "given", "aicc": "by AICc", "cv": "by cross-validation"}[self._criterion]
        loss = "squared error" if self.family == "gaussian" else "deviance"
        baseline = global_aicc(self._model)
        facts = self._facts() | {
            "Kernel": f"{self._kernel.name}, {'adaptive' if adaptive else 'fixed'}",
            "Effective parameters": self.edf,
            "AICc": self.aicc,
            "Global AICc": baseline,
            f"Bandwidth ({source})": width,
        }
        if np.isfinite(self._score.cv):
            facts[f"Left-out mean {loss}"] = self._score.cv
        local = spread_table(
            "Local coefficients, over the points that converged",
            self.params[sound],
            significant=(self.pvalues_adjusted < size).sum(),
        )
        notes = [
            *self._cautions(),
            "By AICc, the global model is at least as good." if baseline <= self.aicc else "",
            f"'significant' counts the points where the coefficient differs from 0 at "
            f"{100 * size:.3g}%, allowing for all the tests on its map. It does not say that the "
            "coefficient varies.",
            "The tests take the errors to be independent. Where nearby errors are alike, a "
            "covariate that is smooth in space is often significant without having any effect.",
            self._places.projection.note(),
            self._mask.note(),
        ]
        return Summary(
            f"Geographically weighted {model_name(self.family)} model, with a kernel",
            [
                Facts(None, facts),
                Table("Global model", self.global_fit.table(level=level)),
                local,
                spread_table("Windows", self.diagnostics[["radius", "effective_rows"]]),
                Notes("Notes", notes),
            ],
        )

    def _cautions(self) -> list[str]:
        found = []
        if trouble := tally(self._estimates.status):
            columns = self._estimates.culprits(self._suspects)
            found.append(
                f"Not all of the {len(self._focal):,} focal points converged: {trouble}. "
                + (f"At fault: {listing(columns, 4)}. " if columns else "")
                + "See diagnostics['column']; widen the bandwidth, or use fewer terms."
            )
        if np.isinf(self.aicc):
            found.append(
                "The windows are so narrow that they fit the rows exactly, and no error is left "
                "to estimate. Widen the bandwidth, or use fewer terms."
            )
        if self._obstacles:
            remedy = "give bandwidth=" if self._kernel.adaptive else "use adaptive=True"
            found.append(
                f"The search stopped at bandwidth={self.bandwidth:g} because narrower windows are "
                f"collinear or separated, in {listing(self._obstacles, 4)}. The maps may be too "
                f"smooth: drop a rare column, merge rare levels, or {remedy}."
            )
        return found

    def _maps(self, size: float) -> dict[str, LocalMap]:
        found = self._estimates
        flagged = {"collinear, separated or failed": ~self._sound}
        return {
            "radius": LocalMap("Radius of the kernel", self._unit, found.radius, False),
            "effective_rows": LocalMap(
                "Effective size of the window", "rows", found.effective_rows, False
            ),
        } | self._coefficient_maps(self.pvalues_adjusted, size, "adjusted", flagged)

    def _estimate_at(
        self, points: Array, executor: Executor | None, progress: bool | None
    ) -> KernelEstimates:
        return estimate(self._model, self._score, points, executor, progress)

    def _overall_test(self) -> tuple[float, NullModel]:
        if np.isinf(self.aicc):
            raise DataError(
                "The windows fit the rows exactly, so there is no AICc to test. "
                "Widen the bandwidth, or use fewer terms."
            )
        build = partial(
            KernelModel.build, self._kernel, self.family, self._design, self._places.points
        )
        statistic = partial(_fall_in_aicc, build, self._criterion or self.bandwidth)
        return global_aicc(self._model) - self.aicc, self._null_model(statistic, wild=True)


def _fall_in_aicc(
    build: Callable[[Array], KernelModel], bandwidth: float | str, outcome: Array
) -> float:
    model = build(outcome)
    return global_aicc(model) - choose(model, bandwidth)[0].aicc
