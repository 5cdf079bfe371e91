"""How one factor of a parametric term becomes columns: as numbers, dates or levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, FormulaError, listing, warn
from stvcm.formula.expressions.evaluation import date_axis
from stvcm.formula.expressions.expression import Expression
from stvcm.formula.expressions.vocabulary import CONTRASTS
from stvcm.inputs.columns import distinct, is_categorical, may_hold_text, numeric, texts
from stvcm.inputs.labels import Levels
from stvcm.inputs.limits import check_memory
from stvcm.inputs.periods import explain_periods
from stvcm.inputs.times import Axis


@dataclass(frozen=True, eq=False)
class Coding:
    """An expression with its `axis` if it gives dates, or its `levels` if it gives labels.

    Attributes
    ----------
    contrasts
        Levels by columns, or None for differences from the first level.
    contrast_labels
        One for each column of contrasts, such as ``T.b``.
    """

    expression: Expression
    axis: Axis | None = None
    levels: Levels | None = None
    contrasts: np.ndarray | None = None
    contrast_labels: tuple[str, ...] = ()

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Coding:
        """Learn from the complete rows in `frame`."""
        expression = Expression.learn(text, frame, context, wide=True)
        if expression.parts:
            return cls(expression)
        values, name = expression.evaluate(frame), expression.name
        if axis := date_axis(values, name):
            return cls(expression, axis=axis)
        if CONTRASTS not in values.attrs and not is_categorical(values, name):  # C() has decided
            return cls(expression)
        if may_hold_text(values) and (periods := explain_periods(texts(distinct(values)[1]), name)):
            warn(f"{periods} As it is, it gets a coefficient for each; C({text}) confirms that.")
        levels = Levels.learn(values, name)
        if len(levels.labels) < 2:
            raise DataError(
                f"{name} has only the level {listing(levels.labels)} in the rows used, so its "
                "effect cannot be estimated. Remove it from the formula."
            )
        if (chosen := values.attrs.get(CONTRASTS)) is not None:
            check_memory(24 * len(levels.labels) ** 2, name, "Merge some of its levels.")
            return cls(expression, None, levels, *_contrasts(chosen, levels))
        return cls(expression, None, levels, None, tuple(f"T.{v}" for v in levels.labels[1:]))

    def labels(self, full: bool) -> list[str]:
        """The names of the columns that `expand` gives."""
        name, parts = self.expression.name, self.expression.parts
        if self.levels is not None:
            parts = self.levels.labels if full else self.contrast_labels
        return [f"{name}[{part}]" for part in parts] or [name]

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """A vector of level codes (-1 if missing), or else a matrix of numbers (NaN if missing)."""
        values = self.expression.evaluate(frame)
        if self.expression.parts:
            return np.asarray(values, dtype=float)
        if self.levels is not None:
            return self.levels.codes(values)
        if self.axis is not None:
            return self.axis.encode(values)[:, None]
        return numeric(values, self.expression.name)[:, None]

    def expand(self, values: np.ndarray, full: bool) -> np.ndarray:
        """Columns from `values`. Levels get an indicator each if `full`, and else contrasts."""
        if self.levels is None:
            return values
        if full or self.contrasts is None:
            return values[:, None] == np.arange(0 if full else 1, len(self.levels.labels))
        return self.contrasts[values]

    def to_state(self) -> dict[str, Any]:
        """Plain data from which `from_state` rebuilds it."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"expression": self.expression.to_state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], context: Mapping[str, Any] | None) -> Coding:
        """Rebuild it, checking its expression against the allow-list."""
        return cls(**{**state, "expression": Expression.from_state(state["expression"], context)})


def _contrasts(chosen: Any, levels: Levels) -> tuple[np.ndarray, tuple[str, ...]]:
    """The matrix and labels of C()'s second argument: a formulaic coding, a dict or a matrix."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        chosen = chosen() if isinstance(chosen, type) else chosen
        chosen = chosen if isinstance(chosen, Contrasts) else CustomContrasts(chosen)
        table = chosen.get_coding_matrix(list(levels.labels), reduced_rank=True)
        template = chosen.get_factor_format(levels.labels, reduced_rank=True)
        labels = tuple(template.format(name="", field=field)[1:-1] for field in table.columns)
        return table.to_numpy(dtype=float), labels
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"The contrasts of {levels.name} do not suit its levels, {listing(levels.labels)}. "
            "Give Treatment(one of these), Sum, Helmert, Diff, Poly, or a row of numbers for each."
        ) from error
