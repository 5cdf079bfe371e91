"""One test of "no heterogeneity anywhere", from the largest likelihood ratio."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from stvcm.errors import DataError, warn
from stvcm.inference.monte_carlo import critical_value, simulated_pvalue
from stvcm.local.estimates import local_loglik, maximise, plan
from stvcm.local.families import FAMILIES, Array
from stvcm.local.likelihood import Distances, LocalLikelihood
from stvcm.local.newton import Peaks, climb_global
from stvcm.local.outcome import is_separated
from stvcm.runtime import run_tasks, seeded_batches
from stvcm.storage.files import Saveable

_MOST_DRAWS = 200  # for one replicate that is not separated


@dataclass(frozen=True, eq=False, repr=False)
class LocalHomogeneityTest(Saveable):
    """The result of `LocalFit.homogeneity_test`.

    Attributes
    ----------
    statistic
        The largest likelihood ratio over the focal points.
    pvalue
        The share of data sets, the observed one included, with a ratio at least as large.
    critical_value
        The ratio to exceed at `level`, allowing for the search over all the focal points.
        It is infinite if there are too few replicates to reach that level.
    """

    statistic: float
    pvalue: float
    critical_value: float
    level: float
    _simulated: Array

    def __repr__(self) -> str:
        return (
            f"HomogeneityTest(statistic={self.statistic:.2f}, pvalue={self.pvalue:.3g}, "
            f"critical_value={self.critical_value:.2f}, n_sim={self.n_sim})"
        )

    @property
    def n_sim(self) -> int:
        """The number of bootstrap replicates."""
        return len(self._simulated)

    @property
    def null_distribution(self) -> Array:
        """The largest ratio in each replicate."""
        return self._simulated.copy()


@dataclass(frozen=True, eq=False)
class NullModel:
    """The fitted global model, and the focal points at which its replicates are refitted."""

    family: str
    design: Array
    outcome: Array
    beta: Array
    focal: Array  # distinct
    distances: Distances
    gamma: float | None

    def draw(self, rng: np.random.Generator) -> tuple[LocalLikelihood, Peaks]:
        """A new outcome, with its global fit."""
        mean = FAMILIES[self.family].cdf(self.design @ self.beta)
        for _ in range(_MOST_DRAWS):
            if self.family == "gaussian":
                # Shuffled residuals keep the data's own tails, to which the ratio is sensitive.
                outcome = mean + rng.permutation(self.outcome - mean)
            else:
                outcome = (rng.random(len(mean)) < mean).astype(float)
            problem = LocalLikelihood.build(self.design, outcome, self.family)
            constant = climb_global(problem)
            # The observed data were not separated, so they are compared with data that are not.
            if self.family == "gaussian" or not is_separated(problem, constant):
                return problem, constant
        raise DataError(
            "Nearly every outcome simulated from the global model is separated, so the bootstrap "
            "cannot run. Use fewer terms, or merge rare levels."
        )

    def largest_ratio(self, seed: np.random.SeedSequence) -> float:
        """The test statistic of one replicate."""
        problem, constant = self.draw(np.random.default_rng(seed))
        best = max(
            local_loglik(
                problem, task[0], maximise(problem, constant, self.gamma is None, task)
            ).max()
            for task in plan(problem, self.focal, self.distances, constant, self.gamma)
        )
        return 2 * float(best - problem.loglik(constant.value)[0])


def bootstrap_test(
    null: NullModel,
    statistic: float,
    *,
    n_sim: int,
    level: float,
    seed: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> LocalHomogeneityTest:
    """Compare the observed largest ratio with those of `n_sim` replicates."""
    seeds = [stream for _, stream in seeded_batches(n_sim, 1, seed)]
    ratios = run_tasks(
        null.largest_ratio,
        seeds,
        executor=executor,
        progress=progress,
        description="Bootstrap",
    )
    # A ratio has no unit, so one this small is rounding, and equal to zero.
    simulated = np.array(ratios)
    simulated[simulated <= 1e-7] = 0
    statistic = statistic if statistic > 1e-7 else 0.0
    pvalue, critical = simulated_pvalue(statistic, simulated), critical_value(simulated, level)
    if np.isinf(critical):
        warn(f"With n_sim={n_sim} the test can never reject at level={level}. Raise n_sim.")
    return LocalHomogeneityTest(statistic, pvalue, critical, level, simulated)
