"""A table's rows as the engine sees them: a response, and products with the model matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from stvcm.linalg.columns import Columns, KroneckerBlock, chunks, summing
from stvcm.linalg.products import Blocks, CrossProducts, Layout

T = TypeVar("T")

_ROUNDING = 12  # of the space columns that a narrowed block keeps, so that blocks are few


class Sample(Protocol):
    """Rows that may lie in many partitions. Fitting only ever sums something over them."""

    def total(self, function: Callable[[Rows], T]) -> T: ...


@dataclass(frozen=True, eq=False)
class GroupRows:
    """The rows of one group."""

    group: int
    rows: slice
    columns: Columns


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in memory, sorted by group and then by place."""

    layout: Layout
    groups: tuple[GroupRows, ...]
    order: np.ndarray  # each row's position in the table
    level: np.ndarray  # each row's level of the largest random factor
    effects: np.ndarray  # (n, effects): what multiplies that level's random effects
    offset: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_mean(cls, y: np.ndarray) -> Rows:
        """A model with an intercept alone."""
        n = len(y)
        ones, zeros = (
            KroneckerBlock(np.ones((n, 1)), np.ones((1, 1)), 0),
            np.zeros(n, dtype=np.intp),
        )
        part = GroupRows(0, slice(0, n), Columns((ones,), zeros))
        return cls(Layout(1), (part,), np.arange(n), zeros, np.zeros((n, 0)), 0 * y, y, np.ones(n))

    def total(self, function: Callable[[Rows], T]) -> T:
        return function(self)

    @property
    def group(self) -> np.ndarray:
        """Each row's group."""
        sizes = [part.rows.stop - part.rows.start for part in self.groups]
        return np.repeat([part.group for part in self.groups], sizes)

    def with_mean_alone(self, y: np.ndarray) -> Rows:
        """The same rows and random levels, with a new response and an intercept for all else."""
        layout = replace(self.layout, width=1, groups=1)
        return replace(self, layout=layout, groups=Rows.of_mean(y).groups, y=y, offset=0 * y)

    def narrowed(self, wanted: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The model with the `wanted` columns and few more, and which columns those are.

        Each column that varies by row keeps its first so many space columns, so that blocks stay
        Kronecker products. There are no eliminated levels.
        """
        pieces, columns = [], []  # a piece: its block, its columns by row, its space columns
        for number, block in enumerate(self.groups[0].columns.blocks):
            K = block.places.shape[1]
            table = np.arange(block.span.start, block.span.stop).reshape(-1, K)
            needed = (wanted[table] * np.arange(1, K + 1)).max(axis=1)
            needed = np.minimum(-(-needed // _ROUNDING) * _ROUNDING, K)
            for count in np.unique(needed[needed > 0]):
                pieces.append((number, needed == count, count))
                columns.append(table[needed == count, :count].ravel())
        starts = np.cumsum([0, *map(len, columns)]).tolist()

        def fewer(whole: Columns) -> Columns:
            blocks = []
            for (number, own, K), start in zip(pieces, starts, strict=False):
                block = whole.blocks[number]
                by_row = block.rows.compress(own, axis=1)  # indexing would give Fortran order
                blocks.append(KroneckerBlock(by_row, block.places[:, :K], start))
            return Columns(tuple(blocks), whole.place)

        groups = tuple(replace(part, columns=fewer(part.columns)) for part in self.groups)
        layout = replace(self.layout, width=starts[-1])
        return replace(self, layout=layout, groups=groups), np.concatenate(columns)

    def summed(self, label: np.ndarray, weights: np.ndarray) -> Rows:
        """A row for each label: the weighted sum of its rows of X. Labels rise with the groups."""
        groups = []
        for part in self.groups:
            own, place = label[part.rows] - label[part.rows].min(), part.columns.place
            sums, where = (
                summing(own, own.max() + 1, weights[part.rows]),
                np.zeros(own.max() + 1, int),
            )
            where[own] = place
            blocks = [replace(b, rows=sums @ b.rows) for b in part.columns.blocks]
            if (where[own] != place).any():  # the design's places vary within a label
                where, X = 0 * where, part.columns.sums_by(own, len(where), weights[part.rows])
                blocks = [KroneckerBlock(X, np.ones((1, 1)), 0)]
            rows = slice(start := label[part.rows].min(), start + len(where))
            groups.append(GroupRows(part.group, rows, Columns(tuple(blocks), where)))
        blank = Rows.of_mean(np.zeros(label.max() + 1))
        return replace(blank, layout=self.layout, groups=tuple(groups))

    def column_runs(self) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each group's own columns of X, a few at a time: the group, which they are, and (n, few).

        They are zero in the other groups' rows.
        """
        for part in self.groups:
            for span in chunks(self.layout.width, len(self.y)):
                X = np.zeros((len(self.y), span.stop - span.start))
                X[part.rows] = part.columns.some(span)
                yield part.group, span, X

    def multiply_many(self, coefficients: np.ndarray) -> np.ndarray:
        """X B, (n, k)."""
        if coefficients.shape[1] * 40 < self.layout.width:
            return np.array([self.multiply(b) for b in coefficients.T]).reshape(-1, len(self.y)).T
        own, result = (
            self.layout.by_group(coefficients),
            np.empty((len(self.y), coefficients.shape[1])),
        )
        for part in self.groups:
            for rows in chunks(len(part.columns.place), max(own.shape[1:])):
                result[part.rows][rows] = part.columns.dense(rows) @ own[part.group]
        for i, effect in enumerate(self.effects.T):
            first = self.layout.dense + i * self.layout.levels
            for rows in chunks(*result.shape):
                result[rows] += effect[rows, None] * coefficients[first + self.level[rows]]
        return result

    def in_table_order(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def multiply(self, coefficients: np.ndarray) -> np.ndarray:
        """X b."""
        own = self.layout.by_group(coefficients)
        values = np.concatenate([part.columns.multiply(own[part.group]) for part in self.groups])
        if self.layout.effects:
            random = coefficients[self.layout.dense :].reshape(self.layout.effects, -1)
            values += (random.T[self.level] * self.effects).sum(axis=1)
        return values

    def dense(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of X, each over its own group's columns: (len(rows), width)."""
        if len(self.groups) == 1:
            return self.groups[0].columns.dense(rows)
        X = np.empty((len(rows), self.layout.width))
        for part in self.groups:
            own = (rows >= part.rows.start) & (rows < part.rows.stop)
            X[own] = part.columns.dense(rows[own] - part.rows.start)
        return X

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        return self.offset + self.multiply(coefficients)

    def transposed_by_group(self, values: np.ndarray) -> np.ndarray:
        """Each group's own X' v, (groups, width, ...)."""
        by_group = np.zeros((self.layout.groups, self.layout.width, *values.shape[1:]))
        for part in self.groups:
            by_group[part.group] = part.columns.transposed(values[part.rows])
        return by_group

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """X' v."""
        by_group = self.transposed_by_group(values)
        random = [self._by_level(values * effect) for effect in self.effects.T]
        return np.concatenate([self.layout.collect(by_group), *random])

    def _by_level(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.level, values, self.layout.levels)

    def gram(self, weights: np.ndarray) -> Blocks:
        """X'WX."""
        gram, levels = Blocks.zeros(self.layout), self.layout.levels
        first, *others = self.groups
        first.columns.gram(weights[first.rows], out=gram.dense[first.group])
        for part in others:
            same = np.array_equal(weights[part.rows], weights[first.rows])
            if same and part.columns.equals(first.columns):  # as in a balanced design
                gram.dense[part.group] = gram.dense[first.group]
            else:
                part.columns.gram(weights[part.rows], out=gram.dense[part.group])
        for i, effect in enumerate(self.effects.T):
            weighted = weights * effect
            for part in self.groups:
                gram.cross[part.group, i * levels : (i + 1) * levels] = part.columns.sums_by(
                    self.level[part.rows], levels, weighted[part.rows]
                )
            for j, other in enumerate(self.effects.T):
                gram.levels[:, i, j] = self._by_level(weighted * other)
        return gram

    def products(self, weights: np.ndarray, response: np.ndarray) -> CrossProducts:
        used = weights[weights > 0]
        return CrossProducts(
            self.gram(weights),
            self.transposed(weights * response),
            float(weights @ response**2),
            len(used),
            float(np.log(used).sum()),
        )

    def quadratic(self, matrix: Blocks) -> np.ndarray:
        """x'Mx for every row x: with the posterior covariance, the variance of its prediction."""
        values = np.concatenate([r.columns.quadratic(matrix.dense[r.group]) for r in self.groups])
        if not self.layout.effects:
            return values
        values += np.einsum("ni,nij,nj->n", self.effects, matrix.levels[self.level], self.effects)
        for part in self.groups:
            level, effects, own = self.level[part.rows], self.effects[part.rows], values[part.rows]
            cross = matrix.cross[part.group].reshape(self.layout.effects, self.layout.levels, -1)
            for rows in chunks(len(level), self.layout.width):
                products = np.einsum("np,inp->ni", part.columns.dense(rows), cross[:, level[rows]])
                own[rows] += 2 * (products * effects[rows]).sum(axis=1)
        return values
