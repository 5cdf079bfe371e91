"""A panel's X'V^-1 X, over the rotated maps that share one covariance B (see `kronecker`).

With X_t the model matrix at time t, (S, p), and M the rows of the rotation that give those maps,

    X'V^-1 X = sum over maps i of  (sum over t of M_it X_t)' B^-1 (sum over t of M_it X_t).

That costs S p^2 a map. But at one time a curve is a constant, so X_t = Z_t A_t, where Z_t has only
a set of space columns for each covariate. With P = M'M, the same matrix is

    sum over t and u of  P_tu A_t' (Z_t' B^-1 Z_u) A_u.

In a short panel all the Z_t side by side are little wider than X, and so this costs about one map.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from stvcm.correlation.solvers.lowrank import LowRank
from stvcm.correlation.solvers.vecchia import Vecchia
from stvcm.linalg.blas import mirrored, product
from stvcm.linalg.columns import Columns, chunks, row_product

_TALL = 256  # rows
_NEW_PLACES = 32  # whitened at a time
_WIDEST = 2.0  # the Z_t together, as a multiple of X
_FEWEST_COLUMNS = 150  # below which finding the Z_t takes longer than it saves

_Split = tuple[np.ndarray, np.ndarray]


class PanelBlock(NamedTuple):
    """A Kronecker block of X, laid out by place and time."""

    by_row: np.ndarray  # (S, T, q)
    by_place: np.ndarray  # (S, K)

    @property
    def width(self) -> int:
        return self.by_row.shape[2] * self.by_place.shape[1]


def panel_blocks(columns: Columns, row: np.ndarray) -> Iterator[PanelBlock]:
    """`row`, (S, T), is each cell's row of X, or -1 for a gap."""
    there = (row >= 0)[:, :, None]
    row = np.where(row >= 0, row, row.max(axis=1, keepdims=True))
    place = columns.place[row]
    for block in columns.blocks:
        if (place == place[:, :1]).all():
            yield PanelBlock(there * block.rows[row], block.places[place[:, 0]])
        else:  # the design's widest margin is not over these places
            whole = row_product(block.rows, block.places[columns.place])
            yield PanelBlock(there * whole[row], np.ones((len(row), 1)))


def gram_of_maps(B: Vecchia | LowRank, weights: np.ndarray, X: Sequence[PanelBlock]) -> np.ndarray:
    """By the cheaper form. `weights`, (T, copies, k), give each place k values a copy."""
    k, M = weights.shape[2], weights.reshape(len(weights), -1).T
    if k > 1:
        X = [
            PanelBlock((M @ rows).reshape(len(rows) * k, 1, -1), places.repeat(k, 0))
            for rows, places in X
        ]
        return _whitened_gram(B, X)
    p = sum(block.width for block in X)
    most = p * min(_WIDEST, len(M) ** 0.5 / 1.3) / M.shape[1]  # columns of Z_t, for a gain
    if len(M) > 1 and p >= _FEWEST_COLUMNS and (splits := _narrow_splits(X, most)):
        return _time_by_time(B, M.T @ M, X, splits)
    return _whitened_gram(B, [PanelBlock(M @ by_row, by_place) for by_row, by_place in X])


def _narrow_splits(X: Sequence[PanelBlock], most: float) -> list[list[_Split]] | None:
    """By time and block; None as soon as some Z_t has `most` columns."""
    splits = []
    for t in range(X[0].by_row.shape[1]):
        own = [_split(block.by_row[:, t]) for block in X]
        if sum(len(A) * K.shape[1] for (_, A), (_, K) in zip(own, X, strict=True)) >= most:
            return None
        splits.append(own)
    return splits


def _split(values: np.ndarray) -> _Split:
    """Z, (S, r), and A, (r, q), whose product is `values`, for the least r."""
    size = np.linalg.norm(values, axis=0)
    left, spread, right = np.linalg.svd(values / np.where(size > 0, size, 1), full_matrices=False)
    r = max(np.count_nonzero(spread > 1e-13 * spread[0]), 1)
    return left[:, :r], spread[:r, None] * right[:r] * size


