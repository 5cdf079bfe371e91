"""The model matrix in factored form, and the route through row chunks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stvcm.linalg.blas import cross_product, product, quadratic_forms

CHUNK_VALUES = 2_000_000  # the size of temporary arrays


def row_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Every column of `left` times every column of `right`: the Kronecker product, row by row."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, each small enough to hold at `width` values a row."""
    step = max(CHUNK_VALUES // max(width, 1), 16)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class KroneckerBlock:
    """Columns of the form (a value of the row) times (a value of the row's place)."""

    rows: np.ndarray  # (n, q): covariates and time columns
    places: np.ndarray  # (places, K): space columns, or a single column of ones
    start: int  # its first column in the model

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.rows.shape[1] * self.places.shape[1])


@dataclass(frozen=True, eq=False)
class Columns:
    """The n by p model matrix X, never formed: its blocks, and each row's place."""

    blocks: tuple[KroneckerBlock, ...]
    place: np.ndarray

    @property
    def width(self) -> int:
        return self.blocks[-1].span.stop

    def equals(self, other: Columns) -> bool:
        """Whether both are surely the same X. A subclass that holds more must compare that too."""
        alike = type(self) is type(other) and np.array_equal(self.place, other.place)
        return alike and all(
            np.array_equal(ours.rows, theirs.rows) and np.array_equal(ours.places, theirs.places)
            for ours, theirs in zip(self.blocks, other.blocks, strict=True)
        )

    def dense(self, rows: slice | np.ndarray) -> np.ndarray:
        """Some rows of X."""
        place = self.place[rows]
        return np.hstack([row_product(b.rows[rows], b.places[place]) for b in self.blocks])

    def multiply(self, coefficients: np.ndarray) -> np.ndarray:
        """X b."""
        total = np.zeros(len(self.place))
        for block in self.blocks:
            table = coefficients[block.span].reshape(-1, block.places.shape[1])
            if block.places.shape[1] == 1:
                total += (block.rows @ table[:, 0]) * block.places[self.place, 0]
                continue
            by_place = block.places @ table.T
            for rows in chunks(len(total), 30 * len(table)):  # small enough for the cache
                total[rows] += np.einsum("ij,ij->i", block.rows[rows], by_place[self.place[rows]])
        return total

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """X' v, for a vector or a matrix."""
        if values.ndim > 1:
            return np.vstack([self._transposed_block(block, values) for block in self.blocks])
        by_place = summing(self.place, len(self.blocks[0].places), values)
        return np.concatenate([((by_place @ b.rows).T @ b.places).ravel() for b in self.blocks])

    def _transposed_block(self, block: KroneckerBlock, values: np.ndarray) -> np.ndarray:
        (n, q), (S, K) = block.rows.shape, block.places.shape
        if K == 1:
            return (block.rows * block.places[self.place]).T @ values
        entries = (q * self.place[:, None] + np.arange(q)).ravel()
        by_place = sparse.csc_matrix(
            (block.rows.ravel(), entries, q * np.arange(n + 1)), (S * q, n)
        )
        sums = product(block.places.T, (by_place @ values).reshape(S, -1)).reshape(K, q, -1)
        return sums.transpose(1, 0, 2).reshape(q * K, -1)

    def some(self, span: slice) -> np.ndarray:
        """Some columns of X."""
        parts = []
        for block in self.blocks:
            own = np.arange(max(span.start, block.start), min(span.stop, block.span.stop))
            by_row, by_place = np.divmod(own - block.start, block.places.shape[1])
            parts.append(block.rows.take(by_row, 1) * block.places.take(by_place, 1)[self.place])
        return np.hstack(parts)

    def sums_by(self, label: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        """Weighted sums of the rows of X that share a label, (count, p)."""
        places = len(self.blocks[0].places)
        cells, cell = np.unique(label * places + self.place, return_inverse=True)
        by_cell = summing(cell, len(cells), weights)
        blocks = tuple(KroneckerBlock(by_cell @ b.rows, b.places, b.start) for b in self.blocks)
        merged = Columns(blocks, cells % places)
        return merged.chunked_sums_by(cells // places, count, np.ones(len(cells)))

    def chunked_sums_by(self, label: np.ndarray, count: int, weights: np.ndarray) -> np.ndarray:
        sums = np.zeros((count, self.width))
        for rows in chunks(len(label), self.width):
            present, number = np.unique(label[rows], return_inverse=True)
            sums[present] += summing(number, len(present), weights[rows]) @ self.dense(rows)
        return sums

    def gram(self, weights: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """X'WX by row chunks, written into the zeros `out` if they are given."""
        gram = np.zeros((self.width, self.width)) if out is None else out
        for rows in chunks(len(self.place), self.width):
            X = self.dense(rows)
            if (weights[rows] >= 0).all():
                X *= np.sqrt(weights[rows, None])
                gram += cross_product(X)
            else:
                gram += X.T @ (weights[rows, None] * X)
        return gram

    def quadratic(self, matrix: np.ndarray) -> np.ndarray:
        """x'Mx for every row x, by row chunks."""
        result = np.empty(len(self.place))
        for rows in chunks(len(self.place), self.width):
            result[rows] = quadratic_forms(self.dense(rows), matrix)
        return result


def summing(label: np.ndarray, count: int, weights: np.ndarray) -> sparse.csc_matrix:
    """The matrix that takes weighted sums of rows by their label."""
    return sparse.csc_matrix((weights, label, np.arange(len(label) + 1)), (count, len(label)))
