"""The parts of the errors that neighbours cannot reveal, taken exactly.

A weak shock that all places share shows only in their mean, which no block of neighbours sees. A
place's lasting error likewise needs its whole series. Each has few distinct values u, so write

    V = V0 + E C E',

where E hands those values to the cells and C is their covariance. Vecchia's approximation is then
needed for V0 alone. With A = E'V0^-1 E, the covariance of u given the errors is K = (C^-1 + A)^-1,
and by Woodbury's identity

    V^-1 = V0^-1 - V0^-1 E K E'V0^-1,        log det V = log det V0 + log det(I + C A).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, block_diag, lapack

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.parts import VARIANCES
from stvcm.correlation.solvers.neighbours import Conditional
from stvcm.correlation.solvers.solver import Derivatives, Noise, Sequential
from stvcm.correlation.solvers.vecchia import Vecchia
from stvcm.linalg.blas import cholesky, cross_product, product
from stvcm.linalg.columns import chunks, summing

_FEW = 64
BY_OCCASION, BY_SERIES = ("common", "date"), ("lasting_field", "lasting_own")


class Shared(NamedTuple):
    """Some parts whose values are shared by many cells."""

    parts: tuple[str, ...]
    owners: np.ndarray  # a cell that has each value
    index: np.ndarray  # each cell's value

    @classmethod
    def of(cls, parts: tuple[str, ...], cells: Cells) -> Shared:
        index = (cells.occasions if parts == BY_OCCASION else cells.series)[1]
        return cls(parts, np.unique(index, return_index=True)[1], index)


def indicators(shared: Sequence[Shared]) -> sparse.csc_matrix:
    """E'."""
    each = [summing(s.index, len(s.owners), np.ones(len(s.index))) for s in shared]
    return sparse.vstack(each, format="csc")


def rest_of(covariance: Covariance, shared: Sequence[Shared]) -> Covariance:
    """That of V0."""
    return covariance.only({*VARIANCES} - {name for own in shared for name in own.parts})


class LowRank(Sequential):
    def __init__(
        self,
        cells: Cells,
        covariance: Covariance,
        noise: Noise,
        blocks: Sequence[Conditional],
        shared: Sequence[Shared],
        copies: int = 1,
    ) -> None:
        super().__init__(cells, covariance, noise)
        self.near = Vecchia(cells, rest_of(covariance, shared), noise, blocks, copies)
        self.Et, self.copies, self.count = indicators(shared), copies, self.near.count
        self.index = self.Et.indices.reshape(len(cells), -1)  # each cell's values
        self.C = [
            covariance.only(own.parts).on(cells.points, cells.patch(own.owners), derivatives=True)
            for own in shared
        ]
        self.A = np.zeros((self.Et.shape[0],) * 2)
        for block, U in zip(blocks, self.near.U, strict=True):
            used, number = np.unique(self.index[block.patch.cells], return_inverse=True)
            E = np.zeros((U.shape[1], len(used)))
            np.put_along_axis(E, number.reshape(len(E), -1), 1, axis=1)
            self.A[np.ix_(used, used)] += (UE := U @ E).T @ UE
        self.F = block_diag(*(_root(C.matrix()) for C in self.C))  # C = F F'
        L, logdet = cholesky(np.eye(self.F.shape[1]) + product(self.F.T, product(self.A, self.F)))
        self.root = blas.dtrsm(1.0, L, self.F.T, lower=True).T  # K = root root'
        self.logdet = self.near.logdet + copies * logdet

    def _predicted(self, solved: np.ndarray) -> np.ndarray:
        """E u, from V0^-1 times the errors."""
        return self.Et.T @ (self.root @ (self.root.T @ (self.Et @ solved)))

    @cached_property
    def removed(self) -> np.ndarray:
        """Y, such that V^-1 = V0^-1 - Y Y'. It is kept only if there are few values."""
        return self.near.solve(self.Et.T @ self.root)

    def solve(self, values: np.ndarray) -> np.ndarray:
        solved = self.near.solve(values)
        if self.root.shape[1] <= min(values.shape[1], _FEW):
            return solved - self.removed @ (self.removed.T @ values)
        return solved - self.near.solve(self._predicted(solved))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """What is left once u is predicted, which is a little less than white in r directions."""
        return self.near.whiten(values - self._predicted(self.near.solve(values)))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        u = self.F @ rng.standard_normal((self.F.shape[1], count))
        return self.near.draw(rng, count) + self.Et.T @ u

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = self.near.inverse_diagonal()
        for part in chunks(self.root.shape[1], len(diagonal)):
            diagonal -= (self.near.solve(self.Et.T @ self.root[:, part]) ** 2).sum(axis=1)
        return diagonal

    @cached_property
    def _K(self) -> np.ndarray:
        return cross_product(self.root.T)

    def _uncertainty(self, cells: np.ndarray) -> np.ndarray:
        """E K E' on some cells."""
        rows = sum(self._K[index] for index in self.index[cells].T)
        return self.copies * sum(rows[:, index] for index in self.index[cells].T)

    def derivatives(self, R: np.ndarray) -> Derivatives:
        """To V0, u is one more thing that was taken out of the residuals."""
        rest = R - self._predicted(self.near.solve(R))
        near, names = self.near.derivatives(rest, self._uncertainty), self.covariance.active
        scores, explained = self.Et @ self.near.solve(rest), product(self.A, self.root)
        G = self.copies * (self.A - cross_product(explained.T)) - product(scores, scores.T)
        sums, start = Counter[str](), 0
        h = np.zeros((len(scores), self.copies, len(names)))  # before E
        for C in self.C:
            own = slice(start, start := start + len(C.rows.cells))
            parts, products = C.derivatives(G[own, own], scores[own, : self.copies])
            sums.update(parts)
            h[own] = self.side_by_side(products, h[own, :, 0].shape)

        # Add the two kinds of h, in V0's inner product, and then apply Woodbury's identity.
        into = np.eye(len(names))[[names.index(name) for name in self.near.covariance.active]]
        Eh, flat = self.Et.T @ h.reshape(len(h), -1), (-1, len(names))
        first, second = near.solved.reshape(-1, len(into)) @ into, self.near.solve(Eh).reshape(flat)
        solved = (first + second).reshape(len(R), -1)
        taken = (self.root.T @ (self.Et @ solved)).reshape(flat)
        mixed = Eh.reshape(flat).T @ (first + second / 2)
        return Derivatives(
            near.gradient @ into + self.in_order(sums),
            into.T @ near.information @ into + mixed + mixed.T - taken.T @ taken,
            solved - self.near.solve(self._predicted(solved)),
        )


def _root(C: np.ndarray) -> np.ndarray:
    """F with F F' = C, by Cholesky's method with pivots, since C may be singular."""
    lower, pivots, rank, _ = lapack.dpstrf(C, lower=True)
    return np.tril(lower)[np.argsort(pivots), : max(rank, 1)] * (rank > 0)
