"""The model's columns, with each spline summed over the sub-periods, replayed on any tables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from stvcm.design.factors import RandomTerm
from stvcm.design.parametric import Parametric
from stvcm.errors import DataError, warn
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.columns import numeric
from stvcm.inputs.labels import UNSEEN
from stvcm.inputs.tables import require_columns
from stvcm.linalg.products import Layout
from stvcm.mixed_frequency.join import Join, join
from stvcm.mixed_frequency.keys import has_values
from stvcm.mixed_frequency.lengths import Lengths
from stvcm.mixed_frequency.smooths import SummedSmooth

COUNT = "n_subperiods"


@dataclass(frozen=True, eq=False)
class SummedDesign:
    """The recipe for the model's matrix: parametric columns, the count if any, then the splines.

    A constant in f adds that constant times the number of sub-periods to the response. When the
    number varies this is a column of its own, and `fixed_count` is None. The random effects'
    coefficients follow the matrix's.
    """

    response: str
    parametric: Parametric
    offsets: tuple[Expression, ...]
    smooths: tuple[SummedSmooth, ...]
    keys: tuple[str, ...]
    subperiods: int | str | None
    counted: bool
    fixed_count: int | None
    lengths: Lengths | None = None  # None with subperiods=, and in fits saved in format 1
    random: tuple[RandomTerm, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns before the splines."""
        return self.parametric.names + (COUNT,) * self.counted

    @property
    def blocks(self) -> list[slice]:
        """Where each smooth's columns stand."""
        ends = np.cumsum([len(self.names), *(smooth.weights.shape[1] for smooth in self.smooths)])
        return [slice(int(a), int(b)) for a, b in pairwise(ends)]

    @property
    def layout(self) -> Layout:
        """As in `stvcm.fit`, the engine eliminates the largest factor that AR(1) allows."""
        eliminated = [term for term in self.random if term.start is None]
        width = sum(len(term.factor) for term in self.random if term.start is not None)
        levels = len(eliminated[0].factor) if eliminated else 0
        return Layout(self.blocks[-1].stop + width, 1, levels, len(eliminated))

    @property
    def random_blocks(self) -> list[slice]:
        """Where each random term's coefficients stand."""
        layout = self.layout
        last = iter(range(layout.width, layout.size, max(layout.levels, 1)))
        starts = [next(last) if term.start is None else term.start for term in self.random]
        return [slice(a, a + len(t.factor)) for a, t in zip(starts, self.random, strict=True)]

    def components(self, term: int) -> tuple[int, ...]:
        """The numbers of a smooth's variances."""
        ends = np.cumsum([0, *(len(smooth.weights) for smooth in self.smooths)])
        return tuple(range(ends[term], ends[term + 1]))

    @property
    def penalty_weights(self) -> np.ndarray:
        """(variances, coefficients): the smooths' prior precisions, then the random effects'."""
        parts = [*(s.weights for s in self.smooths), *[np.ones((1, 1))] * len(self.random)]
        weights, size = [], self.layout.size
        for part, block in zip(parts, self.blocks + self.random_blocks, strict=True):
            weights.append(np.zeros((len(part), size)))
            weights[-1][:, block] = part
        return np.vstack(weights)

    @property
    def unpenalized(self) -> np.ndarray:
        """Which of the matrix's columns are fixed effects."""
        return self.penalty_weights[:, : self.blocks[-1].stop].sum(axis=0) == 0

    def matrix(self, low: pd.DataFrame, high: pd.DataFrame, joined: Join) -> np.ndarray:
        """A row for each usable low row."""
        high, member = high.iloc[joined.used], joined.member[joined.used]
        cell = joined.cell[joined.usable]
        return np.hstack(
            [
                self.parametric.matrix(low[joined.usable]),
                joined.count[joined.usable, None][:, : int(self.counted)],
                *(smooth.summed(smooth.read(high), member)[cell] for smooth in self.smooths),
            ]
        )

    def random_part(self, low: pd.DataFrame, coefficients: np.ndarray) -> np.ndarray:
        """What the random effects add to each row; NaN where a label is missing."""
        total = np.zeros(len(low))
        for term, block in zip(self.random, self.random_blocks, strict=True):
            level = term.factor.codes(low, unseen="allow")
            if new := int((level == UNSEEN).sum()):
                warn(
                    f"{new:,} rows have a level of {term.factor.name!r} that the model has not "
                    f"seen. Their {term.label} is taken as 0."
                )
            effect = np.where(level == UNSEEN, 0, np.nan)
            effect[level >= 0] = coefficients[block][level[level >= 0]]
            total += effect * term.values(low)
        return total

    def offset(self, low: pd.DataFrame) -> np.ndarray:
        return sum((numeric(e.evaluate(low), e.name) for e in self.offsets), np.zeros(len(low)))

    def replay(
        self, low: pd.DataFrame, high: pd.DataFrame, counts: tuple[int, int]
    ) -> tuple[np.ndarray, ...]:
        """For new tables: the positions of the low rows with sums, their matrix and offset.

        `counts` are the fewest and the most readings in a fitted period.
        """
        stated = [self.subperiods] if isinstance(self.subperiods, str) else []
        require_columns(low, [*self.keys, *self.parametric.columns, *stated], table="low")
        keyed = np.flatnonzero(has_values(low, [*self.keys, *stated]))
        if not keyed.size:
            raise DataError(f"No row of low has a value in each of {[*self.keys, *stated]}.")
        low = low.iloc[keyed]
        readings = [reading for smooth in self.smooths for reading in smooth.readings]
        columns = list(dict.fromkeys(c for r in readings for c in r.variable.columns))
        # If every fitted period had one length, nothing is known about any other.
        joined = join(low, high, self.keys, columns, self.fixed_count or self.subperiods)
        if not joined.usable.any():
            raise DataError(f"No row can be predicted. {joined.problems(low)}")
        if problems := joined.problems(low):
            warn(f"{problems} Their predictions are NaN.")
        lengths = self.lengths or Lengths(*counts)
        if self.subperiods is None and (doubts := lengths.doubts(joined, low, high)):
            warn(doubts)
        for smooth in self.smooths:
            smooth.check_range(smooth.read(high.iloc[joined.used]))
        offset = self.offset(low[joined.usable])
        return keyed[joined.usable], self.matrix(low, high, joined), offset
