"""Fit the paper's model at a set of focal points, a batch at a time."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from stvcm.local.families import Array
from stvcm.local.variance.estimates import Estimates, describe, local_loglik
from stvcm.local.variance.likelihood import Distances, LocalLikelihood
from stvcm.local.variance.newton import Peaks, climb, climb_global
from stvcm.local.variance.search import Hints, scout, search
from stvcm.runtime import run_tasks

NONNEGATIVE = "nonnegative"

_LARGEST_G = 1e8  # beyond it, rounding in the distances shows in the weights
_TASK_PAIRS, _TASK_POINTS = 2_000_000, 1000

Task = tuple[Distances, Hints]


def read_gamma(gamma: Any) -> float | str | None:
    """Check the argument of `fit_local`."""
    if gamma is None or (isinstance(gamma, str) and gamma == NONNEGATIVE):
        return gamma
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not np.isfinite(float(gamma)):
        raise ValueError(
            f"gamma={gamma!r} must be one finite number, None to estimate it, or "
            f"{NONNEGATIVE!r} to estimate it under the bound gamma >= 0."
        )
    return float(gamma)


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """Everything but the outcome, which a bootstrap replaces."""

    family: str
    design: Array  # (observations, k)
    points: Array  # (observations, 2)
    gamma: float | str | None  # as `read_gamma` returns it

    @property
    def fixed(self) -> float | None:
        """Gamma, unless it is estimated."""
        return None if isinstance(self.gamma, str) else self.gamma

    def estimate(
        self, outcome: Array, focal: Array, executor: Executor | None, progress: bool | None
    ) -> Estimates:
        """Fit the local model at each row of `focal`."""
        places, place_of = np.unique(focal, axis=0, return_inverse=True)
        problem, constant, tasks = self._plan(outcome, places)
        parts = run_tasks(
            partial(_run, problem, constant, self.fixed is None),
            tasks,
            executor=executor,
            progress=progress,
            description="Local models",
        )
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Estimates(*(np.concatenate(field)[place_of.ravel()] for field in fields))

    def largest_ratio(self, places: Array, outcome: Array) -> float:
        """The largest likelihood ratio against the global model at distinct places, or 0."""
        problem, constant, tasks = self._plan(outcome, places)
        maximise = partial(_maximise, problem, constant, self.fixed is None)
        best = max(local_loglik(problem, task[0], maximise(task)).max() for task in tasks)
        return max(2 * float(best - problem.loglik(constant.value)[0]), 0.0)

    def _plan(self, outcome: Array, places: Array) -> tuple[LocalLikelihood, Peaks, list[Task]]:
        """The likelihood, its global fit, and distinct places in batches with starting values."""
        problem, gamma = LocalLikelihood.build(self.design, outcome, self.family), self.fixed
        if self.gamma == NONNEGATIVE:
            problem = replace(problem, least_g=0.0)
        constant, distances = climb_global(problem), Distances.between(places, self.points, gamma)
        if gamma is None:
            hints = scout(problem, places, distances, constant)
        else:
            if abs(gamma) > _LARGEST_G / distances.span.max():
                raise ValueError(
                    f"gamma={gamma:g} would give all the weight to one place. It is per squared "
                    f"unit of distance: for these coordinates, try {1 / distances.span.max():.1g}."
                )
            start = np.tile(constant.theta, (len(places), 1))
            start[:, -1] = gamma * distances.span / problem.power
            hints = Hints(start, np.ones(len(places), dtype=bool))
        size = int(np.clip(_TASK_PAIRS // len(outcome), 1, _TASK_POINTS))
        batches = (slice(first, first + size) for first in range(0, len(places), size))
        return problem, constant, [(distances[batch], hints[batch]) for batch in batches]


def _maximise(problem: LocalLikelihood, constant: Peaks, free: bool, task: Task) -> Peaks:
    distances, hints = task
    if free:
        return search(problem, distances, constant, hints)
    return climb(problem, distances, hints.start, free=False)


def _run(problem: LocalLikelihood, constant: Peaks, free: bool, task: Task) -> Estimates:
    return describe(problem, task[0], _maximise(problem, constant, free, task), free=free)
