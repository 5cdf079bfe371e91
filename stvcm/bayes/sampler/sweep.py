"""One sweep of the Markov chain, and the loop that repeats it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler import effects as effect
from stvcm.bayes.sampler import fields, labels, sticks
from stvcm.bayes.sampler.compiler import entry_point, kernel, source_digest
from stvcm.bayes.sampler.newton import draw_memory, move_block
from stvcm.bayes.sampler.state import (
    FIXED,
    SPATIAL,
    TEMPORAL,
    Data,
    Effects,
    Field,
    Lattice,
    Prior,
    State,
    Sticks,
    Trace,
)


@kernel
def _update_effects(data: Data, prior: Prior, now: Effects, climb: bool, rng: Generator) -> None:
    """For each coefficient: new values in its scenario, then a try at another scenario."""
    for k in range(len(now.alpha)):
        if k == 0 or now.scenario[k] > 1:  # fixed effects move in every block
            block, theta, place = effect.build_block(data, now, now.scenario, k)
            accepted, theta = move_block(
                data.y, now.eta, block, theta, block, draw_memory(rng), 0.0, climb, rng
            )
            if accepted:
                effect.store_block(now, k, theta, place)
        if k > 0 and prior.select:
            scenario = now.scenario.copy()
            scenario[k] = (scenario[k] + 1 + int(4 * rng.random())) % 5
            log_odds = effect.scenario_log_odds(prior, now, k, scenario[k])
            block, theta, _ = effect.build_block(data, now, now.scenario, k)
            other, _, place = effect.build_block(data, now, scenario, k)
            accepted, theta = move_block(
                data.y, now.eta, block, theta, other, 0.0, log_odds, climb, rng
            )
            if accepted:
                now.scenario[k] = scenario[k]
                effect.store_block(now, k, theta, place)
    for k in range(len(now.alpha)):
        effect.update_precisions(data, prior, now, k, rng)


@kernel
def _update_clusters(
    data: Data, lattice: Lattice, prior: Prior, now: Effects, weights: Sticks, rng: Generator
) -> None:
    """The stick-breaking weights given the labels, then the labels given the weights.

    The intercept's atoms stay out of the linear predictor until its labels are drawn, last.
    """
    for k in range(len(now.labels)):
        own = now.labels[k]
        if HAS[now.scenario[k], SPATIAL]:
            sticks.swap_neighbours(prior, weights, k, now.atoms[k], own, rng)
        else:
            for i in range(len(own)):
                own[i] = -1
        sticks.update_breaks(prior, weights, k, own, rng)
        if prior.area_weights:
            sticks.update_phi(lattice, weights, k, own, rng)
            if rng.random() < 0.5:  # costly, and not what limits the mixing
                sticks.update_phi_prior(lattice, prior, weights, k, own, rng)

    intercept = np.zeros((0, 0))
    for k in range(len(now.labels)):
        if HAS[now.scenario[k], FIXED]:
            chances = labels.log_weights(prior, weights, k)
            if HAS[now.scenario[k], SPATIAL]:
                labels.swap_atoms(chances, now.atoms[k], now.labels[k], rng)
            if k == 0:
                intercept = chances
                labels.add_atoms(data, now, k, -1.0)
            else:
                labels.update_labels(data, prior, now, intercept, k, chances, rng)
        if not HAS[now.scenario[k], SPATIAL]:
            labels.draw_prior_labels(prior, weights, k, now.labels[k], rng)
    labels.update_intercept_labels(data, now, intercept, rng)


@kernel
def _update_fields(
    data: Data, prior: Prior, now: Effects, car: Field, noise: Field, climb: bool, rng: Generator
) -> None:
    """The CAR field and the independent one, with their precisions."""
    shape, rate = prior.precision[0, SPATIAL, 0], prior.precision[0, SPATIAL, 1]
    for field in (car, noise):
        for k in range(len(field.values)):
            fields.update_sites(data, now.eta, field, k, rng)
            fields.rescale(data, now.eta, field, k, shape, rate, rng)
        block = fields.exchange_block(data, now, field)
        accepted, alpha = move_block(
            data.y, now.eta, block, now.alpha, block, draw_memory(rng), 0.0, climb, rng
        )
        if accepted:
            fields.store_exchange(data, now, field, alpha)
    for _ in range(4):  # the slowest part to mix, and cheap because it needs no likelihood
        fields.split_intercept(car, noise, rng)
        for field in (car, noise):
            fields.update_field_precision(field, shape, rate, rng)


@kernel
def _record(state: State, trace: Trace, draw: int) -> None:
    now, weights, car, noise = state
    for k in range(len(now.alpha)):
        has = HAS[now.scenario[k]]
        trace.scenario[draw, k] = now.scenario[k]
        trace.alpha[draw, k] = has[FIXED] * now.alpha[k]
        for t in range(now.gamma.shape[1]):
            trace.temporal[draw, k, t] = has[TEMPORAL] * now.gamma[k, t]
        for e in range(3):
            trace.precision[draw, k, e] = now.precision[k, e]
    for k in range(len(now.labels)):
        trace.concentration[draw, k] = weights.concentration[k]
        for i in range(now.labels.shape[1]):
            trace.spatial[draw, k, i] = (
                HAS[now.scenario[k], SPATIAL] * now.atoms[k, now.labels[k, i]]
            )
    for k in range(len(car.values)):
        trace.precision[draw, k, SPATIAL] = car.precision[k, k]
        trace.noise_precision[draw, 0] = noise.precision[0, 0]
        for i in range(car.values.shape[1]):
            trace.spatial[draw, k, i] = car.values[k, i] + (noise.values[0, i] if k == 0 else 0.0)


def _compile(digest: int) -> Callable[..., int]:
    """numba's cache watches only this file, and what the function closes over: so the digest."""

    @entry_point
    def advance(
        data: Data, prior: Prior, state: State, trace: Trace, thin: int, climb: bool, rng: Generator
    ) -> int:
        """Fill `trace`, making `thin` sweeps for each of its draws."""
        now, weights, car, noise = state
        for draw in range(len(trace.alpha)):
            for _ in range(thin):
                _update_effects(data, prior, now, climb, rng)
                if len(now.labels):
                    _update_clusters(data, car.lattice, prior, now, weights, rng)
                else:
                    _update_fields(data, prior, now, car, noise, climb, rng)
            _record(state, trace, draw)
        return digest

    return advance


advance = _compile(source_digest())
