"""A few rows that stand for a large table when its design is learned.

Knots, bases and levels depend only on which values occur, not on how often. So one row for each
distinct time, place and label gives the design that the whole table would.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from stvcm.design.coordinates import Coordinates
from stvcm.formula.expressions.names import Names
from stvcm.inputs.strays import MOST_STRAYS
from stvcm.model.fitting.request import Request

MOST_POINTS = 250_000  # distinct values of a smooth's variables
_FEW = 1000  # of anything else: enough to see that it varies, and to find a coded factor's levels

# Sets of columns, each with how many of its distinct combinations to keep.
Keys = Mapping[tuple[str, ...], float]


def sketch_keys(request: Request, top: pd.DataFrame, coordinates: Coordinates) -> Keys:
    """What the design will need to see. `top` holds the table's first rows."""
    parsed, keys = request.parsed, dict[tuple[str, ...], float]()

    def add(expressions: tuple[str, ...], most: float, labels_only: bool = False) -> None:
        found = [c for e in expressions for c in Names.find(e, top, request.context).columns]
        columns = tuple(sorted({c for c in found if not labels_only or top[c].dtype.kind != "f"}))
        if columns:
            keys[columns] = max(keys.get(columns, 0), most)

    for term in ((parsed.response,), *parsed.terms):
        for part in (term, *((factor,) for factor in term)):
            add(part, _FEW)
            add(part, MOST_POINTS, labels_only=True)
    for margin in (margin for smooth in parsed.smooths for margin in smooth.margins):
        add(tuple(coordinates.aliases.get(v, v) for v in margin.variables), MOST_POINTS)
    for smooth in parsed.smooths:
        add(smooth.variables if smooth.of_levels else (), np.inf, labels_only=True)
    for effect in parsed.random:
        add(effect.factor, np.inf)
    if parsed.group is not None:
        add((parsed.group,), np.inf)
    return keys


@dataclass(frozen=True, eq=False)
class Sketch:
    """Representative rows, and a count of all rows. Sketches add."""

    keys: Keys
    frame: pd.DataFrame
    rows: int
    complete: int
    missing: Counter[str]  # by column

    def __add__(self, other: Sketch) -> Sketch:
        frames = [sketch.frame for sketch in (self, other) if len(sketch.frame)] or [self.frame]
        # pandas forgets that a column holds labels when two parts have different categories.
        # They are joined in the order in which they come, as compute() would.
        labelled = {
            name: union_categoricals([self.frame[name][:0], other.frame[name][:0]]).dtype
            for name in self.frame.select_dtypes("category")
        }
        return Sketch(
            self.keys,
            representatives(pd.concat(frames).astype(labelled), self.keys),
            self.rows + other.rows,
            self.complete + other.complete,
            self.missing + other.missing,
        )


def representatives(frame: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """A row for each distinct key, and the rows that hold each column's extremes."""
    keep = np.arange(len(frame)) < 10
    for columns, most in keys.items():
        hashes = pd.util.hash_pandas_object(frame[list(columns)], index=False)
        first = np.flatnonzero(~hashes.duplicated())
        if len(first) > most:  # the smallest hashes are a sample that no row order can change
            first = first[np.argpartition(hashes.to_numpy()[first], int(most))[: int(most)]]
        keep[first] = True
    for _, column in frame.items():
        if len(column) and column.dtype.kind in "iufmM":
            # More than the least and the greatest, or a long tail would look like a stray value.
            values = column.reset_index(drop=True).drop_duplicates()
            for end in (values.nsmallest, values.nlargest):
                keep[end(MOST_STRAYS + 1).index] = True
    return frame[keep]
