"""The data of a kernel regression, and the walk over its focal points that every task shares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from stvcm.local.families import Array
from stvcm.local.kernel.weights import Neighbourhood, WindowKernel, groups
from stvcm.local.kernel.windows import fit_windows
from stvcm.local.regression import Standardised
from stvcm.runtime import run_tasks

Answer = TypeVar("Answer")

_TASK_PAIRS = 2_000_000  # of focal point and observation: enough to be worth sending to a worker


@dataclass(frozen=True, eq=False)
class KernelModel:
    """Everything but the bandwidth."""

    kernel: WindowKernel
    design: Array  # (observations, k)
    outcome: Array
    points: Array  # (observations, 2)
    problem: Standardised
    start: Array  # the global model's b

    @classmethod
    def build(
        cls, kernel: WindowKernel, family: str, design: Array, points: Array, outcome: Array
    ) -> KernelModel:
        problem = Standardised.build(design, outcome, family)
        constant = fit_windows(problem, np.ones((1, len(design))), np.zeros(design.shape[1]))
        return cls(kernel, design, outcome, points, problem, constant.b[0])

    def visit(
        self,
        function: Callable[[KernelModel, Neighbourhood], Answer],
        focal: Array,
        bandwidths: Sequence[float],
        executor: Executor | None = None,
        progress: bool | None = False,
    ) -> tuple[list[Answer], np.ndarray]:
        """Call `function` on each group of the distinct `focal` points.

        Returns its answers, and where each focal point lies when the groups are joined.
        """
        places, place_of = np.unique(focal, axis=0, return_inverse=True)
        parts = groups(places, len(self.points))
        size = max(_TASK_PAIRS // (len(parts[0]) * len(self.points)), 1)
        tasks = run_tasks(
            partial(self._visit_groups, function, bandwidths),
            ([places[part] for part in parts[i : i + size]] for i in range(0, len(parts), size)),
            executor=executor,
            progress=progress,
            description="Local models",
        )
        positions = np.concatenate(parts).argsort()[place_of.ravel()]
        return [answer for task in tasks for answer in task], positions

    def _visit_groups(
        self,
        function: Callable[[KernelModel, Neighbourhood], Answer],
        bandwidths: Sequence[float],
        task: list[Array],
    ) -> list[Answer]:
        near = (Neighbourhood.around(group, self.points, self.kernel, bandwidths) for group in task)
        return [function(self, neighbourhood) for neighbourhood in near]
