"""`Fit.check`: does the model suit the data?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import warn
from stvcm.inference.checks import PATTERN_DRAWS, concurvity
from stvcm.inference.monte_carlo import mark_floor
from stvcm.inference.residuals import between, quantile_residuals
from stvcm.linalg.blas import one_thread_pool
from stvcm.model.checking.cross_validation import caution_of_totals
from stvcm.model.checking.dependence import (
    autocorrelation,
    caution,
    residual_variogram,
    serial_pairs,
)
from stvcm.model.checking.held_out import each_held_out
from stvcm.model.checking.k_check import basis_table
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.residual_plots import HELD_OUT, NOT_NORMAL, plot_residuals
from stvcm.model.results.error_model import distance_label
from stvcm.report.summary import Facts, Notes, Summary, Table
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Check(Saveable):
    """Diagnostics of a fit. Print it for a report, or call `plot` for the residual plots.

    Attributes
    ----------
    autocorrelation : float
        Between a place's successive residuals (after whitening, if the errors are correlated); NaN
        if the model has no repeated measures.
    """

    autocorrelation: float
    _basis: pd.DataFrame
    _concurvity: pd.Series
    _correlation: pd.DataFrame
    _residuals: pd.DataFrame
    _successive: np.ndarray
    _advice: tuple[str, ...]
    _variogram: pd.DataFrame | None = None  # distance, semivariance and pairs

    @property
    def basis(self) -> pd.DataFrame:
        """By term and margin: k, the term's columns and edf, and a test of the residuals.

        A small p-value means that the residuals still have a pattern which twice the k finds.
        It is NaN where the data allow no larger k.
        """
        return self._basis.copy()

    @property
    def concurvity(self) -> pd.Series:
        """The share of each fitted term that the rest of the model could reproduce, 0 to 1."""
        return self._concurvity.copy()

    @property
    def correlation(self) -> pd.DataFrame:
        """Between the covariates."""
        return self._correlation.copy()

    def summary(self) -> Summary:
        """The checks as tables, with advice."""
        serial = {"Residual autocorrelation within a place": self.autocorrelation}
        basis = self._basis.assign(pvalue=mark_floor(self._basis["pvalue"], PATTERN_DRAWS))
        return Summary(
            "Model checks",
            [
                Table("Is each k large enough? (small p: the residuals need more)", basis),
                Table("Concurvity (1: other terms can replace it)", self._concurvity.to_frame()),
                Table("Correlation of the covariates", self._correlation),
                Facts(None, {} if np.isnan(self.autocorrelation) else serial),
                Notes("Advice", list(self._advice) or ["These checks found nothing to change."]),
            ],
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, ax: Any = None) -> Figure:
        """Residuals against normal quantiles, fitted values and their predecessors; and the fit.

        Sound residuals stay inside the first panel's envelope in at least 95% of data sets.
        If the rows have places, the last panel is the residuals' variogram, which is flat at 1
        unless nearby residuals are alike. Under an error model the residuals are whitened.

        Counts, binary and gamma outcomes get randomised quantile residuals (Dunn and Smyth 1996),
        which are standard normal if the model is right, however few values the outcome takes.
        Under an error model, each is that of a row's prediction from all the other rows.
        """
        return plot_residuals(self._residuals, self._successive, self._variogram, ax)


@one_thread_pool()
def make_check(model: FittedModel, seed: int | None) -> Check:
    design, solution = model.design, model.solution
    rng = np.random.default_rng(seed)
    basis = basis_table(model, rng)

    terms = [term for term in design.terms if not solution.penalty.removed[term.span].all()]
    overall = np.where(solution.edf > 0, solution.coefficients, 0)[: design.layout.width]
    used = ~solution.penalty.removed[: design.layout.width]
    gram = solution.grams.sum(axis=0) * np.outer(used, used)
    shares = concurvity(gram, overall, [term.span for term in terms])
    replaceable = pd.Series(shares, [term.label for term in terms], name="concurvity")

    X = pd.DataFrame(design.parametric.matrix(model.kept()), columns=design.parametric.names)
    X = X.loc[:, X.std() > 0]
    correlation = X.corr() if X.shape[1] > 1 else pd.DataFrame()

    # Wrong errors come first, since the test of k takes them for a pattern.
    dependence = caution(model)
    advice = list(filter(None, [*model.cautions, dependence]))
    if far_off := caution_of_totals([model]):
        advice.append(far_off)
        warn(far_off)
    coarse = basis.index[basis["pvalue"] < 0.01].to_frame(index=False)
    advice += [
        f"The residuals have a pattern in {over} that is too fine for {', '.join(labels)}: raise k."
        + " Correlated errors can look like this, so deal with them first." * bool(dependence)
        for over, labels in coarse.groupby("over", sort=False)["term"]
    ]
    if (replaceable > 0.9).any():
        advice.append(
            f"Other terms could nearly replace {', '.join(replaceable.index[replaceable > 0.9])}, "
            "so read them with care. Centring a covariate helps where its mean is far from 0."
        )
    # The columns of one term, such as a factor's dummies, cannot be fitted apart.
    term = dict(zip(design.parametric.names, design.parametric.factors, strict=True))
    pairs_above = np.argwhere(np.triu(np.abs(correlation.to_numpy()) > 0.9, 1))
    strong = [(i, j) for i, j in pairs_above if term[X.columns[i]] != term[X.columns[j]]]
    advice += [
        f"{X.columns[i]} and {X.columns[j]} have correlation {correlation.iat[i, j]:.2f}: fit "
        "them in separate models."
        for i, j in strong
    ]
    table = _residual_table(model, rng)
    by_distance = None
    if (found := residual_variogram(model)) is not None and found[0].size:
        columns = [distance_label(found[1]), "semivariance", "pairs"]
        by_distance = pd.DataFrame(found[0].T, columns=columns)
    return Check(
        autocorrelation(serial_pairs(model)),
        basis,
        replaceable,
        correlation,
        table,
        serial_pairs(model, None if model.errors else table.iloc[:, -1].to_numpy()),
        tuple(advice),
        by_distance,
    )


def _residual_table(model: FittedModel, rng: np.random.Generator) -> pd.DataFrame:
    """The response, fitted value and residual of each row that has weight."""
    observed, fitted, residual = model.fitted
    used = ~np.isnan(residual)
    y, mean, w = observed[used], fitted[used], model.design.response.read(model.kept())[1][used]
    family, residual = model.solution.family, residual[used]
    normal = family.name == "gaussian"
    kind = "standardised residual" if normal else NOT_NORMAL[0]
    if model.errors is not None or model.ar1 is not None:
        kind = "whitened residual" if normal else NOT_NORMAL[1]
        if not normal:
            found = each_held_out(model)
            known = used & ~np.isnan(found.eta)  # a level's only row cannot be held out
            below, upto = found.on(known).cdf(observed[known])
            if (quantiles := between(below, upto, rng)) is not None:
                kind, y, mean, residual = HELD_OUT, observed[known], found.mean[known], quantiles
    elif not normal:
        quantiles = quantile_residuals(family, y, mean, w, model.solution.scale, rng)
        if quantiles is not None:
            kind, residual = "quantile residual", quantiles
    columns = [model.design.response.name, "fitted", kind]
    return pd.DataFrame(np.column_stack([y, mean, residual]), columns=columns)
