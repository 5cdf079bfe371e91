"""Moves of one spatial effect, in and out of the model too, with its labels summed out.

Let c_i be area i's coefficient, the temporal part aside: 0, alpha, or alpha + atom[label_i]. When
c_i moves, the area's two independent effects give way as far as their priors allow. Under the
guide's Gaussian likelihood the areas then contribute separately, each

    G_i c_i - H_i c_i^2 / 2,

so a sum over all labellings is a product of short sums. A reversible chain takes several cheap
steps on that posterior, and one Metropolis-Hastings decision corrects for the Poisson likelihood
(Liu 2001, section 9.4).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.drift import add_product, series_precision, solve_band
from stvcm.bayes.sampler.effects import scenario_log_odds
from stvcm.bayes.sampler.moves import accept, dot, draw_index, exponentiate, misfit
from stvcm.bayes.sampler.state import FIXED, SPATIAL, TEMPORAL, Data, Guide, Prior, State

_STEPS = 8


@kernel
def _give_way(
    data: Data, guide: Guide, state: State, k: int, current: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """G and H, (2, n); and for a unit step in c_i, the changes in eta (N,) and in minus v (n,).

    With W the guide's weights, v falls by a and the rough series by r, which minimize
    (x - a - r)' W (x - a - r) + tau a^2 + r' P r. Eta rises by what is left, x - a - r.
    """
    effects, _, _, noise, _, rough = state
    areas, times, weight = len(current), len(data.gaps), guide.weight
    prior = series_precision(data.gaps, rough.precision[0], rough.rho[0])
    quadratic, left, levels = np.zeros((2, areas)), np.zeros(len(weight)), np.zeros(areas)
    band, parts = np.zeros((2, times)), np.zeros((2, times))
    for i in range(areas):
        first = i * times
        for side in range(2):  # what r alone leaves of 1 and of x: (W + P)^-1 P x
            column, part = data.x[side * k][first : first + times], parts[side]
            for t in range(times):
                part[t] = 0.0 if len(rough.values) else column[t]
                band[0, t], band[1, t] = prior[0, t] + weight[first + t], prior[1, t]
            if len(rough.values):
                add_product(prior, column, 1.0, part)
                solve_band(band, part, 0.0, rng)
        own = 0.0
        if len(noise.values):
            own, w = noise.values[0, i], weight[first : first + times]
            levels[i] = dot(w, parts[1]) / (dot(w, parts[0]) + noise.precision[0, 0])
        for t in range(times):
            row = first + t
            left[row] = parts[1, t] - levels[i] * parts[0, t]
            rest = effects.eta[row] - current[i] * data.x[k, row] - own - guide.centre[row]
            if len(rough.values):
                rest -= rough.values[i, t]
            quadratic[0, i] += left[row] * (data.y[row] - weight[row] * (1.0 + rest))
            quadratic[1, i] += left[row] * weight[row] * data.x[k, row]
    return quadratic, left, levels


@kernel
def _sum_labels(
    quadratic: np.ndarray, weights: np.ndarray, alpha: float, atoms: np.ndarray, table: np.ndarray
) -> float:
    """The log-likelihood, summed over labels. Leaves the labels' odds in `table`, (r, n)."""
    top, sums = np.full(table.shape[1], -math.inf), np.zeros(table.shape[1])
    for s in range(len(atoms)):
        c = alpha + atoms[s]
        for i in range(len(top)):
            score = weights[s, i] + c * (quadratic[0, i] - 0.5 * c * quadratic[1, i])
            table[s, i], top[i] = score, score if score > top[i] else top[i]
    for s in range(len(atoms)):
        for i in range(len(top)):
            table[s, i] -= top[i]
        exponentiate(table[s])
        for i in range(len(top)):
            sums[i] += table[s, i]
    total = 0.0
    for i in range(len(top)):
        total += top[i] + math.log(sums[i])
    return total


@kernel
def _draw_labels(table: np.ndarray, rng: Generator) -> np.ndarray:
    labels = np.full(table.shape[1], 0)
    for i in range(len(labels)):
        left = 0.0
        for s in range(len(table)):
            left += table[s, i]
        left *= rng.random()
        s = 0
        while s < len(table) - 1 and left >= table[s, i]:
            left -= table[s, i]
            s += 1
        labels[i] = s
    return labels


@kernel
def _draw_atoms(
    information: np.ndarray,
    pull: np.ndarray,
    tau: float,
    shift_precision: float,
    atoms: np.ndarray,
    rng: Generator,
) -> float:
    """Draw a ~ N(0, 1 / shift_precision) and `atoms` ~ N(0, 1 / tau) given Gaussian data.

    Those add pull[s] c - information[s] c^2 / 2 to the log density, for c = a + atoms[s].
    """
    precision, total = shift_precision, 0.0
    for s in range(len(atoms)):
        precision += information[s] * tau / (tau + information[s])
        total += pull[s] * tau / (tau + information[s])
    shift = total / precision + rng.standard_normal() / math.sqrt(precision)
    for s in range(len(atoms)):
        own = tau + information[s]
        atoms[s] = (pull[s] - information[s] * shift) / own + rng.standard_normal() / math.sqrt(own)
    return shift


