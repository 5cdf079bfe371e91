"""The `LocalFit` of the paper's model."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from stvcm.errors import DataError, check_level
from stvcm.local.bootstrap import NullModel
from stvcm.local.families import Array
from stvcm.local.plots import LocalMap
from stvcm.local.report import model_name, spread_table
from stvcm.local.result import LocalFit
from stvcm.local.status import status_labels, tally
from stvcm.local.variance.estimates import Estimates
from stvcm.local.variance.model import NONNEGATIVE, VarianceModel
from stvcm.report.summary import Facts, Notes, Summary, Table

_POOR_RATIO = -10  # a fixed gamma that loses this much to the global model is plainly not true

# Some points have a negative gamma in nearly any data. A warning takes this share of the points,
# or the smaller share at which it is significantly negative.
_MANY_FAR, _MANY_CLEARLY_FAR = 0.5, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class VarianceFit(LocalFit):
    """A `LocalFit` of the model of Páez (2006), whose noise changes with distance."""

    _gamma: float | str | None
    _estimates: Estimates

    @property
    def _model(self) -> VarianceModel:
        return VarianceModel(self.family, self._design, self._places.points, self._gamma)

    @property
    def pvalues_adjusted(self) -> pd.DataFrame:
        return (self.pvalues * len(np.unique(self._planar_focal, axis=0))).clip(upper=1)

    @property
    def diagnostics(self) -> pd.DataFrame:
        found, estimated = self._estimates, self._model.fixed is None
        ratio = 2 * (found.loglik - self.global_fit.llf)
        if estimated:
            ratio = np.where(found.gamma == 0, 0, ratio.clip(0))  # but for rounding, it is so
        pvalue = special.chdtrc(1, ratio.clip(0) / self._tail_factor())
        if self._gamma == NONNEGATIVE:  # under the null, half of the estimates are at the bound
            pvalue = np.where(ratio == 0, 1, pvalue / 2)
        adjusted, bonferroni = _adjust(pvalue, self._focal.to_numpy())
        columns = {
            "gamma": found.gamma,
            "gamma_se": found.gamma_se if estimated else np.nan,
            **({"sigma": found.sigma} if self.family == "gaussian" else {}),
            "loglik": found.loglik,
            "lr": ratio,
            "pvalue": pvalue,
            "pvalue_adjusted": adjusted,
            "pvalue_bonferroni": bonferroni,
            "status": status_labels(found.status),
            "far_rows": self._far,
        }
        return pd.DataFrame(columns, index=self._focal.index.copy(), copy=True)

    @property
    def _far(self) -> np.ndarray:
        return self._estimates.gamma < 0

    @property
    def _gamma_unit(self) -> str:
        return "square km" if self._places.projection.active else "squared unit of the coordinates"

    def _tail_factor(self) -> float:
        """How far heavy tails inflate a linear model's ratio: (kurtosis - 1) / 2, at least 1."""
        if self.family != "gaussian":
            return 1.0
        squares = (self._outcome - self._design @ self.global_fit.params.to_numpy()) ** 2
        return max(float(np.var(squares / squares.mean())) / 2, 1.0)

    def summary(self, *, level: float = 0.95) -> Summary:
        check_level(level)
        diagnostics, size, fixed = self.diagnostics, 1 - level, self._model.fixed
        estimated = "estimated, at least 0" if self._gamma == NONNEGATIVE else "estimated"
        facts = self._facts() | {
            "Gamma": estimated if fixed is None else f"fixed at {fixed:g}",
            "Describing far rows": f"{self._far.sum():,} of {len(self._far):,}",
            "Global log likelihood": self.global_fit.llf,
        }
        groups = {"near rows (gamma >= 0)": ~self._far, "FAR rows (gamma < 0)": self._far}
        local = [
            spread_table(
                f"Local coefficients: {at.sum():,} converged points that describe {rows}",
                self.params[at],
                significant=(self.pvalues[at] < size).sum(),
            )
            for rows, where in groups.items()
            if (at := where & self._sound).any()
        ]
        tests = {
            "Unadjusted": int((diagnostics["pvalue"] < size).sum()),
            "False discovery rate": int((diagnostics["pvalue_adjusted"] < size).sum()),
            "Bonferroni": int((diagnostics["pvalue_bonferroni"] < size).sum()),
        }
        tails = self._tail_factor()
        notes = [
            *self._cautions(),
            f"Gamma is per {self._gamma_unit}. Where it is positive, far rows count less; where "
            "negative, more.",
            "The local tests are strongly dependent: homogeneity_test() gives one overall p-value.",
            f"P-values use lr / {tails:.2f}, to allow for heavy tails." if tails > 1 else "",
            self._places.projection.note(),
            self._mask.note(),
        ]
        return Summary(
            f"Geographically weighted {model_name(self.family)} model",
            [
                Facts(None, facts),
                Table("Global model", self.global_fit.table(level=level)),
                *local,
                spread_table("Local fits", diagnostics[["gamma", "loglik", "lr"]]),
                Facts(f"Focal points that beat the global model at {100 * size:.3g}%", tests),
                Notes("Notes", notes),
            ],
        )

    def _cautions(self) -> list[str]:
        diagnostics, fixed, far, found = self.diagnostics, self._model.fixed, self._far, []
        if trouble := tally(self._estimates.status):
            remedy = "fix gamma=" if fixed is None else "try a gamma nearer 0"
            found.append(
                f"Not all of the {len(far):,} focal points converged: {trouble}. "
                f"See diagnostics['status']; use fewer terms, or {remedy}."
            )
        if fixed is not None and (diagnostics["lr"] < _POOR_RATIO).mean() > 0.5:
            found.append(
                f"At most focal points gamma={fixed:g} fits far worse than the global model. "
                "Standard errors take it to be true, so do not rely on them: leave gamma= out to "
                "estimate it."
            )
        clearly = far & (diagnostics["pvalue_adjusted"] < 0.05)
        if fixed is None and (far.mean() > _MANY_FAR or clearly.mean() > _MANY_CLEARLY_FAR):
            found.append(
                f"At {far.sum():,} of {len(far):,} focal points gamma < 0, so the estimates there "
                "describe the far rows, not the near ones, and a map of them can run opposite to "
                "the local effects. See diagnostics['far_rows']. To map local effects pass "
                f"kernel='bisquare'; to keep this model, gamma={NONNEGATIVE!r}."
            )
        return found

    def _maps(self, size: float) -> dict[str, LocalMap]:
        found, failed = self.diagnostics, {"not converged": ~self._sound}
        grey = (
            f"global model not rejected at {100 * size:.3g}%, adjusted",
            ~(found["pvalue_adjusted"] < size).to_numpy(),
        )
        gamma, ratio = found[["gamma", "lr"]].to_numpy().T
        unit = "km" if self._places.projection.active else "unit"
        flagged = failed | {"describes far rows (gamma < 0)": self._far}
        return {
            "gamma": LocalMap(
                "Growth of the noise with distance",
                f"gamma, per square {unit}",
                gamma,
                True,
                grey,
                failed,
            ),
            "lr": LocalMap(
                "Evidence against the global model", "likelihood ratio", ratio, False, grey, failed
            ),
        } | self._coefficient_maps(self.pvalues, size, "unadjusted", flagged)

    def _estimate_at(
        self, points: Array, executor: Executor | None, progress: bool | None
    ) -> Estimates:
        return self._model.estimate(self._outcome, points, executor, progress)

    def _overall_test(self) -> tuple[float, NullModel]:
        ratio = self.diagnostics["lr"].to_numpy()
        if np.isnan(ratio).all():
            raise DataError("The fit failed at every focal point, so there is no ratio to test.")
        places = np.unique(self._planar_focal[~np.isnan(ratio)], axis=0)
        null = self._null_model(partial(self._model.largest_ratio, places), wild=False)
        return max(float(np.nanmax(ratio)), 0.0), null


def _adjust(pvalues: Array, focal: Array) -> tuple[Array, Array]:
    """Benjamini-Hochberg and Bonferroni p-values. A repeated place is one test."""
    _, first, place = np.unique(focal, axis=0, return_index=True, return_inverse=True)
    count = len(first)
    order = np.argsort(pvalues[first])  # NaN goes last, and stays NaN
    scaled = pvalues[first][order] * count / np.arange(1, count + 1)
    adjusted = np.empty(count)
    adjusted[order] = np.fmin.accumulate(scaled[::-1])[::-1]
    return adjusted[place.ravel()].clip(max=1), (pvalues * count).clip(max=1)
