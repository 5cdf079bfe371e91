"""``ar1=``: the error model whose one part is `passing_own`, for units that have no position.

Series are then independent, and V^-1 is tridiagonal. So this solver whitens the model matrix in its
factored form, and keeps the groups and the levels of a random factor apart.

Errors that are g steps apart have the correlation c = rho^g. Given the row before, a row's error is

    e = c e_before + sqrt(1 - c^2) u,

where the u are independent and have the errors' variance. Whitening solves for u, after which
the ordinary fit applies.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.correlation.covariance import Covariance
from stvcm.correlation.kernels import persistence
from stvcm.errors import DataError, listing
from stvcm.inputs.labels import unit_numbers
from stvcm.inputs.steps import Step, nearly_whole
from stvcm.inputs.times import Axis
from stvcm.linalg.columns import Columns
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows


@dataclass(frozen=True, eq=False)
class AR1:
    """Pairs of successive rows of a unit, and the time steps between them, among `size` rows."""

    earlier: np.ndarray
    later: np.ndarray
    gaps: np.ndarray
    size: int

    @classmethod
    def link(cls, unit: np.ndarray, time: np.ndarray, used: np.ndarray | None = None) -> AR1:
        """Gaps in the units of `time`. Rows that are not `used` are passed over."""
        order = np.lexsort((time, unit))
        order = order if used is None else order[used[order]]
        same = unit[order[1:]] == unit[order[:-1]]
        earlier, later = order[:-1][same], order[1:][same]
        return cls(earlier, later, time[later] - time[earlier], len(unit))

    def in_steps(self, step: Step) -> AR1:
        return replace(self, gaps=step.count(self.gaps))

    @property
    def signed(self) -> bool:
        """Whether rho may be negative: that needs gaps of about whole steps, some of them odd."""
        whole = nearly_whole(self.gaps)
        return bool(whole.mean() >= 0.75 and (np.rint(self.gaps[whole]) % 2).any())

    @cached_property
    def previous(self) -> np.ndarray:
        """The row before each row. A unit's first row, whose c is zero, names itself."""
        previous = np.arange(self.size)
        previous[self.later] = self.earlier
        return previous

    def links(self, rho: np.ndarray | float) -> Links:
        """The process at one value of rho, or at one for each of many responses."""
        gaps, code = self._distinct_gaps
        carried = np.pad(persistence(np.atleast_1d(rho), gaps[:, None]), ((0, 1), (0, 0)))
        return Links(self, carried[code], np.sqrt(1 - carried**2)[code])

    @cached_property
    def _distinct_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The gaps that occur, and each row's position among them: -1 for a unit's first row."""
        code = np.full(self.size, -1)
        gaps, code[self.later] = np.unique(self.gaps, return_inverse=True)
        return gaps, code

    @cached_property
    def generations(self) -> list[np.ndarray]:
        """The units' second rows, then their third rows, and so on."""
        # `link` lists each unit's pairs together and in order.
        pair = np.arange(len(self.later))
        opens = self.earlier != np.roll(self.later, 1)
        rank = pair - np.maximum.accumulate(pair * opens)
        ends = np.cumsum(np.bincount(rank))[:-1]
        return np.split(self.later[np.argsort(rank, kind="stable")], ends)

    def whitening(self, weights: np.ndarray, rho: float) -> sparse.csr_matrix:
        """The matrix T for which T e has independent entries of equal variance."""
        return self.links(rho).matrix() @ sparse.diags(np.sqrt(weights), format="csr")

    def products(self, rows: Rows, rho: float) -> CrossProducts:
        """The cross-products of the whitened rows. Series stay within a group and a level."""
        whitening, used = self.whitening(rows.weights, rho), rows.weights > 0
        groups = tuple(
            replace(part, columns=_whitened(part.columns, whitening[part.rows, part.rows]))
            for part in rows.groups
        )
        white = replace(rows, groups=groups, effects=whitening @ rows.effects)
        products = white.products(used.astype(float), whitening @ (rows.y - rows.offset))
        return replace(products, log_weights=2 * float(np.log(whitening.diagonal()[used]).sum()))

    def reduction(self, covariance: Covariance, *unused: object, **options: object) -> Links:
        """As `ErrorModel.reduction`. Each row is a cell, and has no noise."""
        links = self.links(covariance["rho"])
        return replace(links, spread=links.spread * covariance["passing_own"] ** 0.5)


