"""The parts of the errors that neighbours cannot reveal, taken exactly.

A weak shock that all places share shows only in their mean, which no block of neighbours sees. A
place's lasting error likewise needs its whole series. Each has few distinct values u, so write

    V = V0 + E C E',

where E hands those values to the cells and C is their covariance. Vecchia's approximation is then
needed for V0 alone. With A = E'V0^-1 E, the covariance of u given the errors is K = (C^-1 + A)^-1,
and by Woodbury's identity

    V^-1 = V0^-1 - V0^-1 E K E'V0^-1,        log det V = log det V0 + log det(I + C A).

A broad field is hard to see through a few noisy neighbours too. So V0 also covers some *knots*:
cells that would show the fields without noise, and that are among every block's neighbours. They
were never observed, and are integrated out with u. Their density is in V0, so their C^-1 is zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, block_diag, lapack

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance, Sums
from stvcm.correlation.parts import VARIANCES
from stvcm.correlation.solvers.neighbours import Conditional
from stvcm.correlation.solvers.solver import ErrorDerivatives, Noise, Sequential
from stvcm.correlation.solvers.vecchia import Vecchia
from stvcm.linalg.blas import cholesky, cross_product, product
from stvcm.linalg.columns import chunks, summing

_KNOT_NOISE = 1e-4  # of the variance, so that a smooth field's knots stay apart
BY_OCCASION, BY_SERIES = ("common", "date"), ("lasting_field", "lasting_own")


class Shared(NamedTuple):
    """Some parts whose values are shared by many cells."""

    parts: tuple[str, ...]
    owners: np.ndarray  # a cell that has each value
    number: np.ndarray  # of each cell's value

    @classmethod
    def of(cls, parts: tuple[str, ...], cells: Cells) -> Shared:
        index = (cells.occasions if parts == BY_OCCASION else cells.series)[1]
        return cls(parts, np.unique(index, return_index=True)[1], index)


def indicators(shared: Sequence[Shared]) -> sparse.csc_matrix:
    """E'."""
    each = [summing(s.number, len(s.owners), np.ones(len(s.number))) for s in shared]
    return sparse.vstack(each, format="csc")


def rest_of(covariance: Covariance, shared: Sequence[Shared]) -> Covariance:
    """That of V0."""
    return covariance.only({*VARIANCES} - {name for own in shared for name in own.parts})


