"""`stvcm.fit` as a scikit-learn regressor. This module needs the `sklearn` extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import DataError, FormulaError
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.tables import as_frame, complete_rows
from stvcm.model.fitting.fit import fit
from stvcm.runtime import require

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
)

__all__ = ["Regressor"]


class Regressor(RegressorMixin, BaseEstimator):
    """A varying coefficient model for pipelines, cross-validation and searches.

    The arguments are those of `stvcm.fit`, and `X` is a table with the formula's columns, or an
    array whose columns it calls x0, x1 and so on. The formula may be a right side alone, since `y`
    is the response. Functions and bases of your own go in `context`.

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
        correlation: Any = None,
        group_variance: str = "shared",
        global_interaction: bool = True,
        method: str = "reml",
        select: bool = False,
        sp: Sequence[float] | float | None = None,
        gamma: float = 1.0,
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
        self.correlation = correlation
        self.group_variance = group_variance
        self.global_interaction = global_interaction
        self.method = method
        self.select = select
        self.sp = sp
        self.gamma = gamma
        self.missing = missing
        self.context = context

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the table `X`. Without `y`, the formula's left side gives the response."""
        given = _table(X, None)
        if y is None and "~" not in self.formula.lstrip(" ~"):
            raise DataError(
                "Regressor requires y to be passed, but the target y is None. Pass it, or name "
                "the response on the formula's left side."
            )
        formula, frame = (self.formula, given) if y is None else self._with_response(given, y)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        # With no context of its own, `fit` would look for names in scikit-learn's frames.
        options = self.get_params(deep=False) | {"formula": formula, "context": self.context or {}}
        try:
            self.result_ = fit(data=frame, weights=weights, progress=False, **options)
        except FormulaError as error:
            if not _is_array(X):
                raise
            raise DataError(
                f"{error}\nX is an array, whose columns are called x0, x1 and so on. To keep a "
                'table\'s names in a pipeline, call its set_output(transform="pandas").'
            ) from None
        self.n_features_in_ = given.shape[1]
        if _is_array(X):
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = given.columns.to_numpy(dtype=object)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean for each row, on the scale of the response; NaN if the row is incomplete."""
        check_is_fitted(self)
        return self.result_.predict(_table(X, self)).to_numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R-squared. Without `y`, the formula's left side gives the response.

        Incomplete rows are treated as in the fit. A score of NaN would derail a search.
        """
        predicted = self.predict(X)
        y = self._left_side(_table(X, self)) if y is None else column_or_1d(y)
        check_consistent_length(predicted, y, sample_weight)
        scored = pd.DataFrame({"X": predicted, "y": y})
        keep = complete_rows(scored, scored.columns, self.missing).keep
        weights = None if sample_weight is None else np.asarray(sample_weight)[keep]
        return float(r2_score(y[keep], predicted[keep], sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.regressor_tags.poor_score = True  # it sees only the columns that its formula names
        return tags

    def _left_side(self, frame: pd.DataFrame) -> np.ndarray:
        left = self.formula.rpartition("~")[0]
        source = Expression.learn(left.strip(), frame, self.context or {}, check=False)
        return source.evaluate(frame).to_numpy()

    def _with_response(self, frame: pd.DataFrame, y: Any) -> tuple[str, pd.DataFrame]:
        """The formula and table that fit `y`, so that predictions and scores share its scale."""
        values = column_or_1d(y, warn=True)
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


def _is_array(X: Any) -> bool:
    if isinstance(X, np.ndarray):
        return not X.dtype.names
    if isinstance(X, pd.DataFrame):  # scikit-learn counts only text as a name
        return not any(isinstance(column, str) for column in X.columns)
    unnamed = hasattr(X, "__array__") and not hasattr(X, "columns") and not isinstance(X, Mapping)
    return unnamed or isinstance(X, list | tuple) or sparse.issparse(X)


def _table(X: Any, fitted: Regressor | None) -> pd.DataFrame:
    """X with names. An array's columns are those of the fit, by position."""
    if not _is_array(X):
        return as_frame(X, "X")
    array = check_array(
        X, dtype=None, ensure_all_finite=False, ensure_min_samples=1 if fitted else 3
    )
    if fitted is not None and array.shape[1] != fitted.n_features_in_:
        raise DataError(
            f"X has {array.shape[1]} features, but Regressor is expecting "
            f"{fitted.n_features_in_} features as input."
        )
    names = getattr(fitted, "feature_names_in_", [f"x{j}" for j in range(array.shape[1])])
    return pd.DataFrame(array, columns=names).infer_objects()
