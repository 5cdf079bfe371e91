"""The neighbourhood variable: what the areas next door had in the same period."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import warn
from stvcm.inputs.adjacency import read_adjacency
from stvcm.inputs.columns import numeric
from stvcm.inputs.labels import Levels
from stvcm.inputs.tables import as_frame, require_columns
from stvcm.mixed_frequency.keys import (
    column_names,
    combine,
    has_values,
    name_rows,
    refuse_duplicates,
)


def neighbour_mean(
    data: Any, column: str, *, adjacency: Any, unit: str, time: str | Sequence[str]
) -> pd.Series:
    """The mean of a column over each unit's neighbours in the same period.

    Parameters
    ----------
    data
        A table with one row for each unit and period.
    column
        What to average. Use a covariate, or the response of an earlier period: the neighbours'
        current response depends on the unit's own error, which biases its coefficient.
    adjacency
        An edge list, a dict of neighbours, a labelled square matrix, or a libpysal graph.
    unit
        The column with the labels that `adjacency` uses.
    time
        The column of periods. Add others to stay within them too, as in ``["year", "crop"]``.

    Returns
    -------
    Series
        On the data's index. A neighbour without a value is left out of the mean, and a row with
        no such neighbour is NaN; a warning names the rows of both kinds.

    Examples
    --------
    >>> data = {"farm": ["a", "b", "c"], "year": [1, 1, 1], "z": [1.0, 2.0, 5.0]}
    >>> edges = [("a", "b"), ("b", "c")]
    >>> neighbour_mean(data, "z", adjacency=edges, unit="farm", time="year").tolist()
    [2.0, 3.0, 2.0]
    """
    if not isinstance(unit, str):
        raise ValueError("unit= takes the one column that adjacency labels; put others in time=.")
    frame, within = as_frame(data), column_names("time", time)
    keys = [unit, *within]
    require_columns(frame, [column, *keys], "neighbour_mean()")
    keyed = has_values(frame, keys)
    rows, values = frame[keyed], numeric(frame[column], column)[keyed]
    graph = read_adjacency(adjacency, rows[unit], unit)
    area = graph.index(rows[unit])
    period = combine([Levels.learn(rows[name], name).codes(rows[name]) for name in within])
    remedy = "Keep one row for each, or add the column that tells them apart to time=."
    refuse_duplicates(rows, keys, combine([area, period]), "data", remedy)

    contacts, seen = graph.matrix(), ~np.isnan(values)

    def over_neighbours(weights: np.ndarray) -> np.ndarray:
        shape = len(graph.labels), period.max() + 1
        table = sparse.csr_array((weights[seen], (area[seen], period[seen])), shape=shape)
        return np.asarray((contacts @ table)[area, period]).ravel()

    count = over_neighbours(np.ones(len(rows)))
    for lacking, consequence in [
        (count == 0, "no neighbour with a value, and are NaN"),
        ((count > 0) & (count < contacts.sum(axis=1)[area]), "a mean over only some neighbours"),
    ]:
        if lacking.any():
            named = name_rows(rows, keys, np.flatnonzero(lacking))
            warn(f"For {column!r}, {lacking.sum():,} rows have {consequence}: {named}.")
    means = np.full(len(frame), np.nan)
    means[keyed] = over_neighbours(values) / np.where(count > 0, count, np.nan)
    return pd.Series(means, index=frame.index, name=f"neighbour_{column}")