@kernel
def _walk(
    prior: Prior,
    state: State,
    k: int,
    quadratic: np.ndarray,
    weights: np.ndarray,
    atoms: np.ndarray,
    table: np.ndarray,
    rng: Generator,
) -> tuple[int, float]:
    """The reversible chain: its last scenario and alpha. It changes `atoms`, but not the state.

    A step draws either the labels and then the values, or the scenario. For the second, what is
    out of the model is drawn from a pseudo-prior. That of the atoms is their prior, drawn together
    by exp(-kappa variance / 2): atoms from the prior itself are nearly always too far apart.
    """
    effects, size = state.effects, len(atoms)
    scenario, alpha = effects.scenario[k], effects.alpha[k]
    tau_alpha, tau = effects.precision[k, FIXED], effects.precision[k, SPATIAL]
    pull, information, shares = 0.0, 0.0, np.zeros(size)
    for i in range(quadratic.shape[1]):
        pull += quadratic[0, i]
        information += quadratic[1, i]
    for s in range(size):  # each atom's expected share of the information
        chances = weights[s].copy()
        exponentiate(chances)
        shares[s] = dot(chances, quadratic[1]) / information
    precision = information + tau_alpha
    evidence = 0.5 * (math.log(tau_alpha / precision) + pull * pull / precision)  # fixed over none
    plain = 3 if HAS[scenario, TEMPORAL] else 1  # the scenario without the spatial effect
    odds = np.full(3, -math.inf)  # of none, plain and plain + 1
    for option in range(1 if plain == 3 else 0, 3):
        odds[option] = scenario_log_odds(prior, effects, k, (plain + option - 1) * (option > 0))

    select = prior.select and k > 0
    for _ in range(_STEPS if select else 1):
        sums = np.zeros((2, size))
        if not select or rng.random() < 0.25:
            if HAS[scenario, SPATIAL]:
                _sum_labels(quadratic, weights, alpha, atoms, table)
                for i, label in enumerate(_draw_labels(table, rng)):
                    sums[0, label] += quadratic[0, i]
                    sums[1, label] += quadratic[1, i]
                alpha = _draw_atoms(sums[1], sums[0], tau, tau_alpha, atoms, rng)
            continue
        kappa = tau * math.pow(1.0 + information / tau, rng.random())
        for s in range(size):
            sums[1, s] = kappa * shares[s]
        if not HAS[scenario, SPATIAL]:
            _draw_atoms(sums[1], sums[0], tau, 0.0, atoms, rng)
        level = dot(shares, atoms)
        c = alpha + level * HAS[scenario, SPATIAL]  # the mean coefficient stays as it is
        if scenario == 0:
            c = pull / precision + rng.standard_normal() / math.sqrt(precision)

        log_pseudo, free = 0.0, 0.0  # the atoms' pseudo-prior over their prior
        for s in range(size):
            gap = atoms[s] - level
            log_pseudo += 0.5 * (math.log(1.0 + sums[1, s] / tau) - sums[1, s] * gap * gap)
            free += shares[s] * tau / (tau + sums[1, s])
        mass = odds.copy()
        fixed = c * (pull - 0.5 * c * precision) + log_pseudo + 0.5 * math.log(free)
        mass[0] += fixed - evidence
        mass[1] += fixed
        mass[2] += _sum_labels(quadratic, weights, c - level, atoms, table)
        mass[2] -= 0.5 * tau_alpha * (c - level) * (c - level)
        option = draw_index(mass, rng)[0]
        scenario, alpha = (plain + option - 1) * (option > 0), c - level * (option == 2)
    return scenario, alpha


@kernel
def update_spatial(
    data: Data,
    prior: Prior,
    guide: Guide,
    state: State,
    k: int,
    chances: np.ndarray,
    rng: Generator,
) -> None:
    """Move the whole effect, then each label alone. `chances` are the log weights, (n, r).

    Whatever this leaves out of the model is stale, and must be drawn again before it is used.
    """
    effects, _, _, noise, _, rough = state
    (areas, size), times = chances.shape, len(data.gaps)
    eta, weight, centre, own = effects.eta, guide.weight, guide.centre, effects.labels[k]
    weights, table, current = np.zeros((size, areas)), np.zeros((size, areas)), np.zeros(areas)
    has, atoms = HAS[effects.scenario[k]], effects.atoms[k].copy()
    for i in range(areas):
        current[i] = has[FIXED] * effects.alpha[k] + has[SPATIAL] * atoms[own[i]]
        for s in range(size):
            weights[s, i] = chances[i, s]
    quadratic, left, levels = _give_way(data, guide, state, k, current, rng)
    scenario, alpha = _walk(prior, state, k, quadratic, weights, atoms, table, rng)

    for together in (True, False):  # on a large map, the first is often refused
        if not together:
            scenario, alpha, atoms = effects.scenario[k], effects.alpha[k], effects.atoms[k]
        has, labels = HAS[scenario], own
        if has[SPATIAL]:
            _sum_labels(quadratic, weights, alpha, atoms, table)
            labels = _draw_labels(table, rng)
        steps, errors, total = np.zeros(areas), np.zeros(areas), 0.0
        for i in range(areas):
            steps[i] = has[FIXED] * alpha + has[SPATIAL] * atoms[labels[i]] - current[i]
            if abs(steps[i]) > 1e-14:
                for row in range(i * times, (i + 1) * times):
                    errors[i] += misfit(weight[row], eta[row] - centre[row], steps[i] * left[row])
            total += errors[i]
        if together and not accept(total, rng):
            continue
        effects.scenario[k], effects.alpha[k] = scenario, alpha
        for s in range(size):
            effects.atoms[k, s] = atoms[s]
        for i in range(areas):
            if together or (labels[i] != own[i] and accept(errors[i], rng)):
                own[i] = labels[i]
                current[i] += steps[i]
                if len(noise.values):
                    noise.values[0, i] -= steps[i] * levels[i]
                for t in range(times):
                    row = i * times + t
                    eta[row] += steps[i] * left[row]
                    if len(rough.values):
                        rough.values[i, t] -= steps[i] * (data.x[k, row] - levels[i] - left[row])
