"""The result of `stvcm.fit_hurdle`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import check_choice, check_level, kept_warnings
from stvcm.model.fitted import FittedModel
from stvcm.model.predicting.prediction import COLUMNS, Wanted, tabulated
from stvcm.model.predicting.totals import complete_rows, joint_forecast
from stvcm.model.results.predictions import Predictions
from stvcm.model.results.result import Fit
from stvcm.report.summary import Facts, Summary
from stvcm.storage.files import Saveable


@dataclass(frozen=True, eq=False, repr=False)
class HurdleFit(Predictions, Saveable):
    """A model of whether the response is above zero, and one of its amount where it is.

    Its predictions are those of the response itself, zeros included. For coefficients, bands, tests
    and checks, use its two parts.

    Attributes
    ----------
    presence : Fit
        The logistic regression of whether the response is positive.
    amount : Fit
        The regression of the positive responses, with a log link.
    """

    presence: Fit
    amount: Fit

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        rows = f"{self.presence.nobs:,} rows, {self.amount.nobs:,} positive"
        return f"<HurdleFit: {self.amount.formula}; {rows}{state}>"

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        return self.presence._model, self.amount._model

    @property
    def converged(self) -> bool:
        """Whether both parts did."""
        return self.presence.converged and self.amount.converged

    def summary(self) -> Summary:
        """The summaries of both parts."""
        sections = [
            replace(own, title=": ".join(filter(None, [name, own.title])))
            for name, part in [("Presence", self.presence), ("Amount", self.amount)]
            for own in part.summary().sections
        ]
        rows = {"Rows": self.presence.nobs, "Positive": self.amount.nobs}
        return Summary("Hurdle model", [Facts(None, rows), *sections])

    def predict(self, new: Any = None, *, exclude: Any = None) -> pd.Series:
        """The mean for each row of `new`: the chance of presence times the mean amount.

        As in `Fit.predict`, correlated errors are kriged for a table, and left out without one.
        A term in `exclude` must be in both parts.
        """
        return self._predicted(new, None, False, exclude)["mean"].rename(None)

    def get_prediction(
        self,
        new: Any = None,
        *,
        level: float = 0.95,
        observation: bool = False,
        exclude: Any = None,
    ) -> pd.DataFrame:
        """What `predict` gives, with its standard error and an interval, as for a `Fit`."""
        check_level(level)
        check_choice("observation", observation, (True, False))
        return self._predicted(new, level, observation, exclude)

    def _predicted(
        self, new: Any, level: float | None, observation: bool, exclude: Any
    ) -> pd.DataFrame:
        if new is None:  # the first part's table has the columns of both
            model = self.presence._model
            assert model.mask is not None
            frames, complete, index = [model.kept()] * 2, model.mask.keep, model.table().index
            exclude = ["errors", *([] if exclude is None else np.atleast_1d(exclude).tolist())]
        else:
            frames, complete, index = complete_rows(self._models, new, exclude)
        values = np.full((len(index), len(COLUMNS)), np.nan)
        if complete.any():
            with kept_warnings():
                found = joint_forecast(self._models, frames, level, observation, exclude)
            values[complete] = tabulated(found, Wanted(level, observation))
        return pd.DataFrame(values, index, COLUMNS)
