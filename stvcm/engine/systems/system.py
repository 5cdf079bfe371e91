"""The mixed-model equations (G + L) b = X'Wy, with G = X'WX and L the diagonal precision.

`System` and `Factorization` say what fitting and inference need of these equations. The dense pair
below is the plain case; `groups` and `levels` give the same answers by using G's structure.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from stvcm.linalg.blas import cholesky, mirrored, product
from stvcm.linalg.columns import chunks
from stvcm.linalg.products import Blocks

_PROBE_WORK = 1e9  # products of order size^2 that estimating the information may spend


class System(ABC):
    """The matrix G."""

    diagonal: np.ndarray
    most_edf: np.ndarray  # that each column can have

    @abstractmethod
    def multiply(self, values: np.ndarray) -> np.ndarray:
        """G times a vector or matrix."""

    @abstractmethod
    def factor(self, precision: np.ndarray) -> Factorization:
        """Decompose G + L. Raises LinAlgError if that is not positive definite."""


class Factorization(ABC):
    """A decomposition of H = G + L. The smoother F = H^-1 G has the edf on its diagonal."""

    system: System
    precision: np.ndarray
    logdet: float  # log det H - log det L, the latter over the penalized columns
    probed = True  # whether `information` is an estimate

    @abstractmethod
    def solve(self, values: np.ndarray) -> np.ndarray:
        """H^-1 times a vector or matrix."""

    @cached_property
    @abstractmethod
    def edf(self) -> np.ndarray:
        """The diagonal of F, with full relative accuracy even where it is tiny."""

    @abstractmethod
    def covariance(self) -> Blocks:
        """The parts of H^-1 that give the variance of a row's prediction."""

    def solve_on(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A block of H^-1 times a matrix. `rows`, in rising order, are its rows and columns."""
        whole = np.zeros((len(self.precision), values.shape[1]))
        whole[rows] = values
        return self.solve(whole)[rows]

    def root(self, values: np.ndarray) -> np.ndarray:
        """M times a matrix, where M M' gives every fitted value the covariance that H^-1 does."""
        inverse = self.solve(np.eye(len(values)))
        spread, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
        return vectors @ (np.sqrt(np.maximum(spread, 0))[:, None] * values)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """F times a vector or matrix. The form I - H^-1 L would cancel at a zero variance."""
        return self.solve(self.system.multiply(values))

    def smoother_on(self, columns: np.ndarray) -> np.ndarray:
        """The block of F for some penalized columns."""
        block = np.empty((len(columns), len(columns)))
        for part in chunks(len(columns), len(self.precision) // 4):
            units = np.zeros((len(self.precision), part.stop - part.start))
            units[columns[part], np.arange(units.shape[1])] = 1
            block[:, part] = self.smooth(units)[columns]
        return block

    def information(self, shares: np.ndarray) -> np.ndarray:
        """tr(S_a F S_b F) for the diagonal matrices S in `shares`: the information matrix."""
        information = self.probed_information(shares, shares)
        return (information + information.T) / 2

    def probed_information(
        self, left: np.ndarray, right: np.ndarray, effort: float = 1
    ) -> np.ndarray:
        """The information from products of F with a few vectors of random signs.

        Each column of a component goes into one of its vectors, so small problems get one vector
        a column and the exact answer. In large ones the error is a few per cent; it can slow
        Newton's method but does not move the optimum, since the gradient is exact.
        """
        size = len(self.precision)
        most = max(int(effort * _PROBE_WORK / (size**2 * max(len(right), 1))), 4)
        root = np.sqrt(self.precision)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
        counts = np.minimum(np.count_nonzero(right, axis=1), most)
        probes = np.zeros((size, counts.sum()))
        for share, count, end in zip(right, counts, counts.cumsum(), strict=True):
            own = np.flatnonzero(share)
            slot = end - count + np.arange(len(own)) % max(count, 1)
            probes[own, slot] = signs[own] * np.sqrt(share[own]) / root[own]
        squares = left @ (root[:, None] * self.smooth(probes)) ** 2
        return squares @ np.repeat(np.eye(len(right)), counts, axis=0)


class DenseSystem(System):
    def __init__(self, gram: np.ndarray) -> None:
        self.gram = gram
        self.diagonal, self.most_edf = np.diag(gram), np.ones(len(gram))

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return product(self.gram, values) if values.ndim > 1 and values.size else self.gram @ values

    def factor(self, precision: np.ndarray) -> DenseFactorization:
        return DenseFactorization(self, precision)


class DenseFactorization(Factorization):
    system: DenseSystem
    probed = False

    def __init__(self, system: DenseSystem, precision: np.ndarray) -> None:
        self.system, self.precision = system, precision
        matrix = system.gram.copy()
        np.fill_diagonal(matrix, system.diagonal + precision)
        self.lower, logdet = cholesky(matrix)
        self.logdet = logdet - float(np.log(precision[precision > 0]).sum())

    def solve(self, values: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.lower, values, lower=True)[0] if values.size else values

    def root(self, values: np.ndarray) -> np.ndarray:
        return lapack.dtrtrs(self.lower, values, lower=True, trans=True)[0]

    @cached_property
    def _triangle(self) -> np.ndarray:
        """The upper triangle of H^-1, with zeros below."""
        return lapack.dpotri(self.lower, lower=True)[0].T

    def inverse(self) -> np.ndarray:
        return mirrored(self._triangle)

    def solve_on(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        block = mirrored(self._triangle[np.ix_(rows, rows)])
        return product(block, values) if values.size else values

    @cached_property
    def edf(self) -> np.ndarray:
        triangle, gram = self._triangle, self.system.gram
        direct = np.einsum("ij,ij->i", triangle, gram) + np.einsum("ij,ij->j", triangle, gram)
        direct -= np.diag(triangle) * self.system.diagonal
        shrunk = self.precision * np.diag(triangle)
        return np.where(shrunk < 0.5, 1 - shrunk, direct)  # whichever form does not cancel

    def smoother_on(self, columns: np.ndarray) -> np.ndarray:
        triangle = self._triangle[np.ix_(columns, columns)]
        block = -(triangle + triangle.T) * self.precision[columns]  # F is I - H^-1 L
        np.fill_diagonal(block, self.edf[columns])
        return block

    def information(self, shares: np.ndarray) -> np.ndarray:
        # Off the diagonal F_ij F_ji = L_i L_j (H^-1)_ij^2, so this costs only O(p^2).
        scaled, half = shares * self.precision, np.zeros((len(shares), len(shares)))
        for rows in chunks(len(self.precision), 4 * len(self.precision)):
            squares = np.square(self._triangle[rows, rows.start :])
            np.fill_diagonal(squares, 0)
            half += scaled[:, rows] @ product(squares, scaled[:, rows.start :].T)
        return half + half.T + (shares * self.edf**2) @ shares.T

    def covariance(self) -> Blocks:
        return Blocks.of_dense(self.inverse()[None])
