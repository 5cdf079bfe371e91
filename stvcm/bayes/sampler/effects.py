"""Updates of the fixed, spatial and temporal effects, their precisions and their indicators.

Coefficient k moves in one block with all the fixed effects and with the intercept's own spatial
and temporal effects. Those are what must give way when one of its effects enters or leaves.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.moves import draw_gamma
from stvcm.bayes.sampler.newton import Block
from stvcm.bayes.sampler.state import FIXED, SPATIAL, TEMPORAL, Data, Effects, Prior


@kernel
def lay_out(effects: Effects, scenario: np.ndarray, k: int) -> tuple[np.ndarray, int, int]:
    """Where the atoms and time effects of coefficients 0 and k stand in their block.

    Returns the places, (2, r + T) with -1 for what is absent; the block's size; and its number of
    factors. Atoms that no area takes are absent, which integrates them out.
    """
    atoms, times = effects.atoms.shape[1], effects.gamma.shape[1]
    place = np.full((2, atoms + times), -1)
    size, factors = len(scenario), 0
    for member in range(2 if k > 0 else 1):
        j = member * k
        if HAS[scenario[j], SPATIAL]:
            factors += 1
            for label in effects.labels[j]:
                if place[member, label] < 0:
                    place[member, label] = size
                    size += 1
        if HAS[scenario[j], TEMPORAL]:
            factors += 1
            for t in range(times):
                place[member, atoms + t] = size + t
            size += times
    return place, size, factors


@kernel
def build_block(
    data: Data, effects: Effects, scenario: np.ndarray, k: int
) -> tuple[Block, np.ndarray, np.ndarray]:
    """The block of coefficient k under the given scenarios, its current values, and its places."""
    place, size, factors = lay_out(effects, scenario, k)
    (p, rows), atoms = data.x.shape, effects.atoms.shape[1]
    values, columns = np.zeros((p + factors, rows)), np.full((factors, rows), -1)
    precision, theta = np.zeros((size, size)), np.zeros(size)
    log_determinant = 0.0
    for j in range(p):
        theta[j], precision[j, j] = effects.alpha[j], effects.precision[j, FIXED]
        log_determinant += math.log(precision[j, j])
        if HAS[scenario[j], FIXED]:
            for row in range(rows):
                values[j, row] = data.x[j, row]

    g = 0
    for member in range(2 if k > 0 else 1):
        j = member * k
        if HAS[scenario[j], SPATIAL]:
            for s in range(atoms):
                at = place[member, s]
                if at >= 0:
                    theta[at], precision[at, at] = (
                        effects.atoms[j, s],
                        effects.precision[j, SPATIAL],
                    )
                    log_determinant += math.log(precision[at, at])
            for row in range(rows):
                values[p + g, row] = data.x[j, row]
                columns[g, row] = place[member, effects.labels[j, data.site[row]]]
            g += 1
        if HAS[scenario[j], TEMPORAL]:
            for t in range(len(data.gaps)):
                at, tie = place[member, atoms + t], effects.precision[j, TEMPORAL] / data.gaps[t]
                theta[at], precision[at, at] = effects.gamma[j, t], tie
                log_determinant += math.log(tie)
                if t > 0:
                    precision[at - 1, at - 1] += tie
                    precision[at, at - 1] = -tie
            for row in range(rows):
                values[p + g, row] = data.x[j, row]
                columns[g, row] = place[member, atoms + data.time[row]]
            g += 1
    return Block(values, columns, precision, 0.5 * log_determinant), theta, place


@kernel
def store_block(effects: Effects, k: int, theta: np.ndarray, place: np.ndarray) -> None:
    """Copy a block's accepted values into the state."""
    atoms = effects.atoms.shape[1]
    for j in range(len(effects.alpha)):
        effects.alpha[j] = theta[j]
    for member in range(2 if k > 0 else 1):
        for s in range(place.shape[1]):
            at = place[member, s]
            if at >= 0 and s < atoms:
                effects.atoms[member * k, s] = theta[at]
            elif at >= 0:
                effects.gamma[member * k, s - atoms] = theta[at]


@kernel
def _log_gamma_density(value: float, shape: float, rate: float) -> float:
    return shape * math.log(rate * value) - rate * value - math.lgamma(shape) - math.log(value)


@kernel
def scenario_log_odds(prior: Prior, effects: Effects, k: int, proposed: int) -> float:
    """Log prior odds of a proposed scenario, given the precisions.

    The precision of an effect that enters passes from its pseudo-prior to its prior (Carlin and
    Chib 1995). The posterior of everything in the model is the same for any pseudo-prior.
    """
    current = effects.scenario[k]
    total = prior.log_scenario[proposed] - prior.log_scenario[current]
    for e in range(3):
        value = effects.precision[k, e]
        total += (HAS[proposed, e] - HAS[current, e]) * (
            _log_gamma_density(value, prior.precision[k, e, 0], prior.precision[k, e, 1])
            - _log_gamma_density(value, prior.pseudo[k, e, 0], prior.pseudo[k, e, 1])
        )
    return total


@kernel
def update_precisions(data: Data, prior: Prior, effects: Effects, k: int, rng: Generator) -> None:
    """Draw coefficient k's precisions, then those of its values that the likelihood ignores."""
    has, atoms = HAS[effects.scenario[k]], effects.atoms.shape[1]
    count, squares, taken = np.zeros(3), np.zeros(3), np.zeros(atoms)
    count[FIXED], squares[FIXED] = 1.0, effects.alpha[k] * effects.alpha[k]
    if has[SPATIAL]:
        for label in effects.labels[k]:
            taken[label] = 1.0
        for s in range(atoms):  # each atom counts once, however many areas share it
            count[SPATIAL] += taken[s]
            squares[SPATIAL] += taken[s] * effects.atoms[k, s] * effects.atoms[k, s]
    before = 0.0
    for t in range(len(data.gaps)):
        step, before = effects.gamma[k, t] - before, effects.gamma[k, t]
        count[TEMPORAL] += 1.0
        squares[TEMPORAL] += step * step / data.gaps[t]

    for e in range(3):
        shape, rate = prior.pseudo[k, e, 0], prior.pseudo[k, e, 1]
        if has[e]:
            shape = prior.precision[k, e, 0] + 0.5 * count[e]
            rate = prior.precision[k, e, 1] + 0.5 * squares[e]
        effects.precision[k, e] = draw_gamma(shape, rate, rng)

    if not has[FIXED]:
        effects.alpha[k] = rng.standard_normal() / math.sqrt(effects.precision[k, FIXED])
    if k < len(effects.atoms):
        spread = 1.0 / math.sqrt(effects.precision[k, SPATIAL])
        for s in range(atoms):
            if taken[s] == 0.0:
                effects.atoms[k, s] = spread * rng.standard_normal()
