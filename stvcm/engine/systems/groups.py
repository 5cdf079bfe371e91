"""The equations of a global part plus deviations, at a cost linear in the number of groups.

Coefficients are a global b and one e_g a group; group g's own are b + e_g - mean(e). A column
whose deviations are fixed effects is identified by holding mean(e) at zero.

With P groups of p columns each, the estimate minimises

    sum over g of  |y_g - X_g (b + e_g - mean(e))|^2  +  b' L_0 b  +  sum over g of  e_g' L_g e_g.

That has (P + 1) p unknowns, but a group meets the others only through b and mean(e). So only
matrices of p by p are ever factored. Vectors are reshaped to (P + 1, p): b, then each e_g.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from stvcm.engine.penalty import NEGLIGIBLE
from stvcm.engine.systems.system import DenseSystem, Factorization, System
from stvcm.linalg.blas import cholesky, cross_product, product, quadratic_forms, symmetric_inverse
from stvcm.linalg.products import Blocks, Layout

# Eliminating the multiplier below loses digits as a global variance nears zero. This floor, as a
# share of a column's sampling variance, keeps half of them and moves no estimate by more.
_VARIANCE_FLOOR = 1e-9


def _each(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each group's matrix times its own values."""
    return np.array([product(*pair) for pair in zip(matrices, values, strict=True)])


class GroupedSystem(System):
    def __init__(self, grams: np.ndarray) -> None:
        self.grams = grams  # G_g, (P, p, p)
        self.layout = Layout(grams.shape[1], len(grams))
        self.own = np.einsum("gii->gi", grams)
        self.total, count = self.own.sum(axis=0), len(grams)
        deviations = self.own * (1 - 2 / count) + self.total / count**2
        self.diagonal = np.concatenate([self.total, deviations.ravel()])
        self.most_edf = np.repeat([1, 1 - 1 / count], [self.total.size, self.own.size])

    @cached_property
    def balanced(self) -> bool:
        """Whether all groups have the same cross-products, up to rounding."""
        rounding = 1e-11 * np.sqrt(np.outer(self.own[0], self.own[0]))
        return all((np.abs(gram - self.grams[0]) <= rounding).all() for gram in self.grams[1:])

    def multiply(self, values: np.ndarray) -> np.ndarray:
        own = self.layout.by_group(values.reshape(len(values), -1))
        return self.layout.collect(_each(self.grams, own)).reshape(values.shape)

    @property
    def average(self) -> np.ndarray:
        """For balanced groups, the global part's cross-products over their number."""
        return self.grams[0]

    def shares_variances(self, precision: np.ndarray) -> bool:
        copies = precision.reshape(self.layout.copies, -1)
        return np.allclose(copies[1:], copies[1], rtol=1e-9, atol=0)

    def factor(self, precision: np.ndarray) -> Factorization:
        shared = self.shares_variances(precision)
        return (BalancedFactorization if shared and self.balanced else ArrowFactorization)(
            self, precision
        )