def _time_by_time(
    B: Vecchia | LowRank, P: np.ndarray, X: Sequence[PanelBlock], splits: list[list[_Split]]
) -> np.ndarray:
    Z, A, time = [], [], []  # for each block; `time` is that of each row of its A
    for block, *own in zip(X, *splits, strict=True):
        left, right = zip(*own, strict=True)
        Z.append(PanelBlock(np.hstack(left)[:, None], block.by_place))
        A.append(np.vstack(right))
        time.append(np.repeat(np.arange(len(P)), list(map(len, right))))
    inner, inner_spans, spans = _whitened_gram(B, Z), _spans(Z), _spans(X)
    gram = np.empty((spans[-1].stop,) * 2)
    for a, b in itertools.product(range(len(X)), repeat=2):
        part, K = inner[inner_spans[a], inner_spans[b]], X[a].by_place.shape[1]
        weights = P[np.ix_(time[a], time[b])][:, :, None]
        for k in range(K):  # a space column at a time, to stay in the cache
            half = A[b].T @ (weights * part[k::K].reshape(len(A[a]), len(A[b]), -1))
            gram[spans[a], spans[b]][k::K] = product(A[a].T, half.reshape(len(half), -1))
    return gram


def _spans(X: Sequence[PanelBlock]) -> list[slice]:
    edges = np.cumsum([0, *(block.width for block in X)])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _whitened_gram(B: Vecchia | LowRank, X: Sequence[PanelBlock]) -> np.ndarray:
    """The sum over t of X_t' B^-1 X_t."""

    near = B.near if isinstance(B, LowRank) else B

    def whitened() -> Iterator[np.ndarray]:
        for block, U in zip(near.blocks, near.U, strict=True):
            for start in range(0, len(U), _NEW_PLACES):
                stop = min(start + _NEW_PLACES, len(U))
                used = block.patch.cells[: U.shape[1] - len(U) + stop]  # U is triangular
                if (real := used < len(B.cells)).any():  # X is zero at the knots
                    yield _sums(U[start:stop, : len(used)][:, real], used[real], X)

    removed = _sums(B.removed().T, slice(None), X) if isinstance(B, LowRank) else None
    return _stacked_cross_product(whitened(), _spans(X)[-1].stop, less=removed)


def _sums(weights: np.ndarray, places: np.ndarray | slice, X: Sequence[PanelBlock]) -> np.ndarray:
    """Weighted sums of X over some places: a row for each row of `weights` and each time.

    If the weights are few, the space columns take them first, and X is never formed.
    """
    parts = []
    for by_row, by_place in X:
        own, space = by_row[places].reshape(weights.shape[1], -1), by_place[places]
        if len(weights) < own.shape[1]:
            sums = own.T @ (weights[:, :, None] * space)
        else:
            pieces = chunks(len(own), own.shape[1] * space.shape[1])
            sums = sum(product(weights[:, s], row_product(own[s], space[s])) for s in pieces)
        parts.append(sums.reshape(len(weights) * by_row.shape[1], -1))
    return np.hstack(parts)


def _stacked_cross_product(
    parts: Iterable[np.ndarray], width: int, less: np.ndarray | None = None
) -> np.ndarray:
    """X'X, where X is the parts one above the other, less the same for the rows `less`."""
    total = np.zeros((width, width), order="F")
    for part in _joined(parts):
        total = blas.dsyrk(1.0, part.T, 1.0, total, overwrite_c=True)
    if less is not None:
        total = blas.dsyrk(-1.0, less.T, 1.0, total, overwrite_c=True)
    return mirrored(total)


def _joined(parts: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """With short parts run together, since each costs a pass over the whole total."""
    waiting: list[np.ndarray] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting)) >= _TALL:
            yield np.vstack(waiting) if len(waiting) > 1 else part
            waiting = []
    if waiting:
        yield np.vstack(waiting)
