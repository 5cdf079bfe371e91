"""A move of the fixed and temporal effects in which the intercept's fields give way.

A covariate that is smooth in space is confounded with those fields: with them held still, its
coefficient only creeps, and never leaves the model. So a step d in the coefficients goes with a
step -R' d in the fields w, where row j of R is the fields' best imitation of column j (see
`tuning`). Were the posterior Gaussian, that would equal integrating the fields out. The proposal
is Gaussian, from the gradient along these directions and the curvature H found in tuning.

Coefficient j is alpha[j], and coefficient p + k T + t is gamma[k, t]. The vector w holds the CAR
and independent site effects, then the smooth and rough area-time effects, if there are any.
The guide is for the centred columns, in which the intercept takes kappa times each coefficient.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler.car import times_q
from stvcm.bayes.sampler.compiler import kernel
from stvcm.bayes.sampler.drift import add_pull
from stvcm.bayes.sampler.effects import scenario_log_odds
from stvcm.bayes.sampler.fields import unexplained
from stvcm.bayes.sampler.moves import accept, dot, exponentiate
from stvcm.bayes.sampler.newton import draw_gaussian, draw_memory, log_gaussian, solve
from stvcm.bayes.sampler.state import FIXED, TEMPORAL, Data, Effects, Guide, Prior, State


@kernel
def _members(effects: Effects, k: int, has: np.ndarray) -> np.ndarray:
    """The coefficients that move: every alpha, and the gammas of 0 and of k, which `has` these."""
    p, times = effects.gamma.shape
    members, size = np.full(p + 2 * times, -1), 0
    for j in range(p):
        if has[FIXED] if j == k else HAS[effects.scenario[j], FIXED]:
            members[size] = j
            size += 1
    for member in range(2 if k > 0 else 1):
        if has[TEMPORAL] if member else HAS[effects.scenario[0], TEMPORAL]:
            for t in range(times):
                members[size] = p + member * k * times + t
                size += 1
    return members[:size]


@kernel
def _carried(effects: Effects, j: int) -> tuple[int, float]:
    """The intercept's coefficient that takes kappa times coefficient j, and that kappa."""
    p, times = effects.gamma.shape
    if j < p:
        return 0, effects.pivot[j]
    return p + (j - p) % times, effects.pivot[(j - p) // times]


@kernel
def _centred(effects: Effects, members: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The members' values as coefficients of all p + p T centred columns."""
    theta = np.zeros(len(effects.alpha) + effects.gamma.size)
    for a, j in enumerate(members):
        base, kappa = _carried(effects, j)
        theta[j] += values[a]
        theta[base] += kappa * values[a]
    return theta


@kernel
def _slopes(
    data: Data, guide: Guide, state: State, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The gradient along the members' directions; the pull of the prior on w; the likelihood."""
    effects, _, car, noise, smooth, rough = state
    (p, rows), times, sites = data.x.shape, len(data.gaps), noise.values.shape[1]
    pull, cells = np.zeros(guide.directions.shape[1]), smooth.values.size
    on_map = times_q(car.lattice, unexplained(car, 0))
    for i in range(sites):
        pull[i] = car.precision[0, 0] * on_map[i]
        pull[sites + i] = noise.precision[0, 0] * noise.values[0, i]
    add_pull(data.gaps, smooth, pull[2 * sites :])
    add_pull(data.gaps, rough, pull[2 * sites + cells :])

    score, net, loglik = effects.eta.copy(), pull.copy(), dot(data.y, effects.eta)
    exponentiate(score)
    for row in range(rows):
        loglik -= score[row]
        score[row] = data.y[row] - score[row]
        net[data.site[row]] -= score[row]
        net[sites + data.site[row]] -= score[row]
    for row in range(cells):
        net[2 * sites + row] -= score[row]
        net[2 * sites + cells + row] -= score[row]
    gradient = np.zeros(len(guide.curvature))
    for j in members:
        if j < p:
            gradient[j] = dot(data.x[j], score)
        else:
            k = (j - p) // times
            for row in range((j - p) % times, rows, times):
                gradient[j] += data.x[k, row] * score[row]
        if j < len(guide.directions):
            gradient[j] += dot(guide.directions[j], net)
    return gradient, pull, loglik


@kernel
def _proposal(
    data: Data,
    guide: Guide,
    effects: Effects,
    members: np.ndarray,
    gradient: np.ndarray,
    theta: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The precision factor and mean for `members`, from the gradient at `theta`."""
    p, times = effects.gamma.shape
    factor, mean = np.zeros((len(members), len(members))), np.zeros(len(members))
    curvature = guide.curvature
    for a, j in enumerate(members):
        base, kappa = _carried(effects, j)
        mean[a] = gradient[j] + dot(curvature[j], theta)
        mean[a] += kappa * (gradient[base] + dot(curvature[base], theta))
        for b in range(a + 1):
            other, weight = _carried(effects, members[b])
            factor[a, b] = curvature[j, members[b]] + kappa * curvature[base, members[b]]
            factor[a, b] += weight * (curvature[j, other] + kappa * curvature[base, other])
        if j < p:
            factor[a, a] += effects.precision[j, FIXED]
        else:
            tie = effects.precision[(j - p) // times, TEMPORAL] / data.gaps[(j - p) % times]
            factor[a, a] += tie
            if (j - p) % times > 0:
                factor[a - 1, a - 1] += tie
                factor[a, a - 1] -= tie
    solve(factor, mean)
    return factor, mean


@kernel
def _log_prior(data: Data, effects: Effects, members: np.ndarray, values: np.ndarray) -> float:
    p, times = effects.gamma.shape
    total = 0.0
    for a, j in enumerate(members):
        if j < p:
            precision, step = effects.precision[j, FIXED], values[a]
        else:
            precision = effects.precision[(j - p) // times, TEMPORAL] / data.gaps[(j - p) % times]
            step = values[a] - (values[a - 1] if (j - p) % times > 0 else 0.0)
        total += 0.5 * (math.log(precision) - precision * step * step)
    return total


@kernel
def _shift(data: Data, state: State, change: np.ndarray, shift: np.ndarray, sign: float) -> None:
    """Add `sign` times a step to the state: `change` in the coefficients, and `shift` in w."""
    effects, _, car, noise, smooth, rough = state
    (p, times), sites, cells = effects.gamma.shape, noise.values.shape[1], smooth.values.size
    eta = effects.eta
    for i in range(sites):
        car.values[0, i] += sign * shift[i]
        noise.values[0, i] += sign * shift[sites + i]
    for row in range(len(eta)):
        eta[row] += sign * (shift[data.site[row]] + shift[sites + data.site[row]])
    for i in range(len(smooth.values)):
        for t in range(times):
            at = 2 * sites + i * times + t
            smooth.values[i, t] += sign * shift[at]
            rough.values[i, t] += sign * shift[at + cells]
            eta[i * times + t] += sign * (shift[at] + shift[at + cells])
    for k in range(p):
        for first in range(0, len(eta), times):
            for t in range(times):
                step = change[k] + change[p + k * times + t]
                eta[first + t] += sign * step * data.x[k, first + t]


@kernel
def exchange(
    data: Data, prior: Prior, guide: Guide, state: State, k: int, scenario: int, rng: Generator
) -> None:
    """Propose new values, with k in `scenario`, whose spatial indicator must be the current one."""
    effects = state.effects
    p, times = effects.gamma.shape
    old, new = _members(effects, k, HAS[effects.scenario[k]]), _members(effects, k, HAS[scenario])
    memory = draw_memory(rng) if scenario == effects.scenario[k] else 0.0
    values = np.zeros(len(old))
    for a, j in enumerate(old):
        values[a] = effects.alpha[j] if j < p else effects.gamma[(j - p) // times, (j - p) % times]
    before = _centred(effects, old, values)

    gradient, pull, loglik = _slopes(data, guide, state, new)
    factor, mean = _proposal(data, guide, effects, new, gradient, before)
    proposal, forward = draw_gaussian(factor, mean, values, memory, rng)
    if not math.isfinite(forward):  # a step of NaN could not be taken back
        return
    after = _centred(effects, new, proposal)
    change, shift = np.zeros(len(after)), np.zeros(len(pull))
    for j in range(len(change)):
        change[j] = step = after[j] - before[j]
        if step != 0.0 and j < len(guide.directions):
            for at in range(len(shift)):
                shift[at] -= step * guide.directions[j, at]
    _shift(data, state, change, shift, 1.0)

    gradient, new_pull, new_loglik = _slopes(data, guide, state, old)
    factor, mean = _proposal(data, guide, effects, old, gradient, after)
    log_ratio = log_gaussian(factor, mean, values, proposal, memory) - forward
    log_ratio += new_loglik - loglik - 0.5 * (dot(pull, shift) + dot(new_pull, shift))
    log_ratio += _log_prior(data, effects, new, proposal) - _log_prior(data, effects, old, values)
    if not accept(log_ratio + scenario_log_odds(prior, effects, k, scenario), rng):
        _shift(data, state, change, shift, -1.0)
        return
    effects.scenario[k] = scenario
    for a, j in enumerate(new):
        if j < p:
            effects.alpha[j] = proposal[a]
        else:
            effects.gamma[(j - p) // times, (j - p) % times] = proposal[a]
