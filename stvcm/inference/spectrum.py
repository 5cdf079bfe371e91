"""One term's variance, with all others held: the likelihood as a sum over eigenvalues.

Write the term as Z u with u ~ N(0, scale v I), and let P project out the rest of the model. In
the eigenvectors of Z'PZ, with eigenvalues m and scores r = Z'Py, the effects are independent:

    u_j | y ~ N(v r_j / (1 + v m_j),  scale v / (1 + v m_j)).

Bands mix over v with this, and the RLRT simulates from it. Both get it from the fit's own factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.engine.solution import Solution


@dataclass(frozen=True, eq=False)
class Spectrum:
    columns: np.ndarray  # the term's penalized columns
    vectors: np.ndarray  # (k, k): their coefficients are vectors @ u
    values: np.ndarray  # m, (k,)
    scores: np.ndarray  # r, (k,)
    variance: float  # the fitted v

    def criterion(self, variances: np.ndarray, scale: float, dof: float) -> np.ndarray:
        """Minus twice the restricted log likelihood at each v, up to a constant."""
        growth = 1 + np.outer(variances, self.values)
        fitted = self.variance / (1 + self.variance * self.values)
        change = (fitted - variances[:, None] / growth) @ self.scores**2 / scale
        if np.isfinite(dof):
            change = dof * np.log(np.maximum(1 + change / dof, 1e-12))
        return change + np.log(growth).sum(axis=1)


def spectrum(solution: Solution, components: tuple[int, ...]) -> Spectrum:
    """The spectrum of a term. Several components (te) are scaled together."""
    factor = solution.factor
    columns = solution.penalty.columns_of(components)
    floored = solution.penalty.floored(solution.variances, factor.system.diagonal)
    variance = float(floored[list(components)].max())
    precision = factor.precision[columns]
    root = 1 / np.sqrt(precision * variance)

    # At the fitted v, Z'PZ is the term's block of L F, and Z'Py is L b.
    information = (root * precision)[:, None] * factor.smoother_on(columns) * root
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    vectors *= np.where(np.cos(np.arange(len(columns))) @ vectors < 0, -1, 1)  # for seeded draws
    scores = vectors.T @ (root * precision * solution.coefficients[columns])

    # Take the term's own variance back out of P.
    unseen = values < 1e-12 * values[-1]
    left = np.maximum(1 - variance * values, 1e-12)
    values, scores = np.where(unseen, 0, values / left), np.where(unseen, 0, scores / left)
    return Spectrum(columns, root[:, None] * vectors, values, scores, variance)