class BalancedFactorization(Factorization):
    """With one G and one set of variances, the global part and each contrast stand alone."""

    probed = False

    def __init__(self, system: GroupedSystem, precision: np.ndarray) -> None:
        self.system, self.precision = system, precision
        self.count, gram = len(system.grams), system.grams[0]
        self.copies = precision.reshape(self.count + 1, -1)
        # count G + L is count times G + L / count, which spares a scaled copy of G.
        self.overall = DenseSystem(system.average).factor(self.copies[0] / self.count)
        self.contrast = DenseSystem(gram).factor(self.copies[1])
        self.logdet = (
            self.overall.logdet
            + np.log(self.count) * np.count_nonzero(self.copies[0] == 0)
            + (self.count - 1) * self.contrast.logdet
        )

    def solve(self, values: np.ndarray) -> np.ndarray:
        copies = values.reshape(self.count + 1, len(self.copies[0]), -1)
        mean = copies[1:].mean(axis=0)
        # The data say nothing about mean(e), so only its prior acts on it.
        prior = np.divide(1, self.copies[1], out=np.zeros(len(mean)), where=self.copies[1] > 0)
        deviations = [
            self.contrast.solve(copy - mean) + prior[:, None] * mean for copy in copies[1:]
        ]
        overall = self.overall.solve(copies[0]) / self.count
        return np.concatenate([overall, *deviations]).reshape(values.shape)

    def root(self, values: np.ndarray) -> np.ndarray:
        overall, *deviations = np.split(values, self.count + 1)
        overall = self.overall.root(overall) / np.sqrt(self.count)
        return np.concatenate([overall, *map(self.contrast.root, deviations)])

    @cached_property
    def edf(self) -> np.ndarray:
        each = self.contrast.edf * (1 - 1 / self.count)
        return np.concatenate([self.overall.edf, np.tile(each, self.count)])

    def information(self, shares: np.ndarray) -> np.ndarray:
        copies = shares.reshape(len(shares), self.count + 1, len(self.copies[0]))
        # F between groups g and h is (1[g = h] - 1 / count) times the contrast's F.
        within = copies[:, 1:].reshape(-1, copies.shape[2])
        distinct, number = np.unique(within, axis=0, return_inverse=True)
        number = number.reshape(len(shares), self.count)
        table = self.contrast.information(distinct)[number[:, :, None, None], number]
        weights = (np.eye(self.count) - 1 / self.count) ** 2
        return self.overall.information(copies[:, 0]) + np.einsum("agbh,gh->ab", table, weights)

    def covariance(self) -> Blocks:
        own = (self.overall.inverse() + (self.count - 1) * self.contrast.inverse()) / self.count
        return Blocks.of_dense(np.broadcast_to(own, (self.count, *own.shape)))


