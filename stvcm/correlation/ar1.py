"""AR(1) errors within units, removed by whitening the rows.

A row that follows another after g steps becomes (row - rho^g previous) / sqrt(1 - rho^2g). The
whitened errors are independent with the same variance, so the ordinary fit applies.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import DataError, listing
from stvcm.inputs.columns import unit_numbers
from stvcm.inputs.times import steps
from stvcm.linalg.columns import Columns
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows


@dataclass(frozen=True, eq=False)
class AR1:
    """Pairs of successive rows of a unit, and the time steps between them."""

    earlier: np.ndarray
    later: np.ndarray
    gaps: np.ndarray

    @classmethod
    def link(cls, unit: np.ndarray, step: np.ndarray) -> AR1:
        order = np.lexsort((step, unit))
        same = unit[order[1:]] == unit[order[:-1]]
        earlier, later = order[:-1][same], order[1:][same]
        return cls(earlier, later, step[later] - step[earlier])

    def whitening(self, weights: np.ndarray, rho: float) -> sparse.csr_matrix:
        """The matrix T for which T e has independent entries of equal variance."""
        carried = rho**self.gaps
        own = np.sqrt(weights)
        previous = -carried * own[self.earlier] / np.sqrt(1 - carried**2)
        own[self.later] /= np.sqrt(1 - carried**2)
        shape = (len(weights), len(weights))
        lagged = sparse.csr_matrix((previous, (self.later, self.earlier)), shape=shape)
        return sparse.csr_matrix(sparse.diags(own) + lagged)

    def products(self, rows: Rows, rho: float) -> CrossProducts:
        """The cross-products of the whitened rows. Series stay within a group and a level."""
        whitening = self.whitening(rows.weights, rho)
        groups = tuple(
            replace(part, columns=_whitened(part.columns, whitening[part.rows, part.rows]))
            for part in rows.groups
        )
        white = replace(rows, groups=groups, effects=whitening @ rows.effects)
        products = white.products(np.ones(len(rows.y)), whitening @ (rows.y - rows.offset))
        return replace(products, log_weights=2 * float(np.log(whitening.diagonal()).sum()))

    def draw(self, rng: np.random.Generator, weights: np.ndarray, rho: float) -> np.ndarray:
        """Errors with this correlation, and variance 1 / weight."""
        from scipy.sparse.linalg import spsolve

        return spsolve(self.whitening(weights, rho), rng.standard_normal(len(weights)))


@dataclass(frozen=True)
class SerialKeys:
    """The columns of ``ar1=(unit, time)``."""

    unit: tuple[str, ...]
    time: str

    def link(self, frame: pd.DataFrame, rows: Rows) -> AR1:
        """The links between successive rows. A unit has one series in each group."""
        unit = unit_numbers(frame, self.unit)[rows.order] * rows.layout.groups + rows.group
        series = AR1.link(unit, steps(frame[self.time], self.time)[rows.order])
        keys = [*self.unit, self.time]
        repeats = rows.order[series.later[series.gaps == 0]]
        if len(repeats):
            examples = frame[keys].iloc[np.sort(repeats)[:3]].itertuples(index=False, name=None)
            raise DataError(
                f"ar1= needs one row for each unit and time, but {len(repeats):,} rows are "
                f"duplicates in ({', '.join(keys)}), such as {listing(examples)}. Average the "
                "repeats, or name a finer unit; it may be a list of columns."
            )
        if not len(series.gaps):
            raise DataError(
                f"ar1= needs repeated measures, but each {', '.join(self.unit)} has a single row. "
                "The order is ar1=(unit, time)."
            )
        if not rows.weights.all():
            raise DataError("ar1= cannot link rows whose weight is zero. Remove those rows.")
        return series


def _whitened(columns: Columns, whitening: sparse.csr_matrix) -> Columns:
    row, column = whitening.nonzero()
    if (columns.place[row] == columns.place[column]).all():
        # A unit stays in its place, so only the factors that change with time need whitening.
        blocks = tuple(replace(block, rows=whitening @ block.rows) for block in columns.blocks)
        return replace(columns, blocks=blocks)
    return _MovingColumns(columns.blocks, columns.place, whitening)


@dataclass(frozen=True, eq=False)
class _MovingColumns(Columns):
    """T X for units that move, such as tracked animals, by row chunks."""

    whitening: sparse.csr_matrix

    def dense(self, rows: slice | np.ndarray) -> np.ndarray:
        block = self.whitening[rows]
        needed = np.unique(block.indices)
        return block[:, needed] @ super().dense(needed)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return super().transposed(self.whitening.T @ values)

    def sums_by(self, label: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        return self.chunked_sums_by(label, count, weights)
