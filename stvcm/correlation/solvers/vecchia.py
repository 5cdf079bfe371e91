"""Vecchia's (1988) approximation: each cell is conditioned on its earlier `neighbours` alone.

Take a block of M cells with covariance A = L L'. Row i of U = L^-1 turns the errors into the
standardised residual of cell i given those before it. Keeping those rows of U for the block's new
cells, and stacking the blocks, gives a sparse matrix that whitens all the errors. For residuals R,
minus twice the log likelihood is

    Q = sum over new cells of  -2 log U_ii + |(U R)_i|^2.

With S = (U R)(U R)' and E = U dA U', a change dA in the covariance gives

    dQ = sum over new cells of  (1 - S_ii) E_ii - 2 sum over j < i of S_ij E_ij.

The information is the sum of E_ij^2, with the earlier neighbours j counted twice. That is the
expected square of E w, where w is the whitened residual with those neighbours' times root 2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance, Sums
from stvcm.correlation.solvers.neighbours import Conditional
from stvcm.correlation.solvers.solver import ErrorDerivatives, Noise, Sequential
from stvcm.linalg.blas import cholesky

_MOST_KEPT = 2e7  # entries of the blocks' factors; beyond that they are computed again


def _times_inverse(matrix: np.ndarray, L: np.ndarray) -> np.ndarray:
    """matrix @ L^-1."""
    return blas.dtrsm(1.0, L, matrix.T, lower=True, trans_a=True).T


class Vecchia(Sequential):
    """With `copies`, it stands for so many independent sets of errors, which lie side by side."""

    def __init__(
        self,
        cells: Cells,
        covariance: Covariance,
        noise: Noise,
        blocks: Sequence[Conditional],
        copies: int = 1,
    ) -> None:
        super().__init__(cells, covariance, noise)
        self.blocks, self.copies, self.logdet = blocks, copies, 0.0
        self.count = sum(block.new for block in blocks)
        keep = sum(len(block.patch.cells) ** 2 for block in blocks) <= _MOST_KEPT
        self.U: list[np.ndarray] = []  # (new, M) for each block
        self._factors: list[np.ndarray | None] = []
        for patch, new in blocks:
            L = cholesky(covariance.on(cells.points, patch).matrix(noise.variance[patch.cells]))[0]
            self.U.append(_times_inverse(np.eye(new, len(L), len(L) - new), L))
            self._factors.append(L if keep else None)
            self.logdet += 2 * copies * float(np.log(np.diag(L)[-new:]).sum())

    def whiten(self, values: np.ndarray) -> np.ndarray:
        white = np.zeros(values.shape)
        for block, U in zip(self.blocks, self.U, strict=True):
            white[block.targets] = U @ values[block.patch.cells]
        return white

    def solve(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(values.shape)
        for block, U in zip(self.blocks, self.U, strict=True):
            result[block.patch.cells] += U.T @ (U @ values[block.patch.cells])
        return result

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        errors = np.zeros((len(self.cells), count))
        for block, U in zip(self.blocks, self.U, strict=True):
            rest = rng.standard_normal((block.new, count)) - U @ errors[block.patch.cells]
            errors[block.targets] = lapack.dtrtrs(U[:, -block.new :], rest, lower=True)[0]
        return errors

    def inverse_diagonal(self) -> np.ndarray:
        diagonal = np.zeros(len(self.cells))
        for block, U in zip(self.blocks, self.U, strict=True):
            diagonal[block.patch.cells] += (U**2).sum(axis=0)
        return diagonal

    def derivatives(
        self, R: np.ndarray, more: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    ) -> ErrorDerivatives:
        """R starts with each copy's residual. `more` gives U times an addition to R R'."""
        sums, count, copies = Sums(float), len(self.covariance.active), self.copies
        information, solved = np.zeros((count, count)), np.zeros((len(R), copies * count))
        for (patch, new), U, L in zip(self.blocks, self.U, self._factors, strict=True):
            own, old = patch.cells, len(patch.cells) - new
            A = self.covariance.on(self.cells.points, patch, derivatives=True)
            L = cholesky(A.matrix(self.noise.variance[own]))[0] if L is None else L
            half = U @ R[own] @ R[own].T + (0 if more is None else more(U, own))
            S = blas.dtrsm(1.0, L, half.T, lower=True).T
            weights = -2 * np.tril(S, old - 1)
            np.fill_diagonal(weights[:, old:], copies - np.diag(S, old))
            G = U.T @ _times_inverse(weights, L)

            w = blas.dtrsm(1.0, L, R[own, :copies], lower=True)
            w[:old] *= 2**0.5
            a = blas.dtrsm(1.0, L, w, lower=True, trans_a=True)
            parts, products = A.derivatives(G, a)
            parts["noise"] = np.diag(G) @ self.noise.slope[own]
            products["noise"] = self.noise.slope[own, None] * a
            for name, value in parts.items():
                sums[name] += value
            Ew = U @ self.side_by_side(products, a.shape).reshape(len(own), -1)
            information += Ew.reshape(-1, count).T @ Ew.reshape(-1, count)
            solved[own] += U.T @ Ew
        return ErrorDerivatives(self.in_order(sums), information, solved)
