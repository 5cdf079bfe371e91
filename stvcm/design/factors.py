"""What multiplies a term: covariates, the levels of factors, and random effects' levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing
from stvcm.formula import Smoothing
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.columns import MISSING, distinct_rows
from stvcm.inputs.labels import UNSEEN, Levels
from stvcm.inputs.times import Axis


@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric expression."""

    source: Expression
    axis: Axis

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> Variable:
        source = Expression.learn(text, frame, context)
        return cls(source, Axis.of(source.evaluate(frame), source.name))

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        return self.axis.encode(self.source.evaluate(frame))


@dataclass(frozen=True, eq=False)
class Factor:
    """The combinations of one or more columns' labels that occur in the data."""

    sources: tuple[Expression, ...]
    parts: tuple[Levels, ...]
    cells: np.ndarray  # (levels, parts): each level's position in each part

    @classmethod
    def learn(cls, texts: Sequence[str], frame: pd.DataFrame, context: Mapping[str, Any]) -> Factor:
        sources = tuple(Expression.learn(text, frame, context, check=False) for text in texts)
        values = [source.evaluate(frame) for source in sources]
        parts = tuple(Levels.learn(v, s.name) for s, v in zip(sources, values, strict=True))
        codes = np.column_stack([part.codes(v) for part, v in zip(parts, values, strict=True)])
        return cls(sources, parts, distinct_rows(codes)[0].astype(np.intp))

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def name(self) -> str:
        return ":".join(source.name for source in self.sources)

    @property
    def labels(self) -> list[Any]:
        """A plain label for each level; several parts are joined by colons."""
        if len(self.parts) == 1:
            return list(self.parts[0].labels)
        return [
            ":".join(str(part.labels[i]) for part, i in zip(self.parts, cell, strict=True))
            for cell in self.cells
        ]

    def codes(self, frame: pd.DataFrame, unseen: str = "raise") -> np.ndarray:
        """Each row's level: MISSING if a label is missing and, where allowed, UNSEEN if new."""
        each = [
            part.codes(source.evaluate(frame), unseen)
            for part, source in zip(self.parts, self.sources, strict=True)
        ]
        if len(each) == 1:
            return each[0]
        known = pd.MultiIndex.from_arrays(list(self.cells.T))
        codes = known.get_indexer(pd.MultiIndex.from_arrays(each))
        codes[codes < 0] = UNSEEN
        codes[(np.array(each) == MISSING).any(axis=0)] = MISSING
        if unseen == "raise" and (codes == UNSEEN).any():
            raise DataError(
                f"The rows labelled {listing(frame.index[codes == UNSEEN], 5)} have a combination "
                f"of {self.name!r} that the model has not seen. It knows {listing(self.labels)}."
            )
        return codes


@dataclass(frozen=True, eq=False)
class Covariate:
    """What a coefficient multiplies: a product of variables, within one level of a factor."""

    name: str
    variables: tuple[Variable, ...]
    factor: Factor | None
    level: int
    constant: np.ndarray  # the combination of parametric coefficients that is its constant part
    includes: tuple[str, ...]  # the coefficients whose smooths add to it, itself among them
    random: str | None = None  # the random term that holds its level's own constant, if one does

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        values = np.ones(len(frame))
        for variable in self.variables:
            values *= variable.read(frame)
        if self.factor is not None:
            codes = self.factor.codes(frame)
            values *= np.where(codes == MISSING, np.nan, codes == self.level)
        return values


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A random intercept or slope."""

    label: str
    factor: Factor
    slope: Variable | None
    start: int | None  # its first column; None for the factor whose levels are eliminated
    smoothing: Smoothing = Smoothing()  # noqa: RUF009 (frozen)
    units: tuple[float, ...] = ()  # mgcv's penalty, as a multiple of the identity

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        return np.ones(len(frame)) if self.slope is None else self.slope.read(frame)
