"""The route for panels: sum over each place's rows first, then bring in the space columns.

A column of X is a_j(row) b_k(place), so an entry of X'WX is

    sum over places of  M[j, j'] b_k b_k',   where  M = sum over the place's rows of w a a'.

That is one matrix product of the M's against the pairs b_k b_k', whatever the number of rows.
Both factors are symmetric within a block, which saves three quarters of the work.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from stvcm.linalg.blas import add_product, product, quadratic_forms
from stvcm.linalg.columns import CHUNK_VALUES, Columns, KroneckerBlock, chunks, row_product

_COPY_COST = 40  # a value written to memory, in units of a multiplication inside BLAS


class PanelColumns(Columns):
    """Columns whose rows are sorted by place."""

    def gram(self, weights: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        gram = np.empty((self.width, self.width)) if out is None else out
        for left, right in combinations_with_replacement(self.blocks, 2):
            self._gram_part(left, right, weights, gram[left.span, right.span])
            if left is not right:
                gram[right.span, left.span] = gram[left.span, right.span].T
        return gram

    def _gram_part(
        self, left: KroneckerBlock, right: KroneckerBlock, weights: np.ndarray, out: np.ndarray
    ) -> None:
        if left is right and left.places.shape[1] == 1:
            weights = weights * left.places[self.place, 0] ** 2
            parts = chunks(len(weights), 30 * len(out))
            out[:] = sum(left.rows[own].T @ (weights[own, None] * left.rows[own]) for own in parts)
            return
        row_pairs, row_number = _pairs(left.rows, right.rows)
        place_pairs, place_number = _pairs(left.places, right.places)
        table = np.zeros((len(row_pairs), len(place_pairs)))
        for places in self._place_chunks(left, right):
            sums = np.empty((places.stop - places.start, len(row_pairs)))
            for members, rows in self._batches(places):
                weighted = left.rows[rows] * weights[rows][:, :, None]
                products = weighted.transpose(0, 2, 1) @ right.rows[rows]
                sums[members] = products.reshape(len(rows), -1).take(row_pairs, axis=1)
            add_product(table, sums.T, _place_products(left, right, places))
        # One strip at a time, which stays in the cache.
        for strip, numbers in zip(np.split(out, len(row_number)), row_number, strict=True):
            part = table[numbers].take(place_number, axis=1)  # (q, K, K)
            strip.reshape(len(strip), len(numbers), -1)[:] = part.transpose(1, 0, 2)

    def quadratic(self, matrix: np.ndarray) -> np.ndarray:
        """The same sums in reverse: contract with the space columns first, once a place."""
        result = np.zeros(len(self.place))
        for left, right in combinations_with_replacement(self.blocks, 2):
            if left is right and left.places.shape[1] == 1:
                forms = quadratic_forms(left.rows, matrix[left.span, left.span])
                result += forms * left.places[self.place, 0] ** 2
                continue
            row_pairs, row_number = _pairs(left.rows, right.rows)
            shape = (left.rows.shape[1], left.places.shape[1], right.rows.shape[1], -1)
            part = matrix[left.span, right.span].reshape(shape)
            above = 1 - np.tri(shape[1])
            j, j2 = np.unravel_index(row_pairs, row_number.shape)
            place_pairs = _pairs(left.places, right.places)[0]
            table = np.empty((len(j), len(place_pairs)))
            for row, one, other in zip(table, j, j2, strict=True):
                square = part[one, :, other]
                # Add each entry's mirror image, since only one of the two is visited.
                mirror = square.T * above if left is right else square
                row[:] = (square + mirror).take(place_pairs)
            for places in self._place_chunks(left, right):
                local = product(_place_products(left, right, places), table.T)
                for members, rows in self._batches(places):
                    half = left.rows[rows] @ local[members].take(row_number, axis=1)
                    result[rows] += np.einsum("prj,prj->pr", half, right.rows[rows])
        return result

    def _place_chunks(self, left: KroneckerBlock, right: KroneckerBlock) -> Iterator[slice]:
        widest = max(
            left.rows.shape[1] * right.rows.shape[1],
            left.places.shape[1] * right.places.shape[1] // 2,
        )
        # Arrays that stay in the cache are quicker, as long as they hold enough places for BLAS.
        return chunks(len(left.places), max(widest, min(6 * widest, CHUNK_VALUES // 256)))

    def _batches(self, places: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places with equally many rows, and those rows: a batch is one stacked product."""
        edges = np.searchsorted(self.place, np.arange(places.start, places.stop + 1))
        counts = np.diff(edges)
        for count in np.unique(counts):
            members = np.flatnonzero(counts == count)
            yield members, edges[members, None] + np.arange(count)


def _pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of columns as flat positions, and each pair's number among those."""
    position = np.arange(left.shape[1] * right.shape[1]).reshape(left.shape[1], -1)
    distinct, number = np.unique(
        np.minimum(position, position.T) if left is right else position, return_inverse=True
    )
    return distinct, number.reshape(position.shape)


def _place_products(left: KroneckerBlock, right: KroneckerBlock, places: slice) -> np.ndarray:
    if left.places is not right.places:
        return row_product(left.places[places], right.places[places])
    columns = np.ascontiguousarray(left.places[places].T)
    width = len(columns)
    products = np.empty((width * (width + 1) // 2, columns.shape[1]))
    end = 0
    for k in range(width):
        start, end = end, end + width - k
        np.multiply(columns[k], columns[k:], out=products[start:end])
    return products.T


def choose_route(blocks: tuple[KroneckerBlock, ...], place: np.ndarray) -> Columns:
    """The Kronecker route where places repeat enough to pay for it, else row chunks."""
    rows, places = len(place), len(blocks[0].places)
    widest = max(blocks, key=lambda block: block.places.shape[1])
    q, k = widest.rows.shape[1], widest.places.shape[1]
    cheaper = places * k * k * (q * q + _COPY_COST) < 2 * rows * q * k * (q * k + _COPY_COST)
    return (PanelColumns if 2 * places <= rows and cheaper else Columns)(blocks, place)
