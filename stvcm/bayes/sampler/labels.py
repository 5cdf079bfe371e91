"""Updates of the labels, which say what atom each area takes, and moves that sum over them.

Where a covariate changes little over time, its atoms and the intercept's can explain the same
excess risk, and neither label could move while the other stood still. So each covariate's labels
are drawn jointly with the intercept's.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.effects import scenario_log_odds
from stvcm.bayes.sampler.moves import accept, dot, draw_index, exponentiate, jitter
from stvcm.bayes.sampler.state import FIXED, SPATIAL, Data, Effects, Prior, Sticks
from stvcm.bayes.sampler.sticks import area_factor


@kernel
def draw_prior_labels(
    prior: Prior, sticks: Sticks, k: int, labels: np.ndarray, rng: Generator
) -> None:
    """Draw the labels of an excluded spatial effect, ready for a proposal to include it."""
    for i in range(len(labels)):
        labels[i] = sticks.breaks.shape[1]
        for s in range(sticks.breaks.shape[1]):
            if rng.random() < sticks.breaks[k, s] * area_factor(
                sticks, prior.area_weights, k, s, i
            ):
                labels[i] = s
                break


@kernel
def log_weights(prior: Prior, sticks: Sticks, k: int) -> np.ndarray:
    """The log probability of each atom for each area, (n, r)."""
    count, areas = sticks.phi.shape[1], sticks.phi.shape[2]
    result = np.zeros((areas, count + 1))
    for i in range(areas):
        left = 1.0
        for s in range(count):
            stop = sticks.breaks[k, s] * area_factor(sticks, prior.area_weights, k, s, i)
            result[i, s] = math.log(left * stop)
            left *= 1.0 - stop
        result[i, count] = math.log(left)
    return result


@kernel
def swap_atoms(weights: np.ndarray, atoms: np.ndarray, labels: np.ndarray, rng: Generator) -> None:
    """Propose that pairs of clusters change places, leaving the log `weights` where they are."""
    for a in range(len(atoms)):
        b = int(rng.random() * len(atoms))
        log_ratio = 0.0
        for i in range(len(labels)):
            if labels[i] == a or labels[i] == b:
                log_ratio += weights[i, a + b - labels[i]] - weights[i, labels[i]]
        if accept(log_ratio, rng):
            atoms[a], atoms[b] = atoms[b], atoms[a]
            for i in range(len(labels)):
                if labels[i] == a or labels[i] == b:
                    labels[i] = a + b - labels[i]


@kernel
def add_atoms(data: Data, effects: Effects, k: int, sign: float) -> None:
    """Put coefficient k's spatial effect into the linear predictor (1), or take it out (-1)."""
    for row in range(len(data.y)):
        atom = effects.atoms[k, effects.labels[k, data.site[row]]]
        effects.eta[row] += sign * data.x[k, row] * atom


@kernel
def draw_pairs(
    data: Data,
    effects: Effects,
    weights: np.ndarray,
    k: int,
    k_atoms: np.ndarray,
    k_weights: np.ndarray,
    rng: Generator,
) -> tuple[np.ndarray, float]:
    """Labels (2, n) for the intercept and for k, and the log-likelihood summed over all labels.

    The linear predictor must lack the atoms of both. `weights` are the intercept's.
    """
    x, y, eta, atoms = data.x[k], data.y, effects.eta, effects.atoms[0]
    areas, size, other = len(weights), len(atoms), len(k_atoms)
    totals, mean = np.zeros((areas, other)), np.zeros(len(y))
    for b in range(other):  # each area's expected total, were k's atom b and the intercept's 0
        for row in range(len(y)):
            mean[row] = eta[row] + x[row] * k_atoms[b]
        exponentiate(mean)
        for i in range(areas):
            total = 0.0
            for row in range(data.first_row[i], data.first_row[i + 1]):
                total += mean[row]
            totals[i, b] = total

    risk, own, score = atoms.copy(), np.zeros(size), np.zeros(other * size)
    exponentiate(risk)
    labels, loglik = np.full((2, areas), -1), dot(y, eta)
    for i in range(areas):
        count, moment = 0.0, 0.0
        for row in range(data.first_row[i], data.first_row[i + 1]):
            count += y[row]
            moment += y[row] * x[row]
        for a in range(size):
            own[a] = weights[i, a] + count * atoms[a]
        for b in range(other):
            shared, total = k_weights[i, b] + moment * k_atoms[b], totals[i, b]
            for a in range(size):
                score[b * size + a] = shared + own[a] - total * risk[a]
        pair, marginal = draw_index(score, rng)
        labels[0, i], labels[1, i] = pair % size, pair // size
        loglik += marginal
    return labels, loglik


