"""The two arguments that every simulation takes."""

from __future__ import annotations

from numbers import Integral

import numpy as np


def check_draws(n_sim: object) -> None:
    if isinstance(n_sim, bool) or not isinstance(n_sim, Integral) or int(n_sim) < 1:
        raise ValueError(f"n_sim={n_sim!r} must be a positive whole number, such as 10_000.")


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed={seed!r} must be a whole number, zero or more.") from None
