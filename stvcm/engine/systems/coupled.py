"""The equations of groups whose errors are correlated with one another.

Whitening then mixes the groups' rows, so X'WX gains blocks between groups, and they can no longer
be eliminated one at a time. If all groups have the same columns, those blocks are all one matrix K.
Deviations sum to zero, so K reaches only the global part, and the balanced shortcut still holds.
Otherwise the equations are written out and factored whole.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from stvcm.engine.systems.groups import BalancedFactorization, GroupedSystem
from stvcm.engine.systems.system import DenseFactorization, DenseSystem, Factorization
from stvcm.linalg.products import Blocks


class CoupledSystem(GroupedSystem):
    def __init__(self, gram: Blocks) -> None:
        super().__init__(gram.dense)
        assert gram.between is not None
        self.between, self.alike = gram.between, gram.between.shape == gram.dense.shape[1:]
        if self.alike:
            self.diagonal[: self.layout.width] += len(self.grams) ** 2 * np.diag(self.between)
        else:
            self.diagonal = np.diag(self.whole)

    @cached_property
    def whole(self) -> np.ndarray:
        """G, over the global coefficients and each group's deviations."""
        P, p = self.layout.groups, self.layout.width
        own = (np.tile(self.between, (P, P)) if self.alike else self.between.copy()).reshape(
            P, p, P, p
        )
        for g, gram in enumerate(self.grams):
            own[g, :, g] += gram
        half = self.layout.collect(own.reshape(P, p, -1))
        return self.layout.collect(half.T.reshape(P, p, -1))

    @cached_property
    def average(self) -> np.ndarray:
        return self.grams[0] + len(self.grams) * self.between

    def multiply(self, values: np.ndarray) -> np.ndarray:
        if not self.alike:
            return self.whole @ values
        result, p = super().multiply(values), self.layout.width
        result[:p] += len(self.grams) ** 2 * self.between @ values[:p]
        return result

    def factor(self, precision: np.ndarray) -> Factorization:
        if self.alike and self.shares_variances(precision):
            return BalancedFactorization(self, precision)
        return WholeFactorization(self, precision)


class WholeFactorization(DenseFactorization):
    """Where deviations are fixed effects, nothing determines their mean over the groups.

    No fitted value depends on it either, so it is given any precision, and that is taken back out.
    """

    def __init__(self, system: CoupledSystem, precision: np.ndarray) -> None:
        self.layout, self.most_edf = system.layout, system.most_edf
        P, p = self.layout.groups, self.layout.width
        tied = np.flatnonzero(precision[p : 2 * p] == 0)[:, None] + p * np.arange(1, P + 1)
        sizes = system.diagonal[tied].mean(axis=1)
        completed = system.whole.copy()
        completed[tied[:, :, None], tied[:, None, :]] += sizes[:, None, None] / P
        super().__init__(DenseSystem(completed), precision)
        self.logdet -= float(np.log(sizes).sum())
        self.edf = np.where(precision > 0, self.edf, self.most_edf)
        self.system = system  # type: ignore[assignment]

    def smoother_on(self, columns: np.ndarray) -> np.ndarray:
        return Factorization.smoother_on(self, columns)

    def covariance(self) -> Blocks:
        half = self.layout.by_group(self.inverse())  # (P, p, size)
        return Blocks.of_dense(np.array([self.layout.by_group(h.T)[g] for g, h in enumerate(half)]))
