"""Find what the data cannot estimate: aliased fixed effects, and groups that are too thin."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh, solve_triangular

from stvcm.linalg.products import Blocks

_ALIASED = 1e-10  # of a column's sum of squares that is left once earlier columns are fitted
_THIN = 0.01  # of an average group's information


def aliased_columns(gram: np.ndarray) -> dict[int, np.ndarray]:
    """Each column that earlier ones reproduce, with those that do: Cholesky, skipping such."""
    size = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scaled = gram / np.outer(size, size)
    lower = np.zeros_like(scaled)
    aliased: dict[int, np.ndarray] = {}
    for j in range(len(gram)):
        left = scaled[j:, j] - lower[j:, :j] @ lower[j, :j]
        if left[0] > _ALIASED:
            lower[j:, j] = left / np.sqrt(left[0])
            continue
        kept = np.flatnonzero(np.diag(lower))
        aliased[j] = kept
        if len(kept):
            weights = solve_triangular(lower[np.ix_(kept, kept)].T, lower[j, kept])
            aliased[j] = kept[np.abs(weights) > 1e-5]
    return aliased


def thin_groups(grams: np.ndarray) -> np.ndarray:
    """Groups that know almost nothing about some combination of their own fixed effects.

    Such a group's wild estimate would spoil the global part too, since that is the groups' mean.
    """
    if not grams.shape[1]:
        return np.zeros(0, dtype=int)
    size = np.sqrt(np.diag(grams.mean(axis=0)))
    scaled = grams / np.outer(size, size)
    mean = scaled.mean(axis=0)
    return np.flatnonzero([eigh(gram, mean, eigvals_only=True)[0] < _THIN for gram in scaled])


def left_by_fixed(gram: Blocks, fixed: np.ndarray) -> np.ndarray:
    """For each column, the share of its sum of squares that the `fixed` columns do not explain.

    It covers one group's columns, summed over the groups, and then the eliminated levels.
    """
    cross = np.vstack([gram.dense[:, :, fixed].sum(axis=0), gram.cross[:, :, fixed].sum(axis=0)])
    whole = np.append(np.einsum("gii->i", gram.dense), np.einsum("lii->il", gram.levels))
    size = np.sqrt(whole[fixed])
    lower = np.linalg.cholesky(cross[fixed] / np.outer(size, size))
    explained = (solve_triangular(lower, (cross / size).T, lower=True) ** 2).sum(axis=0)
    return (whole - explained) / np.where(whole > 0, whole, 1)
