"""A start close to the answer, for a large model of a family other than the Gaussian.

Each step of Laplace's search needs several Gram matrices and a whole inverse. A round here needs
one Gram matrix: form the working linear model at the present fit, and choose its variances on the
strong columns (`large/columns`). A few rounds end near the optimum of Laplace's criterion, since
they ignore only the way that the weights move with the variances (Gu 1992).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from stvcm.engine.large.start import fit_strong
from stvcm.engine.penalty import Penalty
from stvcm.engine.solution import Solution
from stvcm.engine.systems.levels import build_system
from stvcm.families import Family
from stvcm.families.extended import ExtendedFamily
from stvcm.linalg.products import CrossProducts
from stvcm.linalg.rows import Rows, Sample

_MOST_ROUNDS = 6
_SETTLED = 0.3  # the sum of squares by which a round moves the fit, for each edf


def warm_start(
    sample: Sample,
    family: Family,
    penalty: Penalty,
    products: CrossProducts,
    on_step: Callable[[], object] | None,
) -> Solution:
    """From the working model at the data. Only a start's parts of the result are filled in."""
    fit = fit_strong(products, penalty, None, None, True, False, on_step)
    if isinstance(family, ExtendedFamily) and family.estimate_shape:
        family = family.started(fit.scale)
    for _ in range(_MOST_ROUNDS):
        deviance = sample.total(partial(_deviance, family, fit.coefficients))
        if not np.isfinite(deviance):
            break
        if isinstance(family, ExtendedFamily) and family.estimate_shape:
            family = _best_shape(sample, family, fit.coefficients, fit.edf)
            deviance = sample.total(partial(_deviance, family, fit.coefficients))
        working = sample.total(partial(_working_products, family, fit.coefficients))
        new = fit_strong(working, penalty, fit.variances, None, True, family.known_scale, on_step)
        if not sample.total(partial(_deviance, family, new.coefficients)) < 2 * deviance:
            break  # a step that runs away is left to Laplace's search, which can halve it
        step = new.coefficients - fit.coefficients
        fit, products = new, working
        if step @ build_system(products.gram).multiply(step) < _SETTLED * fit.edf * fit.scale:
            break
    return Solution(
        products=products,
        penalty=penalty,
        variances=fit.variances,
        coefficients=fit.coefficients,
        scale=1.0,
        dof=np.inf,
        criterion=np.nan,
        steps=0,
        converged=False,
        family=family,
    )


def _deviance(family: Family, coefficients: np.ndarray, rows: Rows) -> float:
    return family.deviance(rows.y, rows.weights, rows.predictor(coefficients))


def _working_products(family: Family, coefficients: np.ndarray, rows: Rows) -> CrossProducts:
    eta = rows.predictor(coefficients)
    weights = np.maximum(family.expected_weights(rows.weights, eta), 1e-300)
    z = eta - rows.offset + family.score(rows.y, rows.weights, eta) / weights
    return rows.products(weights * (rows.weights > 0), z)


def _best_shape(
    sample: Sample, family: ExtendedFamily, coefficients: np.ndarray, edf: float
) -> ExtendedFamily:
    """By likelihood at a fixed mean, with the deviance raised by what the fit has taken from it."""
    from scipy.optimize import minimize

    def criterion(coordinates: np.ndarray) -> float:
        trial = family.at(coordinates)
        deviance, saturated, count = sample.total(partial(_likelihood, trial, coefficients))
        deviance *= count / max(count - edf, 1)
        scale = saturated.best_scale(deviance, 0)
        return (deviance / scale - 2 * saturated(scale)) / count

    limits = np.clip(family.coordinates + np.array([[-2], [2]]), *family.bounds).T
    options = {"eps": 1e-4, "ftol": 1e-6}
    return family.at(minimize(criterion, family.coordinates, bounds=limits, options=options).x)


def _likelihood(family: Family, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    saturated = family.saturated(rows.y, rows.weights)
    return np.array([_deviance(family, coefficients, rows), saturated, len(rows.y)], dtype=object)
