"""The conditional autoregressive (CAR) prior, with precision matrix proportional to Q.

    v' Q v = sum over neighbours of (v_i - v_j)^2 + sum over components of size * mean(v)^2

The first sum is the intrinsic CAR. The second gives each component's level the prior of a mean
of independent effects. So the prior is proper on any map, and an island is simply normal.
"""

from __future__ import annotations

import numpy as np

from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.state import Lattice


@kernel
def component_means(lattice: Lattice, values: np.ndarray) -> np.ndarray:
    """The mean of `values` in each component. Whoever changes a value keeps these in step."""
    means = np.zeros(len(values))
    for i in range(len(values)):
        means[lattice.component[i]] += lattice.share[i] * values[i]
    return means


@kernel
def row_of_q(
    lattice: Lattice, values: np.ndarray, means: np.ndarray, i: int
) -> tuple[float, float]:
    """(Q v)_i and Q_ii. Given the rest, v_i has mean v_i - (Q v)_i / Q_ii and precision Q_ii."""
    degree = lattice.first[i + 1] - lattice.first[i]
    total = means[lattice.component[i]] + degree * values[i]
    for edge in range(lattice.first[i], lattice.first[i + 1]):
        total -= values[lattice.neighbours[edge]]
    return total, degree + lattice.share[i]


@kernel
def times_q(lattice: Lattice, values: np.ndarray) -> np.ndarray:
    """The product Q v."""
    means, product = component_means(lattice, values), np.zeros(len(values))
    for i in range(len(values)):
        product[i] = row_of_q(lattice, values, means, i)[0]
    return product
