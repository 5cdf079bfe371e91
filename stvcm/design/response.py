"""The response and its prior weights, checked against the family."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing
from stvcm.families import Family
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.columns import RowCheck, is_categorical, numeric
from stvcm.inputs.labels import Levels
from stvcm.inputs.strays import warn_of_strays


@dataclass(frozen=True, eq=False)
class Response:
    source: Expression
    family: Family
    labels: Levels | None  # failure and success, for a binary outcome that is given as text
    weights: str | None  # their column

    @classmethod
    def learn(
        cls,
        text: str,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        family: Family,
        weights: str | None,
    ) -> Response:
        source = Expression.learn(text, frame, context)
        labels = _two_labels(source, frame) if family.counts_trials else None
        if weights is not None:
            warn_of_strays(numeric(frame[weights], weights), weights, frame.index)
        return cls(source, family, labels, weights)

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def weight_columns(self) -> list[str]:
        """Those that give a row's weight or trials."""
        return [*filter(None, [self.weights]), *self.source.columns * bool(self.source.parts)]

    def read(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """y and the weights. Successes in trials become a proportion, weighted by the trials."""
        w = np.ones(len(frame))
        if self.weights is not None:
            w = numeric(frame[self.weights], self.weights)
            remedy = "Weights are precisions: zero or more."
            RowCheck(self.weights, frame.index).refuse(w, w < 0, "negative", remedy)

        parts, values = self.source.parts, self.source.evaluate(frame)
        if parts:
            if not self.family.counts_trials or len(parts) != 2:
                raise DataError(
                    f'{self.name} must be cbind(successes, failures), with family="binomial".'
                )
            counts = [numeric(values.iloc[:, j], part) for j, part in enumerate(parts)]
            for part, column in zip(parts, counts, strict=True):
                remedy = "Successes and failures are whole numbers."
                RowCheck(part, frame.index).counts(column, remedy)
            trials = counts[0] + counts[1]
            return counts[0] / np.maximum(trials, 1), w * trials

        if self.labels is None:
            y = numeric(values, self.name)
        else:
            y = self.labels.codes(values).astype(float)
        self.family.check_response(y, w, RowCheck(self.name, frame.index))
        return y, w


def _two_labels(response: Expression, frame: pd.DataFrame) -> Levels | None:
    values = response.evaluate(frame)
    if response.parts or not is_categorical(values, response.name):
        return None
    levels = Levels.learn(values, response.name)
    if len(levels.labels) != 2:
        raise DataError(
            f"A binomial outcome has two labels, and {response.name!r} has "
            f"{listing(levels.labels)}. Recode it to 0 and 1."
        )
    return levels
