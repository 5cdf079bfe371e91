"""Notice rows that are copies of others, as a join leaves them, and not ties by chance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import gammainc

from stvcm.design.response import Response
from stvcm.errors import listing, warn
from stvcm.inputs.columns import distinct_rows

_CHANCE = 1e-3  # of so many ties, below which they are taken for copies


def warn_of_copies(frame: pd.DataFrame, response: Response) -> None:
    """`frame` holds the model's columns. A cell is a set of rows that differ in response alone."""
    repeated = frame.duplicated().to_numpy()
    if not repeated.any():
        return
    y, weights = response.read(frame)
    others = [pd.factorize(frame[c])[0] for c in frame if c not in response.source.columns]
    cell = distinct_rows(np.column_stack([weights, *others]))[1]
    values, value = np.unique(y, return_inverse=True)
    # Responses pile up at zero and at their limits, which are all that a binary one has.
    telling = (y != 0) & (y > values[0]) & (y < values[-1])
    if not (repeated & telling).any():
        return
    ties, expected = _ties(cell[telling], value[telling], values)
    if ties > 2 * expected and gammainc(ties, expected) < _CHANCE:  # a Poisson tail
        warn(
            f"{repeated.sum():,} of {len(frame):,} rows repeat an earlier row's place, time, "
            f"covariates and {response.name!r} exactly, as at index "
            f"{listing(frame.index[repeated & telling][:3])}. correlation= takes them as proof "
            "that there is no noise, which distorts its estimates and the intervals. Remove "
            "copies with data.drop_duplicates(), and average measurements that really repeat."
        )


def _ties(cell: np.ndarray, value: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The pairs in a cell that share a value, and a generous count of those that chance gives."""
    found, number = distinct_rows(np.column_stack([cell, value]))
    (own, value), count = found.T.astype(int), np.bincount(number)
    elsewhere = np.bincount(value)[value] - 1
    # A value that other cells have is as likely to come up again in this one.
    common = count * (np.bincount(cell)[own] - 1) * elsewhere / len(found) / 2
    # Rounding makes ties about as often as it makes values that are one unit apart. Those are
    # neighbours among all the values, or else, as a place may have a unit of its own, a gap recurs.
    gaps = np.where(np.diff(own) == 0, np.diff(values[value]), np.inf)
    unit = np.where(elsewhere[:-1] + elsewhere[1:], 1, np.diff(values).min() / gaps)
    kind = distinct_rows(np.column_stack([own[1:], gaps.astype(np.float32)]))[1]
    near = np.where(np.bincount(kind)[kind] > 1, 1, unit * (np.diff(value) == 1))
    near *= np.isfinite(gaps) * count[:-1] * count[1:]
    return float(count @ (count - 1) / 2), float(common.sum() + near.sum())
