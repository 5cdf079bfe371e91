"""What every simulated test shares: its arguments, its p-value and its critical value."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from stvcm.inputs.limits import check_count

_ROUNDING = 1e-8  # of the largest draw: statistics that differ by less count as equal


def check_draws(n_sim: object, argument: str = "n_sim") -> None:
    if isinstance(n_sim, bool) or not isinstance(n_sim, Integral) or int(n_sim) < 1:
        raise ValueError(f"{argument}={n_sim!r} must be a positive whole number, such as 10_000.")
    check_count(int(n_sim), "draws", f"{argument}=", "Use fewer, such as 100_000.")


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed={seed!r} must be a whole number, zero or more.") from None


def simulated_pvalue(statistic: float, null: np.ndarray) -> float:
    """(1 + the draws that are at least as large) / (1 + all draws).

    The observed statistic counts among the draws, which makes the test exact and p never 0.
    """
    return float((1 + (null + _tie(null) >= statistic).sum()) / (1 + len(null)))


def critical_value(null: np.ndarray, level: float) -> float:
    """What a statistic must exceed for a p-value of at most 1 - level; infinite if none can."""
    allowed = min(int((1 - level) * (1 + len(null)) + 1e-9), len(null))
    return float(np.sort(null)[-allowed] + _tie(null)) if allowed else np.inf


def _tie(null: np.ndarray) -> float:
    return _ROUNDING * float(np.abs(null[np.isfinite(null)]).max(initial=0))


def pvalue_relation(pvalue: float, n_sim: int) -> str:
    """The sign to print: "<=" where no draw was as extreme, so the p-value is only a bound."""
    return "<=" if pvalue * (n_sim + 1) < 1.5 else "="


def mark_floor(pvalues: pd.Series, n_sim: int) -> pd.Series:
    """The least p-value that `n_sim` draws can give is only a bound, and is written as one."""
    marked = [f"<= {p:.2g}" if pvalue_relation(p, n_sim) == "<=" else p for p in pvalues]
    return pd.Series(marked, pvalues.index, dtype=object)
