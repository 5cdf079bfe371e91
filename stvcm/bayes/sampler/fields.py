"""Updates of the Gaussian site effects.

Row k of a field multiplies covariate k. The precision matrix between rows is Wishart, scaled so
that each row's own precision has the gamma prior of the spatial effects.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.sampler.car import component_means, row_of_q, times_q
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.moves import accept, dot, draw_gamma, jitter, log_likelihood
from stvcm.bayes.sampler.newton import cholesky, solve_transposed
from stvcm.bayes.sampler.state import Data, Field


@kernel
def unexplained(field: Field, k: int) -> np.ndarray:
    """Row k less its mean given the other rows: a CAR field with precision `precision[k, k]`."""
    result = np.zeros(field.values.shape[1])
    for j in range(len(field.values)):
        for i in range(len(result)):
            result[i] += field.precision[k, j] / field.precision[k, k] * field.values[j, i]
    return result


@kernel
def update_sites(data: Data, eta: np.ndarray, field: Field, k: int, rng: Generator) -> None:
    """A random-walk step at each site, scaled by the curvature that the counts suggest."""
    lattice, x, precision = field.lattice, data.x[k], field.precision[k, k]
    residual = unexplained(field, k)
    means = component_means(lattice, residual)
    for i in range(len(residual)):
        pull, diagonal = row_of_q(lattice, residual, means, i)
        curvature = precision * diagonal
        for row in range(data.first_row[i], data.first_row[i + 1]):
            curvature += data.y[row] * x[row] * x[row]
        step = 2.4 * rng.standard_normal() / math.sqrt(curvature)
        log_ratio = -precision * step * (pull + 0.5 * step * diagonal)
        for row in range(data.first_row[i], data.first_row[i + 1]):
            change = step * x[row]
            log_ratio += data.y[row] * change - math.exp(eta[row] + change) + math.exp(eta[row])
        if accept(log_ratio, rng):
            field.values[k, i] += step
            residual[i] += step
            means[lattice.component[i]] += lattice.share[i] * step
            for row in range(data.first_row[i], data.first_row[i + 1]):
                eta[row] += step * x[row]


@kernel
def rescale(
    data: Data, eta: np.ndarray, field: Field, k: int, shape: float, rate: float, rng: Generator
) -> None:
    """Stretch row k together with its standard deviation: how it moves when counts are small."""
    values, precision = field.values[k], field.precision
    step = jitter(rng)
    scale = math.exp(step)
    freedom = 2.0 * shape + len(precision) - 1.0
    log_ratio = -freedom * step - rate * precision[k, k] * (1.0 / (scale * scale) - 1.0)
    proposed = eta.copy()
    for row in range(len(eta)):
        proposed[row] += (scale - 1.0) * values[data.site[row]] * data.x[k, row]
    if accept(log_ratio + log_likelihood(data.y, proposed) - log_likelihood(data.y, eta), rng):
        for row in range(len(eta)):
            eta[row] = proposed[row]
        for i in range(len(values)):
            values[i] *= scale
        for j in range(len(precision)):
            precision[k, j] /= scale
            precision[j, k] /= scale


@kernel
def update_field_precision(field: Field, shape: float, rate: float, rng: Generator) -> None:
    """Draw the precision matrix from its Wishart conditional, by Bartlett's decomposition."""
    size, sites = field.values.shape
    factor, root = np.zeros((size, size)), np.zeros((size, size))
    for a in range(size):
        product = times_q(field.lattice, field.values[a])
        for b in range(a + 1):
            factor[a, b] = dot(product, field.values[b])
        factor[a, a] += 2.0 * rate
    cholesky(factor)
    for a in range(size):
        root[a, a] = math.sqrt(draw_gamma(shape + 0.5 * (sites + size - 1 - a), 0.5, rng))
        for b in range(a + 1, size):
            root[a, b] = rng.standard_normal()
        solve_transposed(factor, root[a])
    for a in range(size):
        for b in range(size):
            field.precision[a, b] = 0.0
            for j in range(size):
                field.precision[a, b] += root[j, a] * root[j, b]


@kernel
def split_intercept(car: Field, noise: Field, rng: Generator) -> None:
    """Share each site's intercept anew between the two fields; the data see only the sum."""
    lattice, residual = car.lattice, unexplained(car, 0)
    means = component_means(lattice, residual)
    smooth, rough = car.precision[0, 0], noise.precision[0, 0]
    for i in range(len(residual)):
        pull, diagonal = row_of_q(lattice, residual, means, i)
        precision = smooth * diagonal + rough
        step = (rough * noise.values[0, i] - smooth * pull) / precision
        step += rng.standard_normal() / math.sqrt(precision)
        car.values[0, i] += step
        noise.values[0, i] -= step
        residual[i] += step
        means[lattice.component[i]] += lattice.share[i] * step
