"""New responses from a fitted model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from stvcm.errors import DataError
from stvcm.inference.monte_carlo import check_draws, generator
from stvcm.inputs.limits import check_memory
from stvcm.linalg.blas import one_thread_pool
from stvcm.linalg.rows import Rows
from stvcm.model.fitted import FittedModel


@one_thread_pool()
def simulate(model: FittedModel, n: int, seed: int | None) -> pd.DataFrame:
    """By the draws that the bootstrap uses. Rows that the fit did not use get NaN."""
    check_draws(n, "n")
    rng, family, index = generator(seed), model.solution.family, model.table().index
    if not family.has_likelihood:
        raise DataError(
            f"The {family.name} family gives only a mean and a variance, so it cannot be "
            'simulated. Fit a family with a distribution, such as "negative_binomial".'
        )
    check_memory(16 * n * len(index), f"n={n:,} draws of {len(index):,} rows", "Lower n.")
    problem = model.problem(with_rows=True)
    rows = problem.sample
    assert isinstance(rows, Rows) and model.mask is not None
    if family.counts_trials and not np.allclose(rows.weights, np.rint(rows.weights)):
        raise DataError(
            "A binomial response is simulated from its number of trials, and the weights are not "
            "all whole numbers. Fit with the trials as weights."
        )
    draws, position = np.full((n, len(index)), np.nan), np.flatnonzero(model.mask.keep)[rows.order]
    for draw in draws:
        drawn = problem.resampled(model.solution, rng).sample
        assert isinstance(drawn, Rows)
        draw[position] = np.where(rows.weights > 0, drawn.y, np.nan)
    return pd.DataFrame(draws.T, index)