@dataclass(frozen=True, eq=False)
class Links:
    """Each row's c and sqrt(1 - c^2). These and all values are (rows, 1) or (rows, responses)."""

    series: AR1
    carried: np.ndarray
    spread: np.ndarray

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """From the errors e to the independent u."""
        return (values - self.carried * values[self.series.previous]) / self.spread

    def matrix(self) -> sparse.csr_matrix:
        """`whiten` for one value of rho, as a matrix that can be applied to factored columns."""
        series, own = self.series, 1 / self.spread[:, 0]
        before = -(self.carried[:, 0] * own)[series.later]
        lagged = sparse.csr_matrix((before, (series.later, series.earlier)), (series.size,) * 2)
        return sparse.csr_matrix(sparse.diags(own) + lagged)

    def accumulate(self, shocks: np.ndarray) -> np.ndarray:
        """Run the recursion e = c e_before + shock along every unit."""
        errors = shocks.copy()
        for rows in self.series.generations:
            errors[rows] += self.carried[rows] * errors[self.series.previous[rows]]
        return errors

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """New errors."""
        return self.accumulate(self.spread * rng.standard_normal((self.series.size, count)))


@dataclass(frozen=True)
class SerialKeys:
    """The columns of ``ar1=(unit, time)``, and the step that `learn` found in them."""

    unit: tuple[str, ...]
    time: str
    step: Step | None = None

    def learn(self, frame: pd.DataFrame, rows: Rows) -> SerialKeys:
        """Check that the rows form series, and find their step."""
        axis = Axis.learn(frame[self.time], self.time)
        times = axis.encode(frame[self.time])[rows.order]
        series = self._pairs(frame, rows, times)
        if not len(series.gaps):
            raise DataError(
                f"ar1= needs repeated measures, but each {', '.join(self.unit)} has a single row. "
                "The order is ar1=(unit, time)."
            )
        # Times that differ by rounding alone, as 0.1 + 0.2 and 0.3 do, are the same time.
        repeats = rows.order[series.later[series.gaps <= 1e-9 * np.quantile(series.gaps, 0.9)]]
        if len(repeats):
            keys = [*self.unit, self.time]
            examples = frame[keys].iloc[np.sort(repeats)[:3]].itertuples(index=False, name=None)
            raise DataError(
                f"ar1= needs one row for each unit and time, but {len(repeats):,} rows are "
                f"duplicates in ({', '.join(keys)}), such as {listing(examples)}. Average the "
                "repeats, or name a finer unit; it may be a list of columns."
            )
        return replace(self, step=Step.learn(axis, times[rows.weights > 0], series.gaps))

    def step_in(self, frame: pd.DataFrame) -> Step:
        """A fit saved in format 1 kept no step: its rho is per step of the grid of all times."""
        if self.step is not None:
            return self.step
        axis = Axis.of(frame[self.time], self.time)
        return Step.of_grid(axis, axis.encode(frame[self.time]))

    def link(self, frame: pd.DataFrame, rows: Rows) -> AR1:
        """The links between successive rows, with their gaps in steps."""
        step = self.step_in(frame)
        times = step.axis.encode(frame[self.time])[rows.order]
        return self._pairs(frame, rows, times).in_steps(step)

    def _pairs(self, frame: pd.DataFrame, rows: Rows, times: np.ndarray) -> AR1:
        """A unit has one series in each group. Rows of weight zero are in none."""
        unit = unit_numbers(frame, self.unit)[rows.order] * rows.layout.groups + rows.group
        return AR1.link(unit, times, rows.weights > 0)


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

    def equals(self, other: Columns) -> bool:
        return (
            isinstance(other, _MovingColumns)
            and super().equals(other)
            and not (self.whitening != other.whitening).nnz
        )

    def dense(self, rows: slice | np.ndarray) -> np.ndarray:
        block = self.whitening[rows]
        needed = np.unique(block.indices)
        return block[:, needed] @ super().dense(needed)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return super().transposed(self.whitening.T @ values)

    def sums_by(self, label: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        return self.chunked_sums_by(label, count, weights)
