"""The parts of the errors that neighbours cannot reveal, taken exactly.

A weak shock that all places share shows only in their mean, which no block of neighbours sees. A
place's lasting error likewise needs its whole series. Each has few distinct values u, so write

    V = V0 + E C E',

where the sparse E, (n, r), hands those values to the rows and C is their covariance. Vecchia's
approximation is then needed for V0 alone. With Q = V0^-1 E and A = E'Q, the covariance of u given
the errors is K = (C^-1 + A)^-1, and by Woodbury's identity

    V^-1 = V0^-1 - Q K Q',        log det V = log det V0 + log det(I + C A).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from stvcm.correlation.covariance import Covariance, Kernel
from stvcm.correlation.neighbours import LONG_SERIES, Conditional
from stvcm.correlation.sites import Sites
from stvcm.correlation.vecchia import Vecchia
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.blas import cholesky, product
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows

_MOST_VALUES = 600  # of one part
_MOST_ENTRIES = 4e7  # of Q
_KNOTS_IN_A_STEP = 3  # for irregular times, between which the common shock is interpolated


class _Part(NamedTuple):
    owns: tuple[str, ...]  # the parameters that leave V0
    needs: tuple[str, ...]  # those that it shares with V0
    sites: Sites  # of its values
    E: sparse.csr_array


def low_rank_parts(
    sites: Sites, names: Sequence[str], blocks: Sequence[Conditional]
) -> list[_Part]:
    if len(blocks) == 1 or len(sites.points) == 1:
        return []
    parts, n, G = [], len(sites), sites.groups
    if "common" in names:
        knots = sites.times
        if (count := int(_KNOTS_IN_A_STEP * np.ptp(knots)) + 2) < len(knots):
            knots = np.linspace(knots[0], knots[-1], count)
        left = np.minimum(np.searchsorted(knots, sites.time, "right"), len(knots) - 1) - 1
        share = (sites.time - knots[left]) / np.diff(knots)[left]
        column = sites.group * len(knots) + left
        entries = np.tile(np.arange(n), 2), np.append(column, column + 1)
        E = sparse.csr_array((np.append(1 - share, share), entries), (n, G * len(knots)))
        group = np.repeat(np.arange(G), len(knots))
        own = Sites(np.zeros((1, 1)), 0 * group, np.tile(knots, G), group)
        parts.append(_Part(("common",), ("angle", "passing_shared"), own, E))
    if n > LONG_SERIES * len(sites.points) and "passing_own" in names:
        series, number = distinct_rows(np.column_stack([sites.place, sites.group]))
        place, group = series.astype(int).T
        E = sparse.csr_array((np.ones(n), (np.arange(n), number)))
        owns = tuple(name for name in names if name.startswith("lasting"))
        parts.append(_Part(owns, (), Sites(sites.points, place, 0.0 * place, group), E))
    return [p for p in parts if p.E.shape[1] <= min(_MOST_VALUES, _MOST_ENTRIES / n)]


def common_to_a_map(
    sites: Sites, names: Sequence[str], blocks: Sequence[Conditional]
) -> list[_Part]:
    """As `low_rank_parts`, for one of a panel's maps (`panel`). Its common shock is one value."""
    if len(blocks) == 1 or "common" not in names:
        return []
    zero, E = np.zeros(1, dtype=np.intp), sparse.csr_array(np.ones((len(sites), 1)))
    own = Sites(np.zeros((1, 1)), zero, 0.0 * zero, zero)
    return [_Part(("common",), ("angle", "passing_shared"), own, E)]


class SplitWhitening:
    """With no `parts`, it is `Vecchia` itself."""

    def __init__(
        self, kernel: Kernel, blocks: Sequence[Conditional], parts: Sequence[_Part]
    ) -> None:
        values = kernel.covariance.values
        taken = {name for part in parts for name in part.owns}
        rest = replace(
            kernel.covariance, values={k: v for k, v in values.items() if k not in taken}
        )
        self.near = Vecchia(replace(kernel, covariance=rest), blocks)
        self.logdet, self.parts = self.near.logdet, []
        for owns, needs, sites, _ in parts:
            own = Covariance({k: v for k, v in values.items() if k in owns + needs})
            blank = np.zeros(len(sites))
            alone = replace(kernel, covariance=own, sites=sites, known=blank, loading=blank)
            self.parts.append(alone.on(sites.patch(np.arange(len(sites))), True))
        if not parts:
            return
        self.E = sparse.hstack([part.E for part in parts], format="csr")
        self.Q = self.near.solve(self.E.toarray())
        self.A = self.E.T @ self.Q
        spread, vectors = np.linalg.eigh(block_diag(*(C.matrix() for C in self.parts)))
        self.F = vectors * np.sqrt(np.maximum(spread, 0))  # C = F F', which may be singular
        L, logdet = cholesky(np.eye(len(self.F)) + self.F.T @ self.A @ self.F)
        self.root = solve_triangular(L, self.F.T, lower=True).T  # K = root root'
        self.logdet += logdet

    @property
    def removed(self) -> np.ndarray:
        """Y, (n, r), such that V^-1 = V0^-1 - Y Y'."""
        return product(self.Q, self.root)

    def _effects(self, values: np.ndarray) -> np.ndarray:
        """The predicted u."""
        return self.root @ (self.root.T @ (self.Q.T @ values))

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of the covariance, times `values`."""
        solved = self.near.solve(values)
        return solved - self.Q @ self._effects(values) if self.parts else solved

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Errors with this covariance."""
        errors = self.near.draw(rng)
        return (
            errors + self.E @ (self.F @ rng.standard_normal(len(self.F))) if self.parts else errors
        )

    def gram(self, rows: Rows, root: np.ndarray) -> Blocks:
        """X'V^-1 X, where the rows of X are first scaled by `root`."""
        less = None
        if self.parts:
            less = np.array([rows.transposed_by_group(root * c).ravel() for c in self.removed.T])
        return Blocks.of_coupled(self.near.gram(rows, root, less), rows.layout.groups)

    def gradient(self, R: np.ndarray, copies: int = 1) -> Counter[str]:
        """As for `Vecchia`, to which u is one more thing that was taken out of the residuals."""
        if not self.parts:
            return self.near.gradient(R, copies)
        left = R - self.E @ self._effects(R)
        gradient = self.near.gradient(np.hstack([left, self.E @ self.root * copies**0.5]), copies)
        scores, explained = self.Q.T @ left, self.A @ self.root
        G, start = copies * (self.A - explained @ explained.T) - scores @ scores.T, 0
        for C in self.parts:
            own = slice(start, start := start + len(C.patch.rows))
            gradient.update(dict(C.contracted(G[own, own])))
        return gradient
