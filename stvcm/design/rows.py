"""A table's rows as the engine sees them: a response, and products with the model matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from stvcm.design.columns import Columns, Piece, chunks
from stvcm.design.products import Blocks, CrossProducts, Layout

T = TypeVar("T")


class Sample(Protocol):
    """Rows that may lie in many partitions. Fitting only ever sums something over them."""

    def total(self, function: Callable[[Rows], T]) -> T: ...


@dataclass(frozen=True, eq=False)
class Run:
    """The rows of one group."""

    group: int
    rows: slice
    columns: Columns


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in memory, sorted by group and then by place."""

    layout: Layout
    runs: tuple[Run, ...]
    order: np.ndarray  # each row's position in the table
    level: np.ndarray  # each row's level of the largest random factor
    effects: np.ndarray  # (n, effects): what multiplies that level's random effects
    offset: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def total(self, function: Callable[[Rows], T]) -> T:
        return function(self)

    def with_mean_alone(self, y: np.ndarray) -> Rows:
        """The same rows and random levels, with a new response and an intercept for all else."""
        ones = Piece(np.ones((len(y), 1)), np.ones((1, 1)), 0)
        run = Run(0, slice(0, len(y)), Columns((ones,), np.zeros(len(y), dtype=np.intp)))
        layout = replace(self.layout, width=1, groups=1)
        return replace(self, layout=layout, runs=(run,), y=y, offset=np.zeros(len(y)))

    def in_table_order(self, values: np.ndarray) -> np.ndarray:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def multiply(self, coefficients: np.ndarray) -> np.ndarray:
        """X b."""
        own = self.layout.by_group(coefficients)
        values = np.concatenate([run.columns.multiply(own[run.group]) for run in self.runs])
        if self.layout.effects:
            random = coefficients[self.layout.dense :].reshape(self.layout.effects, -1)
            values += (random.T[self.level] * self.effects).sum(axis=1)
        return values

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        return self.offset + self.multiply(coefficients)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """X' v."""
        by_group = np.zeros((self.layout.groups, self.layout.width))
        for run in self.runs:
            by_group[run.group] = run.columns.transposed(values[run.rows])
        random = [self._by_level(values * effect) for effect in self.effects.T]
        return np.concatenate([self.layout.collect(by_group), *random])

    def _by_level(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.level, values, self.layout.levels)

    def gram(self, weights: np.ndarray) -> Blocks:
        """X'WX."""
        blocks, levels = Blocks.zeros(self.layout), self.layout.levels
        for run in self.runs:
            blocks.dense[run.group] = run.columns.gram(weights[run.rows])
        for i, effect in enumerate(self.effects.T):
            weighted = weights * effect
            for run in self.runs:
                blocks.cross[run.group, i * levels : (i + 1) * levels] = run.columns.sums_by(
                    self.level[run.rows], levels, weighted[run.rows]
                )
            for j, other in enumerate(self.effects.T):
                blocks.levels[:, i, j] = self._by_level(weighted * other)
        return blocks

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
        values = np.concatenate([r.columns.quadratic(matrix.dense[r.group]) for r in self.runs])
        if not self.layout.effects:
            return values
        values += np.einsum("ni,nij,nj->n", self.effects, matrix.levels[self.level], self.effects)
        for run in self.runs:
            level, effects, own = self.level[run.rows], self.effects[run.rows], values[run.rows]
            cross = matrix.cross[run.group].reshape(self.layout.effects, self.layout.levels, -1)
            for rows in chunks(len(level), self.layout.width):
                products = np.einsum("np,inp->ni", run.columns.dense(rows), cross[:, level[rows]])
                own[rows] += 2 * (products * effects[rows]).sum(axis=1)
        return values
