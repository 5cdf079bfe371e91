"""The predictions that a `Fit` and a `HurdleFit` share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from stvcm.errors import kept_warnings, warn
from stvcm.model.checking.cross_validation import (
    CrossValidation,
    caution_of_totals,
    cross_validate,
)
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.prediction_plots import plot_prediction
from stvcm.model.predicting import totals
from stvcm.runtime import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Predictions:
    @property
    def _models(self) -> tuple[FittedModel, ...]:
        """Those whose responses multiply to give this one's."""
        raise NotImplementedError

    def draw(
        self, new: Any, n: int = 1000, which: str = "mean", seed: int | None = 0
    ) -> pd.DataFrame:
        """Joint draws for the rows of `new`, one column a draw; NaN where an input is missing.

        They hold the uncertainty of the coefficients and of any correlated errors. So whatever you
        compute from each column has its own uncertainty in how it varies over the columns.

        Parameters
        ----------
        which
            "mean" for the response's mean, "linear" for the linear predictor, or "observation" for
            a new response. That takes its weight or trials from the same columns as the fit did.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(t)", stvcm.datasets.simulate_panel(50, 8))
        >>> draws = fit.draw({"t": [1997, 2001]})
        >>> rise = draws.iloc[1] - draws.iloc[0]
        >>> rise.quantile([0.025, 0.975]).shape
        (2,)
        """
        with Progress(None, "Drawing"), kept_warnings():
            return totals.draw(self._models, new, n, which, seed)

    def total(
        self,
        new: Any,
        weights: Any = None,
        by: Any = None,
        average: bool = False,
        *,
        level: float = 0.95,
        n: int = 1000,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """The sum of the means of the rows of `new`: its estimate, se, lower and upper limit.

        The estimate adds up `predict`, and the rest comes from `n` joint draws. It warns if the
        model's predictions for held-out rows do not add up to what was observed.

        Parameters
        ----------
        weights
            What multiplies each row's mean, such as its area or population: a column's name, a
            number, or one value a row.
        by
            A column, or a list of them. Each of its values gets a total of its own.
        average
            Whether to divide by the sum of the weights.

        Examples
        --------
        >>> import stvcm
        >>> data = stvcm.datasets.simulate_panel(50, 8)
        >>> stvcm.fit("access ~ s(t)", data).total(data, by="t", average=True).shape
        (8, 4)
        """
        with Progress(None, "Adding up"), kept_warnings():
            table = totals.total(self._models, new, weights, by, average, level, n, seed)
            if caution := caution_of_totals(self._models):
                warn(caution)
        return table

    def plot_prediction(
        self,
        new: Any,
        by: Any = None,
        show: str = "mean",
        exceeds: float | None = None,
        polygons: Any = None,
        *,
        ax: Any = None,
    ) -> Figure:
        """Map the predictions for the rows of `new`, with all panels on one colour scale.

        The places are those of ``correlation=``, or else of the smooth over space. A regular grid
        is drawn as cells, and other points as dots. Skewed positive values get a logarithmic scale.
        A model over time alone gets a curve, with the mean's 95% interval.

        Parameters
        ----------
        by
            A column, or a list of them. Each of its values gets a panel. If places repeat in
            `new`, it is by default the model's time.
        show
            "mean", its standard error "se", or "errors": the correlated errors on the link scale,
            which need no covariates in `new`. A hurdle has those of each part.
        exceeds
            Draw the chance that the mean, not a new observation, is above this value.
        polygons
            Areas to colour. Large ones, which each hold many places, are drawn as borders.
        ax
            Your own axes, one for each panel.

        Examples
        --------
        >>> import stvcm
        >>> data = stvcm.datasets.simulate_panel(50, 8)
        >>> fit = stvcm.fit("access ~ s(t) + s(x, y)", data)
        >>> figure = fit.plot_prediction(data[data["t"] < 1998], by="t", exceeds=0)
        >>> [ax.get_title() for ax in figure.axes]
        ['t = 1996', 't = 1997']
        """
        with Progress(None, "Drawing"), kept_warnings():
            return plot_prediction(self._models, new, by, show, exceeds, polygons, ax)

    def cross_validate(
        self, by: Any = None, folds: Any = None, refit: bool = False, *, seed: int | None = 0
    ) -> CrossValidation:
        """Predict each row from a fit without it, or without its whole fold.

        Parameters
        ----------
        by
            Leave out together the rows that share a value of this: one or more of the model's
            columns, such as a year or the coordinates, or a label for each row of the data.
        folds
            A number of random folds, among which the rows or the values of `by` are shared. Or a
            label for each row of the data.
        refit
            Whether to estimate the variances and the error model again for each fold. Otherwise
            they are held, and all folds together cost less than one fit.

        Examples
        --------
        >>> import stvcm
        >>> fit = stvcm.fit("access ~ s(x, y)", stvcm.datasets.simulate_panel(50, 8))
        >>> list(fit.cross_validate(by=["x", "y"]).table)
        ['fold', 'observed', 'mean', 'log_density', 'below', 'upto']
        """
        with kept_warnings():
            return cross_validate(self._models, by, folds, refit, seed)
