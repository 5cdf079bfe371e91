"""Run several chains side by side.

The chains advance in short rounds. Between rounds the progress bar moves and an interrupt is
heard. Each chain carries its own random stream, so the rounds and the workers change nothing.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from stvcm.bayes.counts import Counts
from stvcm.bayes.priors import BayesPriors
from stvcm.bayes.sampler.start import make_data, make_prior, make_state, make_trace
from stvcm.bayes.sampler.state import Data, Prior, State, Trace
from stvcm.bayes.sampler.sweep import advance
from stvcm.runtime import Progress, run_tasks, seeded_batches

Chain = tuple[State, np.random.Generator]

_ROUND_WORK = 2_000_000  # rows x coefficients x sweeps


def _run_round(
    data: Data, prior: Prior, draws: int, thin: int, climb: bool, chain: Chain
) -> tuple[Chain, Trace]:
    # Copies, because another process may be handed read-only arrays, or run a task twice.
    data, prior, (state, rng) = copy.deepcopy((data, prior, chain))
    trace = make_trace(state, draws)
    advance(data, prior, state, trace, thin, climb, rng)
    return (state, rng), trace


def _rounds(total: int, most: int) -> Iterator[tuple[int, int]]:
    """The start and length of each round."""
    most = max(most, 1)
    return ((start, min(most, total - start)) for start in range(0, total, most))


def run_chains(
    counts: Counts,
    model: str,
    priors: BayesPriors,
    *,
    select: bool,
    truncation: int,
    draws: int,
    tune: int,
    thin: int,
    chains: int,
    seed: Any,
    progress: bool | None,
    executor: Executor | None,
) -> Trace:
    """The kept draws, with a first axis for the chain. Chains start in turn all in and all out."""
    data, lattice, offset = make_data(counts, model)
    prior = make_prior(priors, model, select, len(data.x))
    running = []
    for number, (_, stream) in enumerate(seeded_batches(chains, 1, seed)):
        rng = np.random.default_rng(stream)
        state = make_state(data, lattice, offset, prior, model, truncation, number % 2 == 0, rng)
        running.append((state, rng))
    empty = make_trace(running[0][0], 0)
    kept = Trace(*(np.empty((chains, draws, *a.shape[1:]), a.dtype) for a in empty))
    sweeps = _ROUND_WORK // data.x.size

    with (
        ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as threads,
        Progress(chains * (tune + draws * thin), "Sampling", progress) as bar,
    ):

        def step(count: int, every: int, climb: bool) -> list[Trace]:
            work = partial(_run_round, data, prior, count, every, climb)
            done = run_tasks(work, running, executor=executor or threads, progress=False)
            running[:] = [chain for chain, _ in done]
            bar.update(chains * count * every)
            return [trace for _, trace in done]

        for length, climb in ((tune // 2, True), (tune - tune // 2, False)):
            for _, count in _rounds(length, sweeps):
                step(1, count, climb)
        for start, count in _rounds(draws, sweeps // thin):
            for number, trace in enumerate(step(count, thin, False)):
                for whole, part in zip(kept, trace, strict=True):
                    whole[number, start : start + count] = part
    return kept
