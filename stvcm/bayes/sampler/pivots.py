"""Where along its covariate a varying coefficient turns.

Coefficient k multiplies x_k + kappa_k. Areas with different slopes have lines that cross at
x_k = -kappa_k, the intercept's own effects apart. To fix that point at the covariate's mean would
say that an area's slope tells nothing about its level; where it does, the mean slope is biased.
So kappa is unknown, as a correlation between random intercepts and slopes is. Its prior is
Student's t with 2 degrees of freedom and a small scale. Clear evidence moves it far, but a wide
prior would let a covariate's spatial effect enter only to explain the areas' levels.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler.car import times_q
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.moves import dot, draw_gamma
from stvcm.bayes.sampler.state import FIXED, SPATIAL, TEMPORAL, Data, Effects, Field


@kernel
def pivoted(data: Data, effects: Effects) -> Data:
    """The data with the columns that the coefficients multiply."""
    x = data.x.copy()
    for k in range(len(x)):
        for row in range(x.shape[1]):
            x[k, row] += effects.pivot[k]
    return Data(data.y, x, data.site, data.time, data.first_row, data.gaps)


@kernel
def update_pivot(
    gaps: np.ndarray, effects: Effects, field: Field, k: int, scale: float, rng: Generator
) -> None:
    """Draw kappa_k, with the intercept's alpha, gamma and `field` offsetting it, so eta stays."""
    has, values = HAS[effects.scenario[k]], field.values[0]
    beta, mean = np.zeros(len(values)), 0.0
    for i in range(len(beta)):
        beta[i] = has[SPATIAL] * effects.atoms[k, effects.labels[k, i]]
        mean += beta[i] / len(beta)
    for i in range(len(beta)):
        beta[i] -= mean
    level, product = has[FIXED] * effects.alpha[k] + mean, times_q(field.lattice, beta)
    kappa = effects.pivot[k]
    own = draw_gamma(1.5, scale * scale + 0.5 * kappa * kappa, rng)  # t is a mixture of normals
    precision = own + field.precision[0, 0] * dot(product, beta)
    pull = -own * kappa + field.precision[0, 0] * dot(product, values)
    precision += effects.precision[0, FIXED] * level * level
    pull += effects.precision[0, FIXED] * level * effects.alpha[0]
    gamma, times = effects.gamma, len(gaps) * has[TEMPORAL]
    for t in range(times):
        rise, base = (
            gamma[k, t] - (t > 0) * gamma[k, t - 1],
            gamma[0, t] - (t > 0) * gamma[0, t - 1],
        )
        precision += effects.precision[0, TEMPORAL] / gaps[t] * rise * rise
        pull += effects.precision[0, TEMPORAL] / gaps[t] * rise * base

    step = pull / precision + rng.standard_normal() / math.sqrt(precision)
    effects.pivot[k] += step
    effects.alpha[0] -= step * level
    for i in range(len(beta)):
        values[i] -= step * beta[i]
    for t in range(times):
        gamma[0, t] -= step * gamma[k, t]
