"""The area-specific stick-breaking weights, and their updates given the labels.

Area i passes the atoms in order and stops at atom s with probability h(phi_si) V_s, where h is
the inverse link; the last atom takes whoever is left. A label of -1 means that the spatial
effect is excluded: the labels are then integrated out, and these updates sample the prior.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.sampler.car import component_means, row_of_q, times_q
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.moves import accept, dot, draw_gamma, jitter
from stvcm.bayes.sampler.state import Lattice, Prior, Sticks

# Below this precision h(phi) is 0 or 1 nearly everywhere, and a vague prior would drift for ever.
LEAST_PRECISION = 1e-4


@kernel
def inverse_link(phi: float, link: float) -> float:
    """The inverse of the symmetric Aranda-Ordaz link, for lambda = `link` > 0."""
    half = 0.5 * link * phi
    if abs(half) >= 1.0:
        return 1.0 if half > 0.0 else 0.0
    return 1.0 / (1.0 + math.exp(math.log((1.0 - half) / (1.0 + half)) / link))


@kernel
def area_factor(sticks: Sticks, area_weights: bool, k: int, s: int, i: int) -> float:
    """The factor u by which area i shrinks break s."""
    return inverse_link(sticks.phi[k, s, i], sticks.link[k]) if area_weights else 1.0


@kernel
def update_breaks(prior: Prior, sticks: Sticks, k: int, labels: np.ndarray, rng: Generator) -> None:
    """Draw the concentration M and the breaks V together.

    An area stops when two coins both show heads, one with chance u and one with chance V. Given
    the V coins, the breaks are beta, and can be integrated out of the update of M.
    """
    count = sticks.breaks.shape[1]
    heads, tails = np.zeros(count), np.zeros(count)
    for i in range(len(labels)):
        for s in range(labels[i]):
            u, v = area_factor(sticks, prior.area_weights, k, s, i), sticks.breaks[k, s]
            if rng.random() * (1.0 - u * v) < v * (1.0 - u):
                heads[s] += 1.0
            else:
                tails[s] += 1.0
        if 0 <= labels[i] < count:
            heads[labels[i]] += 1.0

    shape, rate, bound = prior.concentration
    old, step = sticks.concentration[k], rng.standard_normal()
    new = old * math.exp(step)
    log_ratio = shape * step - rate * (new - old)
    for s in range(count):
        log_ratio += step + math.lgamma(new + tails[s]) - math.lgamma(old + tails[s])
        flips = 1.0 + heads[s] + tails[s]
        log_ratio += math.lgamma(old + flips) - math.lgamma(new + flips)
    if new < bound and accept(log_ratio, rng):
        sticks.concentration[k] = new
    for s in range(count):
        sticks.breaks[k, s] = rng.beta(1.0 + heads[s], sticks.concentration[k] + tails[s])


@kernel
def update_phi(
    lattice: Lattice, sticks: Sticks, k: int, labels: np.ndarray, rng: Generator
) -> None:
    """Propose each phi from its CAR conditional; past an area's own atom, that is exact."""
    link, precision = sticks.link[k], sticks.precision[k]
    for s in range(sticks.phi.shape[1]):
        phi, v = sticks.phi[k, s], sticks.breaks[k, s]
        means = component_means(lattice, phi)
        for i in range(len(phi)):
            pull, diagonal = row_of_q(lattice, phi, means, i)
            step = rng.standard_normal() / math.sqrt(precision * diagonal) - pull / diagonal
            if s <= labels[i]:
                old, new = v * inverse_link(phi[i], link), v * inverse_link(phi[i] + step, link)
                if s < labels[i]:
                    old, new = 1.0 - old, 1.0 - new
                if rng.random() * old >= new:
                    continue
            phi[i] += step
            means[lattice.component[i]] += lattice.share[i] * step


@kernel
def _log_labels(sticks: Sticks, k: int, labels: np.ndarray, scale: float, link: float) -> float:
    """Log probability of the labels, were phi multiplied by `scale` and lambda set to `link`."""
    total = 0.0
    for i in range(len(labels)):
        for s in range(min(labels[i] + 1, sticks.breaks.shape[1])):
            stop = sticks.breaks[k, s] * inverse_link(scale * sticks.phi[k, s, i], link)
            total += math.log(stop if s == labels[i] else 1.0 - stop)
    return total


@kernel
def update_phi_prior(
    lattice: Lattice, prior: Prior, sticks: Sticks, k: int, labels: np.ndarray, rng: Generator
) -> None:
    """Update the precision of phi, and lambda."""
    phi, (shape, rate) = sticks.phi[k], prior.weights
    squares = 0.0
    for s in range(len(phi)):
        squares += dot(phi[s], times_q(lattice, phi[s]))
    drawn = draw_gamma(shape + 0.5 * phi.size, rate + 0.5 * squares, rng)
    if drawn > LEAST_PRECISION:
        sticks.precision[k] = drawn

    # So many phi pin their precision down that it hardly moves unless they are rescaled with it.
    current = _log_labels(sticks, k, labels, 1.0, sticks.link[k])
    step, old = jitter(rng), sticks.precision[k]
    new, scale = old * math.exp(step), math.exp(-0.5 * step)
    proposed = _log_labels(sticks, k, labels, scale, sticks.link[k])
    log_ratio = proposed - current + shape * step - rate * (new - old)
    if new > LEAST_PRECISION and accept(log_ratio, rng):
        sticks.precision[k], current = new, proposed
        for s in range(len(phi)):
            for i in range(phi.shape[1]):
                phi[s, i] *= scale

    link = prior.link * (1.0 - rng.random())
    if accept(_log_labels(sticks, k, labels, 1.0, link) - current, rng):
        sticks.link[k] = link


@kernel
def swap_neighbours(
    prior: Prior, sticks: Sticks, k: int, atoms: np.ndarray, labels: np.ndarray, rng: Generator
) -> None:
    """Propose that consecutive clusters change places, taking their V and phi with them.

    The likelihood is unchanged. Without such moves a large cluster stays late in the order, where
    the prior dislikes it (Papaspiliopoulos and Roberts 2008).
    """
    breaks, phi = sticks.breaks[k], sticks.phi[k]
    for s in range(len(breaks) - 2, -1, -1):
        log_ratio = 0.0
        for i in range(len(labels)):
            if labels[i] == s or labels[i] == s + 1:
                other = 2 * s + 1 - labels[i]
                stop = breaks[other] * area_factor(sticks, prior.area_weights, k, other, i)
                log_ratio += (other - labels[i]) * math.log(1.0 - stop)
        if accept(log_ratio, rng):
            breaks[s], breaks[s + 1] = breaks[s + 1], breaks[s]
            atoms[s], atoms[s + 1] = atoms[s + 1], atoms[s]
            for i in range(len(labels)):
                phi[s, i], phi[s + 1, i] = phi[s + 1, i], phi[s, i]
                if labels[i] == s or labels[i] == s + 1:
                    labels[i] = 2 * s + 1 - labels[i]
