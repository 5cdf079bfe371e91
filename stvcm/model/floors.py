"""Simulated p-values in a printed table."""

from __future__ import annotations

import pandas as pd

from stvcm.inference.monte_carlo import pvalue_relation


def mark_floor(pvalues: pd.Series, n_sim: int) -> pd.Series:
    """The least p-value that `n_sim` draws can give is only a bound, and is written as one."""
    marked = [f"<= {p:.2g}" if pvalue_relation(p, n_sim) == "<=" else p for p in pvalues]
    return pd.Series(marked, pvalues.index, dtype=object)
