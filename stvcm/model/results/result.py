"""The result of `stvcm.fit`: its numbers, tables and predictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import interval_level, warn
from stvcm.model.checking.check import Check, make_check
from stvcm.model.checking.goodness import Goodness
from stvcm.model.coefficients.coverage import warn_if_far
from stvcm.model.coefficients.functions import (
    CoefficientFunction,
    GroupContrast,
    coefficient_name,
    domains_of,
    one_view,
)
from stvcm.model.coefficients.grids import warn_if_outside
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting import prediction
from stvcm.model.predicting.posterior import CoefficientPosterior
from stvcm.model.predicting.simulation import simulate
from stvcm.model.results import tables
from stvcm.model.results.error_model import error_estimates, error_table
from stvcm.model.results.inference import Inference
from stvcm.model.results.mixed import MixedModel, make_mixed_model
from stvcm.model.results.predictions import Predictions
from stvcm.model.results.report import summarise
from stvcm.model.testing import comparison
from stvcm.report.names import ModelNames
from stvcm.report.summary import Summary
from stvcm.runtime import Progress
from stvcm.storage.files import Saveable


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Inference, Predictions, Saveable):
    """A fitted varying coefficient model.

    A coefficient is named by its covariate, or "Intercept". In a model with groups, `group=None`
    means the global part, `group="a"` that group's own coefficient, and `deviation=True` its
    departure from the global one.

    Examples
    --------
    >>> import stvcm
    >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
    >>> list(fit.params.index), fit.nobs
    (['Intercept', 'income'], 400)
    """

    _model: FittedModel

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<Fit: {self.formula}; {self.nobs:,} rows, edf {self.edf:.1f}{state}>"

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        return (self._model,)

    @property
    def formula(self) -> str:
        """The formula, as it was written."""
        return self._model.design.parsed.text

    @property
    def params(self) -> pd.Series:
        """The parametric coefficients; for a varying one, its average. NaN if aliased."""
        return tables.parametric_table(self._model)["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return tables.parametric_table(self._model)["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `params`."""
        return tables.parametric_table(self._model)["pvalue"].rename(None)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, without any correlated errors; NaN in rows that were dropped."""
        return self._observed_and_fitted[1].copy()

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`."""
        return self._observed_and_fitted[0] - self._observed_and_fitted[1]

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the SD that the family and the weights give it at a scale of 1."""
        return self._model.on_index(Goodness.of(self._model).pearson)

    @property
    def resid_deviance(self) -> pd.Series:
        """The root of each row's part of the `deviance`, with the sign of `resid`."""
        return self._model.on_index(Goodness.of(self._model).signed_roots)

    @property
    def deviance(self) -> float:
        """The lack of fit of `fittedvalues`. If Gaussian, the weighted residual sum of squares."""
        return Goodness.of(self._model).deviance

    @property
    def deviance_explained(self) -> float:
        """The share by which `deviance` is below that of a constant, with the same offset."""
        return Goodness.of(self._model).deviance_explained

    @property
    def df_resid(self) -> float:
        """`nobs` minus `edf`."""
        return self.nobs - self.edf

    @property
    def scale(self) -> float:
        """The error variance, or the dispersion; 1 for counts and binary outcomes."""
        return float(self._model.solution.scale)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self._model.solution.edf.sum())

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.solution.nobs

    @property
    def llf(self) -> float:
        """The restricted log likelihood that was maximised (the marginal one under ML)."""
        return -self._model.solution.criterion / 2

    @property
    def aic(self) -> float:
        """The AIC given the fitted coefficients, which count by their edf."""
        return comparison.aic(self._model)

    @property
    def aic_corrected(self) -> float:
        """`aic`, with a further charge for estimating the smoothness, as in mgcv's ``AIC()``."""
        return comparison.corrected_aic(self._model)

    @property
    def bic(self) -> float:
        """`aic`, with log(`nobs`) in the place of its 2 for each degree of freedom."""
        return comparison.bic(self._model)

    @property
    def model(self) -> ModelNames:
        """The names of the response and of `params`, where statsmodels' ``summary_col`` looks."""
        design = self._model.design
        return ModelNames(design.response.name, list(design.parametric.names))

    @property
    def converged(self) -> bool:
        """Whether the search for the variances converged."""
        return bool(self._model.solution.converged)

    @property
    def rho(self) -> float | None:
        """The AR(1) correlation over one time step; None if the errors have none."""
        return self._model.solution.rho

    @property
    def correlation(self) -> pd.Series | None:
        """The estimates of the error model; None without ``correlation=``.

        Each part of the errors has an SD, in the units of the linear predictor. The ranges and
        the ``time_step``, over which the correlation is ``rho``, are in the data's units.
        """
        return error_estimates(self._model)

    def correlation_table(self, level: float = 0.95) -> pd.DataFrame:
        """The entries of `correlation`, with intervals: the columns estimate, lower and upper.

        An entry that was held or chosen, not estimated, has NaN for its limits.

        Examples
        --------
        >>> import stvcm
        >>> houses = stvcm.datasets.load_baltimore()
        >>> fit = stvcm.fit("log(price) ~ age", houses, correlation=stvcm.Correlation(("x", "y")))
        >>> list(fit.correlation_table().index)
        ['lasting_field_sd', 'lasting_range', 'noise_sd']
        """
        return error_table(self._model, level)

    @property
    def theta(self) -> float | None:
        """The negative binomial's shape: its variance is mean + mean**2 / theta. Else None."""
        return self._model.solution.family.parameters.get("theta")

    @property
    def family_params(self) -> pd.Series:
        """The family's own parameters, given or estimated; empty if it has none.

        They are the negative binomial's ``theta``, the Tweedie's ``power``, the beta's
        ``precision``, and the scaled t's ``tail_df`` and ``sigma``.
        """
        return pd.Series(self._model.solution.family.parameters, dtype=float)

    @property
    def groups(self) -> list[Any]:
        """The labels of the groups after ``|``; empty if there are none."""
        group = self._model.design.group
        return [] if group is None else group.labels

    @cached_property
    def _observed_and_fitted(self) -> tuple[pd.Series, pd.Series]:
        return prediction.observed_and_fitted(self._model)

    @cached_property
    def _terms(self) -> pd.DataFrame:
        return tables.term_table(self._model)

    def summary(self) -> Summary:
        """How the formula was read, the coefficients and terms, and what needs care.

        Print it, show it in a notebook, or call its ``as_latex()``.
        """
        return summarise(self._model, self._terms)

    @interval_level
    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Lower and upper confidence limits for `params`.

        `alpha` is 1 - `level`. As in statsmodels, a bare value under 0.5 is read as `alpha`.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> fit.conf_int().shape
        (2, 2)
        """
        return tables.with_intervals(self._model, level)[["lower", "upper"]]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. `posterior` has that of all the coefficients.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> fit.cov_params().shape
        (2, 2)
        """
        return tables.parametric_estimates(self._model, GroupContrast())[1]

    def posterior(self) -> CoefficientPosterior:
        """The distribution of all the coefficients: ``mean``, ``cov``, ``matrix`` and ``sample``.

        It leaves out correlated errors, and warns of that. `draw` and `total` include them.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t, k=4)", stvcm.datasets.simulate_panel(50, 8))
        >>> posterior = fit.posterior()
        >>> list(posterior.mean.index)
        ['Intercept', 's(t).1', 's(t).2', 's(t).3']
        >>> curves = posterior.matrix({"t": [1997, 2001]}) @ posterior.sample(500).T
        >>> curves.shape
        (2, 500)
        """
        if self._model.errors is not None:
            warn(
                "posterior() is of the coefficients alone, and leaves out the correlated errors. "
                "For predictions, and for their sums or averages, use draw() or total()."
            )
        return CoefficientPosterior(self._model)

    def smooth_table(self) -> pd.DataFrame:
        """By term label: edf, variance, and a test that the whole term is zero (Wood 2013).

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> list(fit.smooth_table())
        ['edf', 'variance', 'statistic', 'pvalue']
        """
        return self._terms.copy()

    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, with the columns term, level, estimate and se.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t) + (1 | tract)", stvcm.datasets.simulate_panel(50, 8))
        >>> fit.random_effects().shape
        (50, 4)
        """
        return tables.random_table(self._model)

    def predict(
        self, new: Any = None, *, which: str = "mean", exclude: str | Sequence[str] | None = None
    ) -> pd.Series:
        """The mean for each row of `new` (by default, the data); NaN where an input is missing.

        With ``correlation=``, each row of `new` also gets the error that the residuals near it
        predict (kriging), and the mean is an average over what remains unknown of that error. With
        "errors" in `exclude` they are set to zero. Without `new` it is `fittedvalues`.
        A Dask table gives a Dask series, computed when you ask for it.

        Parameters
        ----------
        which
            "mean", or "linear" for the linear predictor, which is on the link scale.
        exclude
            Terms to leave out, by their labels in `terms` or as the formula spells them. `new` need
            not have their columns. The name after ``|`` leaves out all the groups' deviations.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> fit.predict({"t": [1997, None]}).isna().tolist()
        [False, True]
        """
        wanted = prediction.Wanted.read(self._model, which, exclude)
        return prediction.predict(self._model, new, wanted)

    def get_prediction(
        self,
        new: Any = None,
        *,
        level: float = 0.95,
        observation: bool = False,
        which: str = "mean",
        exclude: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """What `predict` gives, with its standard error and a pointwise interval.

        They are those of the mean or, with ``observation=True``, of a new observation. That takes
        its weight or trials from the same columns as the fit did. If `exclude` leaves out a random
        effect or the groups, the observation is from a new level, and its interval is wider.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> list(fit.get_prediction({"t": [1997]}))
        ['mean', 'se', 'lower', 'upper']
        """
        wanted = prediction.Wanted.read(self._model, which, exclude, level, observation)
        return prediction.predict(self._model, new, wanted)

    def terms(self, new: Any = None) -> pd.DataFrame:
        """Each term's part of the linear predictor, for each row of `new` (by default, the data).

        With a constant and any offset they add up to it. Smooths are centred as in the model.
        Parametric terms are centred at the data's means, but for `gam` they are not, as in mgcv.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> list(fit.terms())
        ['income', 's(t)', 's(t):income']
        """
        return prediction.predict_terms(self._model, new)

    def simulate(self, n: int = 1, seed: int | None = 0) -> pd.DataFrame:
        """`n` new responses for the data's rows, one column a draw.

        The coefficients and random effects keep their estimates. The errors are new, with the
        fitted correlation if there is one. Successes in trials come as proportions.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> fit.simulate(3).shape
        (400, 3)
        """
        return simulate(self._model, n, seed)

    def coefficient(
        self, name: str, at: Any = None, *, group: Any = None, deviation: bool = False
    ) -> pd.DataFrame:
        """A coefficient's estimate and standard error at each row of `at` (by default, the data).

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ income * s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> fit.coefficient("income", at={"t": [1996, 2003]}).shape
        (2, 2)
        """
        model = self._model
        name = coefficient_name(model.design, name)
        view, domains = one_view(model.design, group, deviation), domains_of(model.design, name)
        frame = model.table() if at is None else model.coordinates.table(at, "at")
        known = np.ones(len(frame), dtype=bool)
        if at is None:
            known &= prediction.own_rows(model)
        points = {domain: domain.read(frame[known]) for domain in domains}
        complete = ~np.isnan(np.hstack([np.zeros((known.sum(), 0)), *points.values()])).any(axis=1)
        known[known] = complete
        for domain in domains:
            points[domain] = points[domain][complete]
            warn_if_outside(domain, points[domain])
        if at is not None:
            warn_if_far(model, name, view.group, points)
        values = np.full((2, len(frame)), np.nan)
        values[:, known] = CoefficientFunction(model, name, domains).evaluate(
            view, points, int(known.sum())
        )
        return pd.DataFrame(values.T, frame.index, ["estimate", "se"])

    def mixed_model(self) -> MixedModel:
        """The model as explicit matrices: y = X b + sum of Z u, with u ~ N(0, variance I).

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t, k=6)", stvcm.datasets.simulate_panel(50, 8))
        >>> model = fit.mixed_model()
        >>> model.X.shape, model.Z["s(t)"].shape
        ((400, 2), (400, 4))
        """
        return make_mixed_model(self._model)

    def check(self, *, seed: int | None = 0) -> Check:
        """Whether each k was large enough, concurvity, and correlation in covariates and residuals.

        Print the result for a report; its ``plot()`` draws the residuals.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(x, y, k=10)", stvcm.datasets.simulate_panel(80, 8))
        >>> list(fit.check().basis)
        ['k', 'columns', 'edf', 'statistic', 'pvalue']
        """
        with Progress(None, "Checking"):
            return make_check(self._model, seed)

    @staticmethod
    def _compare(fits: Sequence[Fit], names: Sequence[str], by: str = "aic") -> pd.DataFrame:
        return comparison.compare_models([fit._model for fit in fits], names, by)
