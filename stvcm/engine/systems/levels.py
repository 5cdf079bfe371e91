"""The equations with a random factor of many levels, whose own block is (block) diagonal."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from stvcm.engine.systems.coupled import CoupledSystem
from stvcm.engine.systems.groups import GroupedSystem
from stvcm.engine.systems.system import DenseSystem, Factorization, System
from stvcm.linalg.blas import cross_product
from stvcm.linalg.products import Blocks, Layout


def build_system(gram: Blocks) -> System:
    """The system that suits the structure of these cross-products."""
    if gram.between is not None:
        return CoupledSystem(gram)
    inner = DenseSystem(gram.dense[0]) if len(gram.dense) == 1 else GroupedSystem(gram.dense)
    return LevelSystem(inner, gram) if gram.levels.size else inner


def _positions(levels: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column, in the factor's matrix, of each entry of the levels' small blocks."""
    index = np.arange(levels)[:, None] + levels * np.arange(effects)
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    return rows, columns


def _sparse(blocks: np.ndarray) -> sparse.csr_matrix:
    rows, columns = _positions(*blocks.shape[:2])
    return sparse.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())))


class LevelSystem(System):
    """G = [[inner, cross'], [cross, own]]."""

    def __init__(self, inner: DenseSystem | GroupedSystem, gram: Blocks) -> None:
        self.inner, self.blocks, self.own = inner, gram.levels, _sparse(gram.levels)
        self.layout = Layout(gram.dense.shape[1], len(gram.dense))
        self.cross = self.layout.collect(gram.cross.transpose(0, 2, 1)).T
        self.split = len(inner.diagonal)
        self.diagonal = np.concatenate([inner.diagonal, self.own.diagonal()])
        self.most_edf = np.concatenate([inner.most_edf, np.ones(self.own.shape[0])])

    def multiply(self, values: np.ndarray) -> np.ndarray:
        head, tail = values[: self.split], values[self.split :]
        return np.concatenate(
            [self.inner.multiply(head) + self.cross.T @ tail, self.cross @ head + self.own @ tail]
        )

    def factor(self, precision: np.ndarray) -> Factorization:
        # Levels that cross the groups would tie every group to every other if they went first.
        first = LevelsFirst if isinstance(self.inner, DenseSystem) else LevelsLast
        return first(self, precision)


class LevelsFirst(Factorization):
    """Eliminate the levels, at a cost linear in their number, and factor what is left."""

    system: LevelSystem

    def __init__(self, system: LevelSystem, precision: np.ndarray) -> None:
        assert isinstance(system.inner, DenseSystem)
        self.system, self.precision = system, precision
        levels, effects, _ = system.blocks.shape
        self.own = precision[system.split :]
        prior = self.own.reshape(effects, levels).T[:, :, None] * np.eye(effects)
        lower = np.linalg.cholesky(system.blocks + prior)
        root = np.linalg.inv(lower)
        self.inverse_blocks = root.transpose(0, 2, 1) @ root
        self.inverse = _sparse(self.inverse_blocks)
        half = _sparse(root) @ system.cross
        self.inner = DenseSystem(system.inner.gram - cross_product(half)).factor(
            precision[: system.split]
        )
        self.logdet = (
            self.inner.logdet
            + 2 * np.log(np.einsum("lii->li", lower)).sum()
            - np.log(self.own).sum()
        )

    def solve(self, values: np.ndarray) -> np.ndarray:
        head, tail = values[: self.system.split], values[self.system.split :]
        cross = self.system.cross
        head = self.inner.solve(head - cross.T @ (self.inverse @ tail))
        return np.concatenate([head, self.inverse @ (tail - cross @ head)])

    def root(self, values: np.ndarray) -> np.ndarray:
        head = self.inner.root(values[: self.system.split])
        own = _sparse(np.linalg.cholesky(self.inverse_blocks)) @ values[self.system.split :]
        return np.concatenate([head, own - self.inverse @ (self.system.cross @ head)])

    def _through_inner(self) -> np.ndarray:
        """R, such that R'R is the levels' covariance that comes from the other coefficients."""
        slopes = self.inverse @ self.system.cross
        return blas.dtrsm(1.0, self.inner.lower, slopes.T, lower=True, overwrite_b=True)

    @cached_property
    def edf(self) -> np.ndarray:
        alone = np.einsum("lij,lji->il", self.inverse_blocks, self.system.blocks).ravel()
        root = self._through_inner()
        return np.concatenate(
            [self.inner.edf, alone - self.own * np.einsum("ij,ij->j", root, root)]
        )

    def information(self, shares: np.ndarray) -> np.ndarray:
        information = self.inner.information(shares[:, : self.system.split])
        random = shares[:, self.system.split :].any(axis=1)
        # Levels are nearly independent of each other, so few probes are needed.
        information[:, random] = self.probed_information(shares, shares[random], effort=0.2)
        information[random] = information[:, random].T
        return (information + information.T) / 2

    def covariance(self) -> Blocks:
        levels, effects, _ = self.inverse_blocks.shape
        slopes = self.inverse @ self.system.cross
        dense = self.inner.inverse()
        cross = -slopes @ dense
        shape = (effects, levels, -1)
        shared = np.einsum("ilp,jlp->lij", cross.reshape(shape), slopes.reshape(shape))
        return Blocks(dense[None], cross[None], self.inverse_blocks - shared)


class LevelsLast(Factorization):
    """Eliminate the groups, then factor the levels' Schur complement, which is dense."""

    system: LevelSystem

    def __init__(self, system: LevelSystem, precision: np.ndarray) -> None:
        self.system, self.precision = system, precision
        self.inner = system.inner.factor(precision[: system.split])
        self.slopes = self.inner.solve(system.cross.T)
        schur = system.own.toarray() - system.cross @ self.slopes
        self.outer = DenseSystem((schur + schur.T) / 2).factor(precision[system.split :])
        self.logdet = self.inner.logdet + self.outer.logdet

    def solve(self, values: np.ndarray) -> np.ndarray:
        head = self.inner.solve(values[: self.system.split])
        tail = self.outer.solve(values[self.system.split :] - self.system.cross @ head)
        return np.concatenate([head - self.slopes @ tail, tail])

    @cached_property
    def edf(self) -> np.ndarray:
        root = blas.dtrsm(1.0, self.outer.lower, self.slopes.T, lower=True)
        lost = self.inner.precision * np.einsum("ij,ij->j", root, root)
        return np.concatenate([self.inner.edf - lost, self.outer.edf])

    def covariance(self) -> Blocks:
        inverse = self.outer.inverse()
        slopes = self.system.layout.by_group(self.slopes)
        cross = -inverse @ slopes.transpose(0, 2, 1)
        blocks = inverse[_positions(*self.system.blocks.shape[:2])]
        return Blocks(self.inner.covariance().dense - slopes @ cross, cross, blocks)
