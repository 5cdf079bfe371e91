"""One test of "no heterogeneity anywhere", by simulation from the global model."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from stvcm.errors import DataError, warn
from stvcm.inference.monte_carlo import (
    check_draws,
    critical_value,
    pvalue_relation,
    simulated_pvalue,
)
from stvcm.inputs.limits import check_count
from stvcm.local.families import FAMILIES, Array
from stvcm.local.outcome import is_separated
from stvcm.local.variance.likelihood import LocalLikelihood
from stvcm.local.variance.newton import climb_global
from stvcm.runtime import run_tasks, seeded_batches
from stvcm.storage.files import Saveable

_MOST_DRAWS = 200  # for one replicate that is not separated


@dataclass(frozen=True, eq=False, repr=False)
class LocalHomogeneityTest(Saveable):
    """The result of `LocalFit.homogeneity_test`.

    Attributes
    ----------
    statistic
        The largest likelihood ratio over the focal points or, with a kernel, the fall in AICc.
    pvalue
        The share of data sets, the observed one included, with a statistic at least as large.
        It cannot be less than 1 / (n_sim + 1), and is printed as a bound when it is that.
    critical_value
        The statistic to exceed at `level`, allowing for the search that found it.
        It is infinite if there are too few replicates to reach that level.
    """

    statistic: float
    pvalue: float
    critical_value: float
    level: float
    _simulated: Array

    def __repr__(self) -> str:
        relation = pvalue_relation(self.pvalue, self.n_sim)
        return (
            f"HomogeneityTest(statistic={self.statistic:.2f}, pvalue{relation}{self.pvalue:.3g}, "
            f"critical_value={self.critical_value:.2f}, n_sim={self.n_sim})"
        )

    @property
    def n_sim(self) -> int:
        """The number of bootstrap replicates."""
        return len(self._simulated)

    @property
    def null_distribution(self) -> Array:
        """The statistic in each replicate."""
        return self._simulated.copy()


@dataclass(frozen=True, eq=False)
class NullModel:
    """The fitted global model, and the statistic to compute from each outcome that it gives."""

    family: str
    design: Array
    outcome: Array
    beta: Array
    statistic: Callable[[Array], float]
    wild: bool  # whether a linear model's residuals stay in place, so that uneven noise is null

    def draw(self, rng: np.random.Generator) -> Array:
        """A new outcome."""
        mean = FAMILIES[self.family].cdf(self.design @ self.beta)
        if self.family == "gaussian":
            # Residuals keep the data's own tails, to which the statistic is sensitive.
            if self.wild:
                return mean + rng.choice([-1, 1], len(mean)) * (self.outcome - mean)
            return mean + rng.permutation(self.outcome - mean)
        for _ in range(_MOST_DRAWS):
            outcome = (rng.random(len(mean)) < mean).astype(float)
            problem = LocalLikelihood.build(self.design, outcome, self.family)
            # The observed data were not separated, so they are compared with data that are not.
            if not is_separated(problem, climb_global(problem)):
                return outcome
        raise DataError(
            "Nearly every outcome simulated from the global model is separated, so the bootstrap "
            "cannot run. Use fewer terms, or merge rare levels."
        )

    def replicate(self, seed: np.random.SeedSequence) -> float:
        return self.statistic(self.draw(np.random.default_rng(seed)))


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
    """Compare the observed statistic with those of `n_sim` replicates."""
    if isinstance(n_sim, Integral):  # ahead of the general check, whose limit is far higher
        check_count(n_sim, "replicates", "n_sim=", "Each is a whole fit, and 999 are enough.")
    check_draws(n_sim)
    seeds = [stream for _, stream in seeded_batches(n_sim, 1, seed)]
    simulated = np.array(
        run_tasks(
            null.replicate, seeds, executor=executor, progress=progress, description="Bootstrap"
        )
    )
    # The statistic has no unit, so one this small is rounding, and equal to zero.
    simulated[abs(simulated) <= 1e-7] = 0
    statistic = statistic if abs(statistic) > 1e-7 else 0.0
    pvalue, critical = simulated_pvalue(statistic, simulated), critical_value(simulated, level)
    if np.isinf(critical):
        warn(f"With n_sim={n_sim} the test can never reject at level={level}. Raise n_sim.")
    return LocalHomogeneityTest(statistic, pvalue, critical, level, simulated)
