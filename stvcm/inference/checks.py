"""Diagnostics: structure left in the residuals, and terms that can stand in for each other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stvcm.correlation.ar1 import AR1
from stvcm.inference.monte_carlo import simulated_pvalue
from stvcm.inference.rlrt import largest_ratio, simulate
from stvcm.linalg.blas import cholesky, symmetric_inverse

PATTERN_DRAWS = 2000


def residual_pattern(
    blocks: Sequence[tuple[np.ndarray, np.ndarray]],
    squares: float,
    dof: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The RLRT of smoothing the residuals r with columns Z; `blocks` holds each group's Z'Z, Z'r.

    The fit has already taken its share of r, so the p-value errs on the large side.
    """
    parts = [(*np.linalg.eigh(gram), rhs) for gram, rhs in blocks]
    values = np.concatenate([part[0] for part in parts])
    scores = np.concatenate([vectors.T @ rhs for _, vectors, rhs in parts])
    kept = np.argsort(-values)[: int(min((values > 1e-10 * values.max()).sum(), dof - 1))]
    if not len(kept):
        return 0.0, 1.0
    values, explained = values[kept], scores[kept] ** 2 / values[kept]
    rest = np.array([max(squares - explained.sum(), 1e-12 * squares)])
    statistic = float(largest_ratio(values, explained[None], rest, dof)[0])
    return statistic, simulated_pvalue(statistic, simulate(values, dof, PATTERN_DRAWS, rng))


def projected(
    gram: np.ndarray, scores: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cross-products of the other columns, after regressing them on the `known` ones."""
    values, vectors = np.linalg.eigh(gram[np.ix_(known, known)])
    kept = values > 1e-9 * values.max()
    basis = vectors[:, kept] / np.sqrt(values[kept])
    overlap, whole = gram[np.ix_(~known, known)] @ basis, gram[np.ix_(~known, ~known)]
    rest = whole - overlap @ overlap.T
    if np.trace(rest) <= 1e-6 * np.trace(whole):  # only rounding is left, as in a tiny group
        return np.zeros_like(rest), np.zeros(len(rest))
    return rest, scores[~known] - overlap @ (basis.T @ scores[known])


def concurvity(gram: np.ndarray, coefficients: np.ndarray, terms: Sequence[slice]) -> np.ndarray:
    """The share of each fitted term's sum of squares that all other columns could reproduce."""
    size = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scaled = gram / np.outer(size, size)
    inverse = symmetric_inverse(cholesky(scaled + 1e-9 * np.eye(len(size)))[0])
    shares = np.full(len(terms), np.nan)
    for j, own in enumerate(terms):
        b = coefficients[own] * size[own]
        if (total := b @ scaled[own, own] @ b) > 0:
            shares[j] = 1 - b @ np.linalg.solve(inverse[own, own], b) / total
    return np.clip(shares, 0, 1)


def successive_residuals(
    residuals: np.ndarray, unit: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's residuals at one time and at its next. Rows that share both are pooled."""
    times, step = np.unique(time, return_inverse=True)
    cells, cell = np.unique(unit * len(times) + step, return_inverse=True)
    pooled = np.bincount(cell, residuals) / np.sqrt(np.bincount(cell))
    series = AR1.link(cells // len(times), cells % len(times))
    return pooled[series.earlier], pooled[series.later]
