"""The parametric columns of a design: intercept, covariates, factors and their products."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.coding import Coding
from stvcm.errors import FormulaError
from stvcm.formula import ParsedFormula, display_name
from stvcm.formula.limits import MOST_CROSSED
from stvcm.inputs.limits import check_memory

# A product of factors, each with whether it has a column for every level or uses contrasts.
Block = tuple[tuple[str, bool], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Parametric:
    """The recipe for the parametric matrix, learned on the data and replayed on new rows.

    Attributes
    ----------
    names
        The columns' names, as in statsmodels: ``Intercept``, ``z``, ``g[T.b]``, ``z:g[T.b]``.
    factors
        For each column, the display names of its term's factors.

    Examples
    --------
    >>> from stvcm.formula import parse
    >>> data = pd.DataFrame({"z": [1.0, 2.0, 3.0], "g": ["a", "b", "b"]})
    >>> design = Parametric.learn(parse("y ~ z * g"), data, {})
    >>> design.names
    ('Intercept', 'z', 'g[T.b]', 'z:g[T.b]')
    >>> design.matrix(data.tail(1))
    array([[1., 3., 1., 3.]])
    """

    codings: dict[str, Coding]
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    factors: tuple[tuple[str, ...], ...]

    def __repr__(self) -> str:
        return f"Parametric({len(self.names)} columns)"

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return tuple(dict.fromkeys(c for f in self.codings.values() for c in f.expression.columns))

    @property
    def stateful(self) -> bool:
        """Whether a transform learned from the data. The levels of factors do not count."""
        return any(coding.expression.stateful for coding in self.codings.values())

    @classmethod
    def learn(
        cls, parsed: ParsedFormula, frame: pd.DataFrame, context: Mapping[str, Any]
    ) -> Parametric:
        """Learn levels and transforms from the complete rows in `frame`."""
        codings = {}
        for text in dict.fromkeys(factor for term in parsed.terms for factor in term):
            try:
                codings[text] = Coding.learn(text, frame, context)
            except FormulaError as error:
                raise parsed.error(str(error).partition("\n")[0], parsed.span_of(text)) from error
        categorical = {text for text, coding in codings.items() if coding.levels is not None}
        _check_size(parsed, codings, len(frame))
        spanned: set[frozenset[str]] = set()
        blocks, names, factors = [], [], []
        for term in [()] * parsed.intercept + list(parsed.terms):
            for block in _new_blocks(term, categorical, spanned):
                labels = [codings[text].labels(full) for text, full in reversed(block)]
                columns = [":".join(reversed(parts)) or "Intercept" for parts in product(*labels)]
                blocks.append(block)
                names += columns
                factors += [tuple(codings[text].expression.name for text in term)] * len(columns)
        for name, count in Counter(names).items():
            if count > 1:
                message = f"Two columns of the model would be called {name!r}: rename one."
                raise parsed.error(message, parsed.span_of(name))
        return cls(codings, tuple(blocks), tuple(names), tuple(factors))

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """One row for each row of `frame`, all NaN where an input is missing."""
        values = {text: coding.values(frame) for text, coding in self.codings.items()}
        matrix, start = np.empty((len(frame), len(self.names))), 0
        for block in self.blocks:
            parts = [self.codings[text].expand(values[text], full) for text, full in block]
            columns = parts[0] if parts else np.ones((1, 1))
            for part in parts[1:]:  # as in R, the first factor varies fastest
                width = part.shape[1] * columns.shape[1]
                columns = (part[:, :, None] * columns[:, None, :]).reshape(len(frame), width)
            matrix[:, start : start + columns.shape[1]] = columns
            start += columns.shape[1]
        for value in values.values():
            missing = value < 0 if value.ndim == 1 else np.isnan(value[:, 0])
            if missing.any():
                matrix[missing] = np.nan
        return matrix

    def to_state(self) -> dict[str, Any]:
        """Plain data from which `from_state` rebuilds it."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"codings": {text: c.to_state() for text, c in self.codings.items()}}

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], context: Mapping[str, Any] | None = None
    ) -> Parametric:
        """Rebuild it, checking every expression against the allow-list and running nothing."""
        codings = {text: Coding.from_state(c, context) for text, c in state["codings"].items()}
        return cls(codings, state["blocks"], state["names"], state["factors"])


def _check_size(parsed: ParsedFormula, codings: Mapping[str, Coding], rows: int) -> None:
    """Refuse a matrix that is too large, before its columns are even named."""
    widths = {}
    for term in parsed.terms:
        crossed = [text for text in term if codings[text].levels is not None]
        if len(crossed) > MOST_CROSSED:
            raise parsed.error(
                f"A term crosses {len(crossed)} factors, and the limit is {MOST_CROSSED}. Join "
                "their labels in one column, which has only the combinations that occur.",
                parsed.span_of(crossed[-1]),
            )
        widths[term] = prod(float(len(codings[text].labels(False))) for text in term)
    if widths:
        widest, width = max(widths, key=widths.__getitem__), sum(widths.values())
        check_memory(
            16 * width * (rows + width),
            f"This model is too large: its matrix of {rows:,} rows by {width:,.0f} columns",
            f"Its widest term is {':'.join(map(display_name, widest))} ({widths[widest]:,.0f} "
            "columns). Merge levels, or leave it out; stvcm.fit() takes many levels as a random "
            "effect, (1 | g).",
        )


def _new_blocks(
    term: Sequence[str], categorical: set[str], spanned: set[frozenset[str]]
) -> list[Block]:
    """Blocks that span what `term` adds to the terms before it, and no more.

    Indicators of all levels span the constant and the contrasts, so a:b is the sum of the pieces
    1, a, b and a:b in contrasts. We keep the pieces not yet `spanned`, and then join any two that
    differ by one factor, which gets its indicators back.
    """
    labelled = [factor for factor in term if factor in categorical]
    numbers = [factor for factor in term if factor not in categorical]
    pieces: list[dict[str, bool]] = []
    for size in range(len(labelled) + 1):
        for subset in combinations(labelled, size):
            if (key := frozenset([*numbers, *subset])) not in spanned:
                spanned.add(key)
                pieces.append(dict.fromkeys([*numbers, *subset], False))

    def joinable(short: dict[str, bool], long: dict[str, bool]) -> bool:
        return len(long) == len(short) + 1 and short.items() <= long.items()

    while pair := next((pair for pair in combinations(pieces, 2) if joinable(*pair)), None):
        short, long = pair
        pieces.remove(short)
        long.update(dict.fromkeys(long.keys() - short.keys(), True))
    return [tuple((f, piece[f]) for f in term if f in piece) for piece in pieces]
