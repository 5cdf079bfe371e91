"""The passes over the data that a family's fit makes.

Each is a function of some rows, whose results add up. So the rows may lie in many partitions.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from stvcm.engine.solution import Solution
from stvcm.families import Family, Saturated
from stvcm.families.extended import ExtendedFamily
from stvcm.linalg.products import Blocks, CrossProducts
from stvcm.linalg.rows import Rows, Sample

Leverages = Callable[[Rows], np.ndarray]  # h, for some rows


def working_products(family: Family, constant: bool, rows: Rows) -> CrossProducts:
    """The linear model that approximates the likelihood at the data, or at their mean."""
    y = np.full_like(rows.y, np.average(rows.y, weights=rows.weights)) if constant else rows.y
    eta = family.starting_eta(y, rows.weights)
    return rows.products(family.expected_weights(rows.weights, eta), eta - rows.offset)


def deviance_and_score(family: Family, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    """The deviance, then u: (1 + p,)."""
    eta = rows.predictor(coefficients)
    deviance = family.deviance(rows.y, rows.weights, eta)
    score = family.score(rows.y, rows.weights, eta) if np.isfinite(deviance) else np.zeros(len(eta))
    return np.append(deviance, rows.transposed(score))


def information(family: Family, coefficients: np.ndarray, observed: bool, rows: Rows) -> Blocks:
    eta = rows.predictor(coefficients)
    if observed:
        return rows.gram(family.observed_weights(rows.y, rows.weights, eta))
    return rows.gram(family.expected_weights(rows.weights, eta))


def logdet_gradient(
    family: Family, coefficients: np.ndarray, leverages: Leverages, rows: Rows
) -> np.ndarray:
    slopes = family.weight_slopes(rows.y, rows.weights, rows.predictor(coefficients))
    return rows.transposed(slopes * leverages(rows))


def rows_moved(step: np.ndarray, rows: Rows) -> int:
    return int((np.abs(rows.multiply(step))[rows.weights > 0] > 0.02).sum())


def saturated_likelihood(family: Family, rows: Rows) -> Saturated:
    return family.saturated(rows.y, rows.weights)


def _pearson(family: Family, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    mean = family.mean(rows.predictor(coefficients))
    relative = (rows.y - mean) / family.variance(mean) * (rows.weights > 0)
    return np.array(
        [rows.weights @ (relative * (rows.y - mean)), relative @ family.variance_slope(mean)]
    )


def dispersion(sample: Sample, solution: Solution) -> float:
    """Pearson's estimate of the scale, with the correction of Fletcher (2012).

    A family whose parameters are estimated by likelihood keeps the scale that goes with them.
    """
    if isinstance(solution.family, ExtendedFamily):
        return solution.scale
    squares, skew = sample.total(partial(_pearson, solution.family, solution.coefficients))
    nobs = solution.products.nobs
    return squares / max(nobs - solution.edf.sum(), 1) / (1 + max(skew / nobs, -0.9))


def log_likelihood(sample: Sample, solution: Solution) -> float:
    """The log likelihood given the fitted coefficients; NaN for a quasi-likelihood."""
    family = solution.family
    if not family.has_likelihood:
        return np.nan
    deviance = sample.total(partial(deviance_and_score, family, solution.coefficients))[0]
    saturated = sample.total(partial(saturated_likelihood, family))
    scale = saturated.best_scale(deviance, 0)
    return saturated(scale) - deviance / (2 * scale)
