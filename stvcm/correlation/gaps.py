"""A panel that lacks a few of its cells keeps the shortcut of a balanced one.

Fill the m gaps with unknown values, and integrate them out. With P the inverse covariance of the
whole panel, and E, (cells, m), the gaps' indicators, the rows that are there have

    V^-1 = P - P E (E'PE)^-1 E'P,        log det V = -log det P + log det E'PE.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from stvcm.correlation.covariance import Covariance
from stvcm.correlation.neighbours import Conditional
from stvcm.correlation.panel import PanelWhitening
from stvcm.correlation.sites import Sites
from stvcm.linalg.blas import cholesky, cross_product
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows

_MOST_GAPS = 150  # each is one more column in every solve and gradient


def has_few_gaps(sites: Sites) -> bool:
    gaps = len(sites.points) * len(sites.times) - len(sites)
    return sites.groups == 1 and len(sites) == sites.cells and 0 < gaps <= _MOST_GAPS


class GappedWhitening:
    """The gaps follow the n rows that are there."""

    def __init__(self, covariance: Covariance, sites: Sites, blocks: Sequence[Conditional]) -> None:
        absent = np.ones((len(sites.points), len(sites.times)), dtype=bool)
        absent[sites.place, np.searchsorted(sites.times, sites.time)] = False
        place, time = np.nonzero(absent)
        self.n, self.m = len(sites), len(place)
        # A gap borrows the columns of another row of its place, at weight zero.
        self.source = np.append(np.arange(self.n), np.unique(sites.place, True)[1][place])
        every = np.append(sites.place, place), np.append(sites.time, sites.times[time])
        self.whole = PanelWhitening(covariance, Sites(sites.points, *every, 0 * every[0]), blocks)

        PE = self.whole.solve(np.eye(self.n + self.m, self.m, -self.n))
        L, logdet = cholesky(PE[self.n :].copy())
        self.root = solve_triangular(L, np.eye(self.m), lower=True).T  # (E'PE)^-1 = root root'
        self.Q = PE[: self.n] @ self.root
        self.logdet = self.whole.logdet + logdet

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((self.m, *values.shape[1:]))])

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of the covariance, times `values`."""
        return self.whole.solve(self._padded(values))[: self.n] - self.Q @ (self.Q.T @ values)

    def gram(self, rows: Rows, root: np.ndarray) -> Blocks:
        """X'V^-1 X, where the rows of X are first scaled by `root`."""
        gram = self.whole.gram(rows, self._padded(root), self.source).dense[0]
        filled = np.array([rows.transposed(root * column) for column in self.Q.T])
        return Blocks.of_dense((gram - cross_product(filled))[None])

    def gradient(self, R: np.ndarray) -> Counter[str]:
        """As for `Vecchia`, with each gap at its predicted value and its uncertainty beside it."""
        predicted = -self.root @ (self.Q.T @ R)
        return self.whole.gradient(
            np.block([[R, np.zeros((self.n, self.m))], [predicted, self.root]])
        )
