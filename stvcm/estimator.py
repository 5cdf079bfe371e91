"""`stvcm.fit` as a scikit-learn regressor. This module needs the `sklearn` extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from stvcm.errors import DataError, FormulaError
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.tables import as_frame
from stvcm.model.fit import fit
from stvcm.runtime import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

__all__ = ["Regressor"]


class Regressor(RegressorMixin, BaseEstimator):
    """A varying coefficient model for pipelines, cross-validation and searches.

    The arguments are those of `stvcm.fit`, and `X` is a table with the formula's columns. The
    formula may be a right side alone, since `y` is the response. Functions and bases of your own
    go in `context`.

    Attributes
    ----------
    result_ : Fit
        The fitted model, with its summary, bands and plots.

    Examples
    --------
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> from stvcm.datasets import simulate_panel
    >>> data = simulate_panel(100, 6)
    >>> model = Regressor("income * s(t, k=5) + black + hispanic")
    >>> cross_val_score(model, data, data["access"], groups=data["tract"], cv=GroupKFold(3)).shape
    (3,)
    """

    def __init__(
        self,
        formula: str,
        *,
        family: Any = "gaussian",
        coords: Sequence[str] | None = None,
        lonlat: bool | None = None,
        knots: Mapping[Any, Any] | None = None,
        adjacency: Any = None,
        ar1: tuple[str | Sequence[str], str] | None = None,
        group_variance: str = "shared",
        global_interaction: bool = True,
        method: str = "reml",
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.coords = coords
        self.lonlat = lonlat
        self.knots = knots
        self.adjacency = adjacency
        self.ar1 = ar1
        self.group_variance = group_variance
        self.global_interaction = global_interaction
        self.method = method
        self.missing = missing
        self.context = context

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the table `X`. Without `y`, the formula's left side gives the response."""
        given = as_frame(X, "X")
        formula, frame = (self.formula, given) if y is None else self._with_response(given, y)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        # With no context of its own, `fit` would look for names in scikit-learn's frames.
        options = self.get_params(deep=False) | {"formula": formula, "context": self.context or {}}
        self.result_ = fit(data=frame, weights=weights, progress=False, **options)
        self.feature_names_in_ = given.columns.to_numpy(dtype=object)
        self.n_features_in_ = given.shape[1]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean for each row, on the scale of the response."""
        check_is_fitted(self)
        return self.result_.predict(as_frame(X, "X")).to_numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R-squared. Without `y`, the formula's left side gives the response."""
        y = self._left_side(as_frame(X, "X")) if y is None else y
        return super().score(X, y, sample_weight)

    def _left_side(self, frame: pd.DataFrame) -> np.ndarray:
        left = self.formula.rpartition("~")[0]
        values = Expression.learn(left.strip(), frame, self.context or {}).evaluate(frame)
        return values.to_numpy()

    def _with_response(self, frame: pd.DataFrame, y: Any) -> tuple[str, pd.DataFrame]:
        """The formula and table that fit `y`, so that predictions and scores share its scale."""
        values = np.asarray(y).reshape(-1)
        if len(values) != len(frame):
            raise DataError(f"y has {len(values):,} values, and X has {len(frame):,} rows.")
        left, _, right = (part.strip() for part in self.formula.rpartition("~"))
        if not left:
            return f"`(target)` ~ {right}", frame.assign(**{"(target)": values})
        if left.isidentifier() and left not in frame.columns:
            return self.formula, frame.assign(**{left: values})
        try:
            own = self._left_side(frame)
            same = own.shape == values.shape and np.allclose(own, values, atol=0, equal_nan=True)
        except (FormulaError, TypeError):
            same = False
        if not same:
            raise DataError(
                f"y is not {left} as computed from X, so predictions would be scored on the wrong "
                "scale. Pass the response itself as y, and leave out the formula's left side."
            )
        return self.formula, frame