class ArrowFactorization(Factorization):
    """Any groups: eliminate one at a time, then solve for what they share.

    Write a = b - mean(e), so that group g's coefficients are a + e_g, and let a multiplier m
    carry the global penalty on a + mean(e). With V_g = (G_g + L_g)^-1, each e_g is
    V_g (rhs_g - G_g a - m / P), and what remains is

        [ A   B' ] [a]     A = sum of G_g - G_g V_g G_g
        [ B  -C  ] [m]     B = I - mean of V_g G_g,     C = 1 / L_0 + mean of V_g / P.

    Since V G = I - V L, forming these takes no matrix product.
    """

    system: GroupedSystem

    def __init__(self, system: GroupedSystem, precision: np.ndarray) -> None:
        self.system, self.precision = system, precision
        self.count = count = len(system.grams)
        copies = precision.reshape(count + 1, -1)
        self.overall, self.own = copies[0], copies[1:]  # L_0, (p,), and L_g, (P, p)
        self.tied = self.own[0] == 0  # fixed deviations: here m enforces mean(e) = 0 instead
        self.sampling = 1 / np.where(system.total > 0, system.total, 1)
        self.variance = self.sampling / NEGLIGIBLE
        np.divide(1, self.overall, out=self.variance, where=self.overall > 0)
        self.variance[self.tied] = 0
        self.floored = np.maximum(self.variance, _VARIANCE_FLOOR * self.sampling) * ~self.tied

        # V_g, (P, p, p), and the diagonal of V_g G_g, (P, p).
        self.inverses, self.own_edf = np.empty_like(system.grams), np.empty_like(self.own)
        A, B = np.zeros((2, *system.grams.shape[1:]))  # (p, p) each
        logdet = 0.0
        for g, gram in enumerate(system.grams):
            factor = DenseSystem(gram).factor(self.own[g])
            self.inverses[g], self.own_edf[g] = factor.inverse(), factor.edf
            smoother = self._smoother(g)
            B -= smoother
            smoother *= self.own[g][:, None]
            A += smoother
            logdet += factor.logdet
        B /= count
        np.fill_diagonal(B, np.diag(B) + ~self.tied)
        C = self.inverses.sum(axis=0) / count**2
        np.fill_diagonal(C, np.diag(C) + self.floored)

        self.lower_c, logdet_c = cholesky(C)
        self.half = blas.dtrsm(1.0, self.lower_c, B, lower=True)  # half'half = B' C^-1 B
        schur = blas.dsyrk(1.0, self.half, 1.0, A.T, trans=True, lower=True, overwrite_c=True)
        self.lower_a, logdet_a = cholesky(schur)
        flat = (self.overall == 0) & ~self.tied
        self.logdet = (
            logdet
            + logdet_c
            + logdet_a
            - np.log(self.variance[flat]).sum()
            + np.log(count) * self.tied.sum()
        )

    def _smoother(self, g: int) -> np.ndarray:
        """V_g G_g."""
        smoother = self.inverses[g] * -self.own[g]
        np.fill_diagonal(smoother, self.own_edf[g])
        return smoother

    def solve(self, values: np.ndarray) -> np.ndarray:
        copies = values.reshape(self.count + 1, len(self.overall), -1)
        first, rest = copies[0], copies[1:]
        alone = _each(self.inverses, rest)
        for_a = self.tied[:, None] * first - (rest - self.own[:, :, None] * alone).sum(axis=0)
        for_m = self.floored[:, None] * first - alone.mean(axis=0)
        for_m = blas.dtrsm(1.0, self.lower_c, for_m, lower=True)
        a = lapack.dpotrs(self.lower_a, for_a + product(self.half.T, for_m), lower=True)[0]
        m = blas.dtrsm(1.0, self.lower_c, product(self.half, a) - for_m, lower=True, trans_a=True)
        # V G a is a - V L a, but that would cancel where a variance is zero.
        pulled = np.array([product(gram, a) for gram in self.system.grams]) + m / self.count
        e = alone - _each(self.inverses, pulled)
        # Two forms of b; the second stays accurate as its variance goes to zero.
        faint = (self.variance < self.sampling) & ~self.tied
        b = np.where(faint[:, None], self.variance[:, None] * (m + first), a + e.mean(axis=0))
        return np.concatenate([b, *e]).reshape(values.shape)

    def _shared_inverse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks aa, ma and mm of the inverse of the matrix in the class's description."""
        aa = symmetric_inverse(self.lower_a)
        slope = blas.dtrsm(1.0, self.lower_c, self.half, lower=True, trans_a=True)
        root = blas.dtrsm(1.0, self.lower_a, slope, side=1, lower=True, trans_a=True)
        mm = cross_product(root.T) - symmetric_inverse(self.lower_c)
        return aa, blas.dtrsm(1.0, self.lower_a, root, side=1, lower=True, overwrite_b=True), mm

    @cached_property
    def edf(self) -> np.ndarray:
        aa, ma, mm = self._shared_inverse()
        edf = [np.where(self.overall > 0, -np.diag(mm) * self.variance, 1)]
        penalized = ~self.tied
        for g, own in enumerate(self.own):
            # e_g moves with (a, m) by Y = [V G, V / P]. Writing V as (I - V G) / L turns
            # diag(Y K Y') into one p by p product.
            variance = np.divide(1, own, out=np.zeros(len(own)), where=penalized)
            to_m = np.where(penalized, -variance, 1) / self.count
            if g == 0 or not np.array_equal(own, self.own[g - 1]):
                mixed = ma.T * penalized[:, None] + to_m[:, None] * mm
                middle = (aa * penalized[:, None] + to_m[:, None] * ma) * penalized + mixed * to_m
            rows = self._smoother(g)
            rows[:, self.tied] = self.inverses[g][:, self.tied]
            spread = (
                quadratic_forms(rows, middle)
                + 2 * variance / self.count * np.einsum("ij,ji->i", rows, mixed)
                + (variance / self.count) ** 2 * np.diag(mm)
            )
            edf.append(np.where(penalized, self.own_edf[g] - own * spread, 1 - 1 / self.count))
        return np.concatenate(edf)

    def covariance(self) -> Blocks:
        aa, ma, mm = self._shared_inverse()
        blocks = np.empty_like(self.inverses)
        for g, inverse in enumerate(self.inverses):
            with_a, with_m = inverse * self.own[g], -inverse / self.count  # how a + e_g moves
            blocks[g] = (
                inverse
                + (with_a @ aa + with_m @ ma) @ with_a.T
                + (with_a @ ma.T + with_m @ mm) @ with_m.T
            )
        return Blocks.of_dense(blocks)
