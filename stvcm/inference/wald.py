"""Quick tests that a whole term is zero, for the summary."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, fdtrc

from stvcm.engine.solution import Solution


def tail(statistic: float, df: float, residual_dof: float) -> float:
    """The p-value of a chi-square statistic whose scale may be estimated."""
    if np.isfinite(residual_dof):
        return float(fdtrc(df, residual_dof, statistic / df))
    return float(chdtrc(df, statistic))


def wald_statistic(solution: Solution, contrasts: np.ndarray) -> float:
    estimate, covariance = contrasts.T @ solution.coefficients, solution.covariance(contrasts)
    size = np.sqrt(np.diag(covariance))
    estimate = estimate / size
    return float(estimate @ np.linalg.solve(covariance / np.outer(size, size), estimate))


def smooth_test(
    solution: Solution, columns: np.ndarray, components: tuple[int, ...]
) -> tuple[float, float]:
    """The statistic and p-value of Wood (2013), for a term with an unpenalized part.

    It is a Wald test on the term's fitted values, with their covariance truncated to the term's
    degrees of freedom: the directions that the penalty has shrunk away would only add noise.
    """
    units = np.zeros((len(solution.coefficients), len(columns)))
    units[columns, np.arange(len(columns))] = 1
    values, vectors = np.linalg.eigh(solution.factor.system.multiply(units)[columns])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    values, vectors = np.linalg.eigh(root @ solution.covariance(units) @ root.T)
    seen = values > 1e-12 * values[-1]
    scores = (vectors.T @ root @ solution.coefficients[columns])[seen] / np.sqrt(values[seen])
    scores = scores[::-1]

    # The rank is tr(2F - FF) over the term.
    own = list(components)
    rank = solution.penalty.fixed[columns].sum() + (
        2 * solution.shares[own].sum(axis=0) @ solution.edf - solution.information[own].sum()
    )
    rank = float(np.clip(rank, 1, len(scores)))
    whole = int(rank + 1e-6)
    fraction = max(rank - whole, 0)
    statistics = [float(scores[:whole] @ scores[:whole])]
    if whole < len(scores) and fraction > 1e-6:
        # The fractional direction is blended with the last whole one, so that the statistic has
        # the mean and variance of a chi-square. The blend's sign is arbitrary: average over it.
        last, extra = scores[whole - 1 : whole + 1]
        blend = np.sqrt(2 * fraction * (1 - fraction)) * last * extra
        statistics = [statistics[0] + fraction * extra**2 + sign * blend for sign in (1, -1)]
    pvalues = [tail(statistic, rank, solution.residual_dof) for statistic in statistics]
    return float(np.mean(statistics)), float(np.mean(pvalues))


def shrunk_term_test(
    solution: Solution, columns: np.ndarray, components: tuple[int, ...], fixed: int
) -> tuple[float, float]:
    """The test for a random term: how much the penalized deviance rises without its columns.

    Under the null that is a sum of chi-squares weighted by the eigenvalues of the term's block of
    the smoother, where each of its `fixed` effects has weight 1. Two moments of it are matched.
    """
    own = list(components)
    mean = float(solution.edf[columns].sum())
    if mean < 1e-8:
        return 0.0, 1.0
    system, rhs = solution.factor.system, solution.products.rhs
    precision = solution.penalty.without(columns).precision(solution.variances, system.diagonal)
    rise = rhs @ (solution.coefficients - system.factor(precision).solve(rhs))
    statistic = max(float(rise), 0) / solution.scale
    weight = (fixed + solution.information[np.ix_(own, own)].sum()) / mean
    return statistic, tail(statistic / weight, mean / weight, solution.residual_dof)
