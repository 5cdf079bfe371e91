"""One sweep of the Markov chain, and the loop that repeats it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from stvcm.bayes.priors import HAS
from stvcm.bayes.sampler import drift, fields, labels, sticks
from stvcm.bayes.sampler import effects as effect
from stvcm.bayes.sampler.compiler import entry_point, kernel, source_digest
from stvcm.bayes.sampler.exchange import exchange
from stvcm.bayes.sampler.newton import draw_memory, move_block
from stvcm.bayes.sampler.pivots import pivoted, update_pivot
from stvcm.bayes.sampler.spatial import update_spatial
from stvcm.bayes.sampler.state import (
    FIXED,
    SPATIAL,
    TEMPORAL,
    Data,
    Effects,
    Guide,
    Prior,
    State,
    Trace,
)

# For each scenario, the others that have its spatial indicator.
_SAME_IN_SPACE = np.array([[1, 3], [0, 3], [4, 4], [0, 1], [2, 2]])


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


@kernel
def _exchange_effects(data: Data, prior: Prior, guide: Guide, state: State, rng: Generator) -> None:
    """The same for the fixed and temporal effects, with the intercept's fields giving way."""
    scenario = state.effects.scenario
    for k in range(len(scenario)):
        if k == 0 or HAS[scenario[k], TEMPORAL]:
            exchange(data, prior, guide, state, k, scenario[k], rng)
        if k > 0 and prior.select:
            other = _SAME_IN_SPACE[scenario[k], int(2 * rng.random())]
            exchange(data, prior, guide, state, k, other, rng)


@kernel
def _update_weights(prior: Prior, state: State, rng: Generator) -> None:
    """The stick-breaking weights given the labels."""
    now, weights, lattice = state.effects, state.sticks, state.car.lattice
    for k in range(len(now.labels)):
        own = now.labels[k].copy()
        if HAS[now.scenario[k], SPATIAL]:
            sticks.swap_neighbours(prior, weights, k, now.atoms[k], now.labels[k], rng)
        for i in range(len(own)):
            own[i] = now.labels[k, i] if HAS[now.scenario[k], SPATIAL] else -1
        sticks.update_breaks(prior, weights, k, own, rng)
        if prior.area_weights:
            sticks.update_phi(lattice, weights, k, own, rng)
            if rng.random() < 0.5:  # costly, and not what limits the mixing
                sticks.update_phi_prior(lattice, prior, weights, k, own, rng)


@kernel
def _update_clusters(
    data: Data, prior: Prior, guide: Guide, state: State, paired: bool, rng: Generator
) -> None:
    """Each spatial effect given its weights; then, if `paired`, together with the intercept's."""
    now = state.effects
    chances = [labels.log_weights(prior, state.sticks, k) for k in range(len(now.labels))]
    for k in range(len(now.labels)):
        if HAS[now.scenario[k], SPATIAL]:
            labels.swap_atoms(chances[k], now.atoms[k], now.labels[k], rng)
        update_spatial(data, prior, guide, state, k, chances[k], rng)
        effect.update_precisions(data, prior, now, k, rng)
    if paired:  # the intercept's atoms stay out of eta until its labels are drawn, last
        labels.add_atoms(data, now, 0, -1.0)
        for k in range(1, len(now.labels)):
            if HAS[now.scenario[k], FIXED]:
                labels.update_labels(data, prior, now, chances[0], k, chances[k], rng)
        labels.update_intercept_labels(data, now, chances[0], rng)
    for k in range(len(now.labels)):
        if not HAS[now.scenario[k], SPATIAL]:
            labels.draw_prior_labels(prior, state.sticks, k, now.labels[k], rng)