@kernel
def update_labels(
    data: Data,
    prior: Prior,
    effects: Effects,
    weights: np.ndarray,
    k: int,
    k_weights: np.ndarray,
    rng: Generator,
) -> None:
    """Draw the labels of covariate k, and try to add or remove its spatial effect.

    Both sets of labels are summed out of that decision: labels that have fitted themselves to the
    noise would otherwise hold the effect in. The atoms' mean passes to or from the fixed effect.
    The linear predictor must lack the intercept's atoms.
    """
    atoms, included = effects.atoms[k], HAS[effects.scenario[k], SPATIAL] == 1
    areas, chances = len(weights), k_weights.copy()
    level = np.zeros(1)
    for i in range(areas):
        exponentiate(chances[i])
        level[0] += dot(chances[i], atoms) / areas
    if included:
        add_atoms(data, effects, k, -1.0)
    else:
        _add_fixed(data, effects, k, -level[0])
    labels, log_odds = draw_pairs(data, effects, weights, k, atoms, k_weights, rng)

    if prior.select:
        log_odds -= draw_pairs(data, effects, weights, k, level, np.zeros((areas, 1)), rng)[1]
        log_odds += effects.precision[k, FIXED] * level[0] * (effects.alpha[k] + 0.5 * level[0])
        step = -1 if included else 1  # between fixed and spatial, or temporal and both
        proposed = effects.scenario[k] + step
        if accept(step * log_odds + scenario_log_odds(prior, effects, k, proposed), rng):
            effects.scenario[k], included = proposed, not included
    if included:
        for i in range(areas):
            effects.labels[k, i] = labels[1, i]
        add_atoms(data, effects, k, 1.0)
    else:
        _add_fixed(data, effects, k, level[0])


@kernel
def _add_fixed(data: Data, effects: Effects, k: int, step: float) -> None:
    effects.alpha[k] += step
    for row in range(len(data.y)):
        effects.eta[row] += step * data.x[k, row]


@kernel
def update_intercept_labels(
    data: Data, effects: Effects, weights: np.ndarray, rng: Generator
) -> None:
    """Move each fixed effect with the intercept's labels summed out, then draw those labels.

    Given the labels, a covariate that differs mainly between areas has little room to move.
    The linear predictor must lack the intercept's atoms; they are put back.
    """
    step, sure = np.zeros(1), np.zeros((len(weights), 1))
    labels, loglik = effects.labels, 0.0
    for k in range(len(effects.alpha)):
        if effects.scenario[k] == 0:
            continue
        if k > 0:
            curvature = effects.precision[k, FIXED]
            for row in range(len(data.y)):
                curvature += data.y[row] * data.x[k, row] * data.x[k, row]
            step[0] = 10.0 * jitter(rng) / math.sqrt(curvature)
        drawn, proposed = draw_pairs(data, effects, weights, k, step, sure, rng)
        cost = effects.precision[k, FIXED] * step[0] * (effects.alpha[k] + 0.5 * step[0])
        if k == 0 or accept(proposed - loglik - cost, rng):  # k = 0 is the current state
            labels, loglik = drawn, proposed
            _add_fixed(data, effects, k, step[0])
    for i in range(len(weights)):
        effects.labels[0, i] = labels[0, i]
    add_atoms(data, effects, 0, 1.0)
