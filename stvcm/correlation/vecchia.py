"""Whitening by conditioning each row on earlier ones (Vecchia 1988).

Take a block of M rows with covariance A = L L'. Row i of U = L^-1 turns the errors into the
standardised residual of row i given those before it. Keeping those rows of U for the block's B new
rows, and stacking the blocks, gives a sparse matrix that whitens all n errors. With one block it
is exact. For residuals R, (n, k), minus twice the log likelihood is

    Q = sum over new rows of  -2 log U_ii + |(U R)_i|^2.

With S = (U R)(U R)' and E = U dA U', a change dA in the covariance gives

    dQ = sum over new rows of  (1 - S_ii) E_ii - 2 sum over j < i of S_ij E_ij,

and the Fisher information is the sum of  E_ii E_ii + 2 sum over j < i of E_ij E_ij.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, solve_triangular

from stvcm.correlation.covariance import Kernel
from stvcm.correlation.neighbours import Conditional
from stvcm.linalg.blas import cholesky, product
from stvcm.linalg.columns import row_product
from stvcm.linalg.products import stacked_cross_product
from stvcm.linalg.rows import Rows

_MOST_KEPT = 2e7  # entries of the blocks' factors; beyond that they are computed again
_SAMPLED_ROWS = 6000  # in the blocks from which the information is estimated


def _times_inverse(matrix: np.ndarray, L: np.ndarray) -> np.ndarray:
    """matrix @ L^-1."""
    return blas.dtrsm(1.0, L, matrix.T, lower=True, trans_a=True).T


def _new_rows(L: np.ndarray, new: int) -> np.ndarray:
    return _times_inverse(np.eye(new, len(L), len(L) - new), L)


class Vecchia:
    def __init__(self, kernel: Kernel, blocks: Sequence[Conditional]) -> None:
        self.kernel, self.blocks = kernel, blocks
        keep = sum(len(block.patch.rows) ** 2 for block in blocks) <= _MOST_KEPT
        self.U: list[np.ndarray] = []  # (B, M) for each block
        self._factors: list[np.ndarray | None] = []
        self.logdet = 0.0
        for block in blocks:
            L = cholesky(kernel.on(block.patch).matrix())[0]
            self.U.append(_new_rows(L, block.new))
            self._factors.append(L if keep else None)
            self.logdet += 2 * float(np.log(np.diag(L)[-block.new :]).sum())

    def whiten(self, values: np.ndarray) -> np.ndarray:
        white = np.empty_like(values)
        for block, U in zip(self.blocks, self.U, strict=True):
            white[block.targets] = U @ values[block.patch.rows]
        return white

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of the covariance, times `values`."""
        result = np.zeros_like(values)
        for block, U in zip(self.blocks, self.U, strict=True):
            result[block.patch.rows] += U.T @ (U @ values[block.patch.rows])
        return result

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Errors with this covariance: the inverse of `whiten`, applied to independent draws."""
        values = np.zeros(len(self.kernel.sites))
        for block, U in zip(self.blocks, self.U, strict=True):
            left = rng.standard_normal(block.new) - U @ values[block.patch.rows]
            values[block.targets] = solve_triangular(U[:, -block.new :], left, lower=True)
        return values

    def gram(self, rows: Rows, root: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
        """The cross-products of the whitened X, whose rows are first scaled by `root`.

        Those of the rows `less` are taken off.
        """
        groups, width, group = rows.layout.groups, rows.layout.width, rows.group

        def whitened(block: Conditional, U: np.ndarray) -> np.ndarray:
            own = block.patch.rows
            X = rows.dense(own)
            if groups > 1:  # whitening mixes the groups, so each needs columns of its own
                X = row_product(group[own, None] == np.arange(groups), X)
            return product(U * root[own], X)

        return stacked_cross_product(map(whitened, self.blocks, self.U), groups * width, less)

    def gradient(self, R: np.ndarray, copies: int = 1) -> Counter[str]:
        """dQ by parameter. R may hold several independent `copies` of the rows side by side."""
        gradient: Counter[str] = Counter()
        for block, U, L in zip(self.blocks, self.U, self._factors, strict=True):
            A = self.kernel.on(block.patch, derivatives=True)
            L = cholesky(A.matrix())[0] if L is None else L
            white = blas.dtrsm(1.0, L, R[block.patch.rows].T, side=1, lower=True, trans_a=True).T
            S, old = product(white[-block.new :], white.T), len(L) - block.new
            weights = -2 * np.tril(S, old - 1)
            np.fill_diagonal(weights[:, old:], copies - np.diag(S, old))
            gradient.update(dict(A.contracted(product(U.T, _times_inverse(weights, L)))))
        return gradient


def information(kernel: Kernel, blocks: Sequence[Conditional]) -> np.ndarray:
    """Q's expected Hessian. It only sets the length of steps, so a sample of blocks will do."""
    names = list(kernel.covariance.values)
    count = max(_SAMPLED_ROWS // len(blocks[-1].patch.rows), 4)
    # Early blocks are few, but they alone know about long ranges.
    edges = np.unique(np.append(0, np.geomspace(1, len(blocks), count).round().astype(int)))
    total = np.zeros((len(names), len(names)))
    for start, stop in pairwise(edges):
        block = blocks[(start + stop - 1) // 2]
        A = kernel.on(block.patch, derivatives=True)
        L = cholesky(A.matrix())[0]
        U, old = _new_rows(L, block.new), len(L) - block.new
        counts = np.sqrt(2 * np.tri(len(U), len(L), old) - np.eye(len(U), len(L), old))
        E = np.zeros((len(names), U.size))
        for name, dA in A.slopes():
            half = product(U, np.ascontiguousarray(dA))
            E[names.index(name)] = (blas.dtrsm(1.0, L, half.T, lower=True).T * counts).ravel()
        total += E @ E.T * sum(b.new for b in blocks[start:stop]) / block.new
    return total
