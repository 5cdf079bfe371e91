"""`cross_validate`: how well does the model predict rows that it has not seen?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from stvcm.engine.generalized.laplace import SeparationError
from stvcm.errors import DataError, check_choice, warn
from stvcm.inference.monte_carlo import generator
from stvcm.inference.predictive import Forecast, HurdleForecast, combined
from stvcm.linalg.columns import chunks
from stvcm.model.checking.held_out import held_out
from stvcm.model.fitted import FittedModel, remembered
from stvcm.model.predicting.kriged import over_all_coefficients
from stvcm.model.predicting.totals import joint_forecast, label_rows
from stvcm.report.summary import Facts, Notes, Summary
from stvcm.runtime import Progress
from stvcm.storage.files import Saveable

_LEVEL = 0.95
_FAR_OFF = 0.15  # of a total
_FEWEST_NONZERO = 30
_WHOLLY = (
    "as when a group or a factor's level lies wholly in one. Choose other folds, or make that "
    "factor a random effect."
)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Saveable):
    """Each row's prediction by a model that has not seen it.

    Attributes
    ----------
    total_ratio : float
        The predictions' total over the observed one. A model that is fit for totals has about 1.
    """

    total_ratio: float
    _table: pd.DataFrame
    _method: str
    _hurdle: bool

    @property
    def table(self) -> pd.DataFrame:
        """By row: its `fold`, the `observed` response, and the predicted `mean`.

        `log_density` is that of the observed value under the prediction. `below` and `upto` are the
        predicted chances of a smaller value, and of one that is no larger. Rows that the fit
        dropped are absent, and those that the other folds cannot predict have NaN.
        """
        return self._table.copy()

    @property
    def rmse(self) -> float:
        """The root mean squared error of the predicted means."""
        return float(np.sqrt(((self._table["observed"] - self._table["mean"]) ** 2).mean()))

    @property
    def log_density(self) -> float:
        """The rows' mean; higher is better. For a binary response it is minus the log loss."""
        return float(self._table["log_density"].mean())

    @property
    def coverage(self) -> float:
        """The share of rows inside their 95% prediction intervals; NaN for a quasi family."""
        below, upto = self._table[["below", "upto"]].dropna().to_numpy().T
        inside = (below < (1 + _LEVEL) / 2) & (upto >= (1 - _LEVEL) / 2)
        return float(inside.mean()) if len(inside) else np.nan

    def summary(self) -> Summary:
        """The four measures, with a warning if the total is far off."""
        facts = {
            "Left out": self._method,
            "RMSE": self.rmse,
            "Mean log density": self.log_density,
            "95% intervals cover": self.coverage,
            "Predicted total over observed": self.total_ratio,
        }
        caution = _caution(self.total_ratio, self._table["observed"].to_numpy(), self._hurdle)
        return Summary(
            "Cross-validation", [Facts(None, facts), Notes("Warnings", [caution] * bool(caution))]
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _caution(ratio: float, y: np.ndarray, hurdle: bool = False) -> str:
    """Only amounts and counts have a total whose ratio means something."""
    if (y < 0).any() or (y > 0).sum() < _FEWEST_NONZERO or not abs(ratio - 1) > _FAR_OFF:
        return ""
    remedy = "Compare another family, or look for a missing covariate."
    if (y == 0).mean() > 0.2 and ratio > 1 and not hurdle:
        remedy = "Many zeros can inflate a field's variance, so compare stvcm.fit_hurdle."
    return (
        f"Predictions for held-out rows add up to {ratio:.2f} times the observed total, so this "
        f"model's totals may be as far off. {remedy}"
    )


def cross_validate(
    models: Sequence[FittedModel], by: Any, folds: Any, refit: bool, seed: int | None
) -> CrossValidation:
    """`models` is one model, or a hurdle's two, whose second has the rows where the first has 1."""
    check_choice("refit", refit, (True, False))
    frame = models[0].kept()
    fold, labels, method = _folds(models[0], by, folds, seed)
    y, weights, useds = _observed(models)
    if refit:
        scores = _by_refits(models, frame, y, useds, np.arange(len(y)) if fold is None else fold)
    else:
        scores = _without_refits(models, y, fold)
    table = pd.DataFrame(scores, frame.index, ["mean", "log_density", "below", "upto"])
    table.insert(0, "fold", labels)
    table.insert(1, "observed", y)
    how = ", with a refit" if refit else ", at the fitted variances"
    return CrossValidation(_ratio(y, scores[:, 0], weights), table, method + how, len(models) > 1)


def _without_refits(
    models: Sequence[FittedModel], y: np.ndarray, fold: np.ndarray | None
) -> np.ndarray:
    found, scores = _held_out(models, fold), np.full((len(y), 4), np.nan)
    known = ~np.isnan(found.mean)
    if not known.any():
        raise DataError(f"No fold can be predicted from the others, {_WHOLLY}")
    if not known.all():
        warn(
            f"{(~known).sum():,} of {len(y):,} rows are left out of the measures. They cannot be "
            f"predicted from the other folds, {_WHOLLY}"
        )
    scores[known] = _scores(found.on(known), y[known])
    return scores


def _observed(models: Sequence[FittedModel]) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The response; what it is multiplied by in a total; and the rows that each model was given."""
    first, last = models[0], models[-1]
    y, weights = first.design.response.read(first.kept())
    useds = [np.ones(len(y), dtype=bool), y > 0][: len(models)]
    y = y.copy()
    y[useds[-1]] = last.design.response.read(last.kept())[0]
    return y, weights if last.solution.family.counts_trials else np.ones(len(y)), useds


def _held_out(models: Sequence[FittedModel], fold: np.ndarray | None) -> Forecast | HurdleForecast:
    pairs = zip(models, _observed(models)[2], strict=True)
    return combined([held_out(model, models[0].kept(), used, fold) for model, used in pairs])


def _scores(found: Forecast | HurdleForecast, y: np.ndarray) -> np.ndarray:
    return np.column_stack([found.mean, found.log_density(y), *found.cdf(y)])


def _ratio(y: np.ndarray, mean: np.ndarray, size: np.ndarray) -> float:
    known = ~np.isnan(mean)
    predicted, observed = size[known] @ mean[known], size[known] @ y[known]
    return float(predicted / observed) if observed else np.nan


def caution_of_totals(models: Sequence[FittedModel]) -> str:
    """From leaving out each row. Only a field behind a curved link can lead a total astray."""
    if models[-1].errors is None or models[-1].solution.family.linear:
        return ""
    y, weights, _ = _observed(models)
    return _caution(_ratio(y, _held_out(models, None).mean, weights), y, len(models) > 1)


def _folds(
    model: FittedModel, by: Any, folds: Any, seed: int | None
) -> tuple[np.ndarray | None, Any, str]:
    """Each row's fold, or None if each is its own; the same as labels; and all that in words."""
    frame = model.kept()
    number, labels, words = np.arange(len(frame)), pd.RangeIndex(len(frame)), "each row"
    if by is not None:
        if np.isscalar(by) and by not in frame:
            raise DataError(
                f"by={by!r} is not among the model's columns, and a fit keeps no others. "
                f"Pass its values, as in by=data[{by!r}]."
            )
        names = np.isscalar(by) or (isinstance(by, list | tuple) and len(by) < len(frame))
        number, labels = label_rows(frame, by, "the model") if names else _given(model, by, "by")
        words = f"each of {len(labels):,} values" + f" of {by}" * names
    if isinstance(folds, Integral) and not isinstance(folds, bool):
        if not 2 <= int(folds) <= len(labels):
            raise ValueError(f"folds={folds} must be from 2 to {len(labels):,}.")
        dealt = generator(seed).permutation(len(labels)) % int(folds)
        number, labels = dealt[number], pd.RangeIndex(folds)
        words = f"each of {folds} random folds"
    elif folds is not None:
        if by is not None:
            raise ValueError("With by=, folds= is the number of folds to share its values among.")
        number, labels = _given(model, folds, "folds")
        words = f"each of {len(labels):,} given folds"
    if len(labels) < 2:
        raise DataError("All rows are in one fold, which leaves none to predict them from.")
    return (None if by is None and folds is None else number), labels[number].to_numpy(), words


def _given(model: FittedModel, values: Any, name: str) -> tuple[np.ndarray, pd.Index]:
    """From a label for each row of the fit's table."""
    table, mask = model.table(), model.mask
    if isinstance(values, str) and values in table:
        values = table[values]
    if isinstance(values, pd.Series) and not values.index.equals(table.index):
        values = values.reindex(table.index) if values.index.is_unique else None
    if mask is None or np.shape(values) != (len(table),):
        raise DataError(f"{name}= needs a label for each of the table's {len(table):,} rows.")
    return label_rows(pd.DataFrame({name: pd.Series(values).array[mask.keep]}), name, "the model")


def _by_refits(
    models: Sequence[FittedModel],
    frame: pd.DataFrame,
    y: np.ndarray,
    useds: list[np.ndarray],
    fold: np.ndarray,
) -> np.ndarray:
    """The bases stay as they are; all the variances and the error model are estimated again."""
    scores, failed = np.empty((len(y), 4)), 0
    with Progress(fold.max() + 1, "Refitting") as bar:
        for number in np.unique(fold):
            own = fold == number
            rests = [_without(model, own[used]) for model, used in zip(models, useds, strict=True)]
            failed += not all(rest.solution.converged for rest in rests)
            found = joint_forecast(rests, [frame[own]] * len(rests), _LEVEL, observation=True)
            scores[own] = _scores(found, y[own])
            bar.update()
    if failed:
        warn(f"The refits without {failed} of the folds did not converge, and may predict wrongly.")
    return scores


def _without(model: FittedModel, rows: np.ndarray) -> FittedModel:
    rest = replace(model, frame=model.kept()[~rows], mask=None, idle=None)
    try:
        if rows.all() or _rank(rest) < _rank(model):
            raise np.linalg.LinAlgError("some coefficient is not identified")
        return rest.refitted()
    except SeparationError as error:
        raise DataError(
            "Without one of the folds, the outcome is predicted perfectly in some rows "
            "(separation). Use more folds, or refit=False."
        ) from error
    except np.linalg.LinAlgError as error:
        raise DataError(f"The model cannot be fitted without some fold, {_WHOLLY}") from error


@remembered
def _rank(model: FittedModel) -> int:
    """Of the columns without a penalty. Rounding can let a refit pass with one too many."""
    rows, free = model.rows(), np.flatnonzero(model.solution.penalty.fixed)
    gram = np.zeros((len(free), len(free)))
    for some in chunks(len(rows.y), rows.layout.size):
        X = over_all_coefficients(rows, np.arange(some.start, some.stop))[:, free]
        gram += X.T @ X
    size = np.sqrt(np.diag(gram)) + 1e-100
    return int((np.linalg.eigvalsh(gram / np.outer(size, size)) > 1e-11).sum())