@kernel
def _update_fields(data: Data, prior: Prior, state: State, rng: Generator) -> None:
    """The CAR field and the independent one, with their precisions, and the pivots."""
    shape, rate = prior.precision[0, SPATIAL, 0], prior.precision[0, SPATIAL, 1]
    for field in (state.car, state.noise):
        for k in range(len(field.values)):
            fields.update_sites(data, state.effects.eta, field, k, rng)
            fields.rescale(data, state.effects.eta, field, k, shape, rate, rng)
    for _ in range(4):  # the slowest part to mix, and cheap because it needs no likelihood
        fields.split_intercept(state.car, state.noise, rng)
        for field in (state.car, state.noise):
            fields.update_field_precision(field, shape, rate, rng)
            for k in range(1, len(state.effects.alpha) if prior.pivot > 0.0 else 0):
                update_pivot(data.gaps, state.effects, field, k, prior.pivot, rng)


@kernel
def _update_drifts(
    data: Data, prior: Prior, guide: Guide, state: State, climb: bool, rng: Generator
) -> None:
    """The two area-time effects, with their precisions and correlations."""
    eta, (shape, rate) = state.effects.eta, prior.drift
    drift.split_series(data.gaps, state.smooth, state.rough, rng)
    for layer in (state.smooth, state.rough):
        drift.update_series(data, guide, eta, layer, climb, rng)
        drift.split_level(data.gaps, layer, state.noise, rng)
        drift.update_drift_prior(data.gaps, layer, shape, rate, rng)
        for _ in range(2):
            drift.reshape_series(data, guide, eta, layer, state.noise, shape, rate, rng)


@kernel
def _record(state: State, trace: Trace, draw: int) -> None:
    now, weights, car, noise, smooth, rough = state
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
    for i in range(trace.atoms.shape[1]):
        trace.atoms[draw, i] = trace.spatial[draw, 0, i]
    for k in range(1, len(now.labels)):
        trace.alpha[draw, 0] += now.pivot[k] * trace.alpha[draw, k]
        for t in range(now.gamma.shape[1]):
            trace.temporal[draw, 0, t] += now.pivot[k] * trace.temporal[draw, k, t]
        for i in range(now.labels.shape[1]):
            trace.spatial[draw, 0, i] += now.pivot[k] * trace.spatial[draw, k, i]
    for k in range(len(car.values)):
        if not len(now.labels):
            trace.precision[draw, k, SPATIAL] = car.precision[k, k]
        for i in range(car.values.shape[1]):
            trace.spatial[draw, k, i] += car.values[k, i] + (noise.values[0, i] if k == 0 else 0.0)
    if len(car.values):
        trace.field_precision[draw, 0] = car.precision[0, 0]
        trace.field_precision[draw, 1] = noise.precision[0, 0]
    for j, layer in enumerate((smooth, rough)):
        trace.field_precision[draw, 2 + j], trace.rho[draw, j] = layer.precision[0], layer.rho[0]
    for i in range(len(smooth.values)):
        for t in range(smooth.values.shape[1]):
            trace.cells[draw, i, t] = smooth.values[i, t] + rough.values[i, t]


def _compile(digest: int) -> Callable[..., int]:
    """numba's cache watches only this file, and what the function closes over: so the digest."""

    @entry_point
    def advance(
        data: Data,
        prior: Prior,
        guide: Guide,
        state: State,
        trace: Trace,
        thin: int,
        climb: bool,
        rng: Generator,
    ) -> int:
        """Fill `trace`, making `thin` sweeps for each of its draws."""
        now, gaussian = state.effects, len(state.noise.values) > 0
        for draw in range(len(trace.alpha)):
            for _ in range(thin):
                # Moves that hold the fields still add little where there are fields, but they
                # need no guide, and so rescue a chain from a poor one.
                unguided = not gaussian or rng.random() < (0.5 if climb else 0.1)
                if unguided:
                    _update_effects(pivoted(data, now), prior, now, climb, rng)
                if gaussian:
                    _exchange_effects(data, prior, guide, state, rng)
                    _update_fields(data, prior, state, rng)
                if len(state.rough.values):
                    _update_drifts(data, prior, guide, state, climb, rng)
                for k in range(len(now.alpha)):
                    effect.update_precisions(data, prior, now, k, rng)
                if len(now.labels):
                    _update_weights(prior, state, rng)
                    _update_clusters(pivoted(data, now), prior, guide, state, unguided, rng)
            _record(state, trace, draw)
        return digest

    return advance


advance = _compile(source_digest())