class LowRank(Sequential):
    """`extended` has the cells and then the knots, and `blocks` are its own."""

    def __init__(
        self,
        cells: Cells,
        covariance: Covariance,
        noise: Noise,
        extended: Cells,
        blocks: Sequence[Conditional],
        shared: Sequence[Shared],
        copies: int = 1,
    ) -> None:
        super().__init__(cells, covariance, noise)
        self.knots, self.copies = len(extended) - len(cells), copies
        rest = rest_of(covariance, shared).with_knots(len(cells.points), len(extended.points))
        fills = _KNOT_NOISE * covariance.total, 0.0
        noise = Noise(
            *(np.append(own, [fill] * self.knots) for own, fill in zip(noise, fills, strict=True))
        )
        self.near = Vecchia(extended, rest, noise, blocks, copies)
        self.C = [
            covariance.only(own.parts).on(cells.points, cells.patch(own.owners), derivatives=True)
            for own in shared
        ]
        # Each cell's values among u, the knots and a last one, which is always zero.
        starts = np.cumsum([0, *(len(own.owners) for own in shared), self.knots])
        self.index = np.full((len(extended), max(len(shared), 1)), starts[-1])
        for j, own in enumerate(shared):
            self.index[: len(cells), j] = starts[j] + own.number
        self.index[len(cells) :, 0] = np.arange(*starts[-2:])
        ones = np.ones(len(extended))
        self.Et: sparse.csc_matrix = sum(
            summing(index, starts[-1] + 1, ones) for index in self.index.T
        )

        self.A = np.zeros((starts[-1] + 1,) * 2)
        for block, U in zip(blocks, self.near.U, strict=True):
            used, E = self._on(block.patch.cells)
            self.A[np.ix_(used, used)] += (UE := U @ E).T @ UE
        self.F = block_diag(np.zeros((0, 0)), *(_root(C.matrix()) for C in self.C))  # C = F F'
        F = np.pad(block_diag(self.F, np.eye(self.knots)), ((0, 1), (0, 0)))
        inner = product(F.T, product(self.A, F)) if shared else self.A[:-1, :-1].copy()
        inner[np.diag_indices(self.F.shape[1])] += 1
        L, logdet = cholesky(inner)
        self.root = blas.dtrsm(1.0, L, F.T, lower=True).T  # K = root root'
        self.logdet, self.count = self.near.logdet + copies * logdet, self.near.count - self.knots

    def _on(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values that some cells have, and that block of E."""
        used, number = np.unique(self.index[cells], return_inverse=True)
        E = np.zeros((len(cells), len(used)))
        np.put_along_axis(E, number.reshape(len(E), -1), 1, axis=1)
        return used, E

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((self.knots, values.shape[1]))])

    def _predicted(self, solved: np.ndarray) -> np.ndarray:
        """E u, from V0^-1 times the errors."""
        return self.Et.T @ (self.root @ (self.root.T @ (self.Et @ solved)))

    def _rest(self, values: np.ndarray) -> np.ndarray:
        """What is left for V0, once u and the knots are predicted."""
        return (padded := self._padded(values)) - self._predicted(self.near.solve(padded))

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.near.solve(self._rest(values))[: len(values)]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """That rest is a little less than white, in as many directions as were predicted."""
        return self.near.whiten(self._rest(values))[: len(values)]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        u = self.F @ rng.standard_normal((self.F.shape[1], count))
        return (self.near.draw(rng, count) + self.Et[: len(u)].T @ u)[: len(self.cells)]

    def removed(self, columns: slice = slice(None)) -> np.ndarray:
        """Columns of Y, where V^-1 = V0^-1 - Y Y'."""
        return self.near.solve(self.Et.T @ self.root[:, columns])[: len(self.cells)]

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = self.near.inverse_diagonal()[: len(self.cells)]
        for columns in chunks(self.root.shape[1], len(diagonal)):
            diagonal -= (self.removed(columns) ** 2).sum(axis=1)
        return diagonal

    @cached_property
    def _K(self) -> np.ndarray:
        return cross_product(self.root.T)

    def _uncertainty(self, U: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """U E K E', on some cells."""
        used, E = self._on(cells)
        return self.copies * (U @ E @ self._K[np.ix_(used, used)] @ E.T)

    def derivatives(self, R: np.ndarray) -> ErrorDerivatives:
        """To V0, u is one more thing that was taken out of the residuals."""
        rest = self._rest(R)
        near, names = self.near.derivatives(rest, self._uncertainty), self.covariance.active
        scores = self.Et @ self.near.solve(rest)
        sums, start = Sums(float), 0
        h = np.zeros((len(scores), self.copies, len(names)))  # before E
        for C in self.C:
            own = slice(start, start := start + len(C.rows.cells))
            G = self.copies * (self.A[own, own] - cross_product(product(self.A[own], self.root).T))
            parts, products = C.derivatives(
                G - scores[own] @ scores[own].T, scores[own, : self.copies]
            )
            for name, value in parts.items():
                sums[name] += value
            h[own] = self.side_by_side(products, h[own, :, 0].shape)

        # Add the two kinds of h, in V0's inner product, and then apply Woodbury's identity.
        into = np.eye(len(names))[[names.index(name) for name in self.near.covariance.active]]
        Eh, flat = self.Et.T @ h.reshape(len(h), -1), (-1, len(names))
        first, second = near.solved.reshape(-1, len(into)) @ into, self.near.solve(Eh).reshape(flat)
        solved = (first + second).reshape(len(rest), -1)
        taken = (self.root.T @ (self.Et @ solved)).reshape(flat)
        mixed = Eh.reshape(flat).T @ (first + second / 2)
        return ErrorDerivatives(
            near.gradient @ into + self.in_order(sums),
            into.T @ near.information @ into + mixed + mixed.T - taken.T @ taken,
            (solved - self.near.solve(self._predicted(solved)))[: len(R)],
        )


def _root(C: np.ndarray) -> np.ndarray:
    """F with F F' = C, by Cholesky's method with pivots, since C may be singular."""
    lower, pivots, rank, _ = lapack.dpstrf(C, lower=True)
    return np.tril(lower)[np.argsort(pivots), : max(rank, 1)] * (rank > 0)
