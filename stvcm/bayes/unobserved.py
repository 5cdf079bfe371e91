"""The areas and times that have no count, and the covariates at which their risk is estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Unobserved:
    """U cells: first those that have a row in the table, in its order, and then the rest."""

    index: pd.Index  # the row's label, or else a negative number that labels no row
    area: np.ndarray  # (U,)
    time: np.ndarray  # (U,)
    x: np.ndarray  # (U, p) on the scale of `Counts.x`
    imputed: np.ndarray  # (U,) whether x is a guess


def find_unobserved(
    shape: tuple[int, int], cell: np.ndarray, x: np.ndarray, used: np.ndarray, index: pd.Index
) -> Unobserved:
    """The cells of an (areas, times) grid that no row in `used` falls in.

    The other arguments have an entry for every row of the table: `cell` is area * times + time, or
    -1 if unknown, and `x` is NaN where a covariate is missing.
    """
    spare = np.flatnonzero((cell >= 0) & ~np.isin(cell, cell[used]))
    spare = spare[~pd.Index(cell[spare]).duplicated()]
    rowless = np.setdiff1d(np.arange(shape[0] * shape[1]), cell)
    below = min(index.min(), 0) if pd.api.types.is_numeric_dtype(index) else 0
    labels = index[spare].append(pd.Index(below - 1 - np.arange(len(rowless))))

    grid, rows = np.full((*shape, x.shape[1]), np.nan), np.append(used, spare)
    grid[np.divmod(cell[rows], shape[1])] = x[rows]
    area, time = np.divmod(np.append(cell[spare], rowless), shape[1])
    imputed = ~np.isfinite(grid[area, time]).all(axis=1)
    values = np.where(imputed[:, None], _additive_guess(grid)[area, time], grid[area, time])
    return Unobserved(labels, area, time, values, imputed)


def _additive_guess(grid: np.ndarray) -> np.ndarray:
    """The overall mean, plus the area's departure from it, plus the time's; 0 for one unknown."""
    known, guess = np.isfinite(grid), np.zeros(grid.shape)
    for axes in ((0, 1), 1, 0):
        total = np.where(known, grid - guess, 0).sum(axis=axes, keepdims=True)
        guess += total / known.sum(axis=axes, keepdims=True).clip(min=1)
    return guess
