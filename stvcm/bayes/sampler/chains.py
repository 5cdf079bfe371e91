"""Run several chains side by side.

The chains advance in short rounds. Between rounds the progress bar moves and an interrupt is
heard. Each chain carries its own random stream, so the rounds and the workers change nothing.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from stvcm.bayes.counts import Counts
from stvcm.bayes.priors import BayesPriors
from stvcm.bayes.sampler.compiler import announcing
from stvcm.bayes.sampler.start import make_data, make_prior, make_state, make_trace
from stvcm.bayes.sampler.state import Data, Guide, Prior, State, Trace
from stvcm.bayes.sampler.sweep import advance
from stvcm.bayes.sampler.tuning import first_guide, learn_guide, learn_pseudo_priors
from stvcm.runtime import Progress, run_tasks, seeded_batches

Chain = tuple[Prior, State, np.random.Generator]

_ROUND_WORK = 2_000_000  # rows x coefficients x sweeps
_SNAPSHOTS = 10  # states of each chain that a stage of tuning learns from


def _run_round(
    data: Data, guide: Guide, draws: int, thin: int, climb: bool, chain: Chain
) -> tuple[Chain, Trace]:
    # Copies, because another process may be handed read-only arrays, or run a task twice.
    data, guide, (prior, state, rng) = copy.deepcopy((data, guide, chain))
    trace = make_trace(state, draws)
    advance(data, prior, guide, state, trace, thin, climb, rng)
    return (prior, state, rng), trace


def _rounds(total: int, most: int) -> Iterator[tuple[int, int]]:
    """The start and length of each round."""
    most = max(most, 1)
    return ((start, min(most, total - start)) for start in range(0, total, most))


class Chains:
    """Chains that can be tuned, and then sampled again and again. They start all in and all out."""

    def __init__(
        self,
        counts: Counts,
        model: str,
        priors: BayesPriors,
        *,
        select: bool,
        overdispersion: bool,
        truncation: int,
        chains: int,
        seed: Any,
        executor: Executor | None,
    ) -> None:
        self._data, lattice, offset = make_data(counts, model)
        self._prior = prior = make_prior(priors, model, select, self._data)
        start = partial(make_state, self._data, lattice, offset, prior, model, overdispersion)
        streams = (np.random.default_rng(stream) for _, stream in seeded_batches(chains, 1, seed))
        self._chains = [
            (prior, start(truncation, number % 2 == 0, rng), rng)
            for number, rng in enumerate(streams)
        ]
        self._guide = first_guide(self._data, self._chains[0][1])
        self._executor, self._sweeps = executor, _ROUND_WORK // self._data.x.size

    def compile(self, progress: bool | None) -> None:
        """Make no sweeps, here, so that the workers find the sampler in memory or on disk."""
        with nullcontext() if progress is False else announcing():
            _run_round(self._data, self._guide, 0, 1, False, self._chains[0])

    def tune(self, sweeps: int, bar: Progress) -> None:
        """Run four stages, learning after the first three.

        In the first two, large gains in likelihood are always accepted, and the chains that began
        all in stay so, to show what the pseudo-priors should be.
        """
        for stage, length in enumerate(np.diff(np.arange(5) * sweeps // 4).tolist()):
            held = self._prior._replace(select=self._prior.select and stage >= 2)
            self._set_priors(held, self._prior)
            seen = []
            for _, part in _rounds(length, -(-length // _SNAPSHOTS)):
                for _, count in _rounds(part, self._sweeps):
                    self._advance(1, count, stage < 2, bar)
                seen.append([state for _, state, _ in self._chains])
            if stage < 3 and len(seen) > 1:  # the first may still be far from the posterior
                self._guide = learn_guide(self._data, [s for states in seen[1:] for s in states])
                if stage == 1:
                    all_in = [s for states in seen[1:] for s in states[::2]]
                    self._prior = learn_pseudo_priors(self._prior, all_in)

    def sample(self, draws: int, thin: int, bar: Progress) -> Trace:
        """The next draws, with a first axis for the chain."""
        empty = make_trace(self._chains[0][1], 0)
        kept = Trace(*(np.empty((len(self._chains), draws, *a.shape[1:]), a.dtype) for a in empty))
        for start, count in _rounds(draws, self._sweeps // thin):
            for number, trace in enumerate(self._advance(count, thin, False, bar)):
                for whole, part in zip(kept, trace, strict=True):
                    whole[number, start : start + count] = part
        return kept

    def _set_priors(self, *in_turn: Prior) -> None:
        self._chains = [(in_turn[i % 2], *chain[1:]) for i, chain in enumerate(self._chains)]

    def _advance(self, draws: int, thin: int, climb: bool, bar: Progress) -> list[Trace]:
        work = partial(_run_round, self._data, self._guide, draws, thin, climb)
        with ThreadPoolExecutor(min(len(self._chains), os.cpu_count() or 1)) as threads:
            done = run_tasks(work, self._chains, executor=self._executor or threads, progress=False)
        self._chains = [chain for chain, _ in done]
        bar.update(len(done) * draws * thin)
        return [trace for _, trace in done]
