"""`reapportion`: carrying counts and rates from old boundaries to new ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import numeric
from stvcm.inputs.labels import Levels, respelled
from stvcm.inputs.strays import warn_of_strays
from stvcm.inputs.tables import as_frame, complete_rows, require_columns


def reapportion(
    data: Any,
    relationship: Any,
    *,
    area: str,
    counts: str | Sequence[str] = (),
    rates: str | Sequence[str] | Mapping[str, str] = (),
    time: str | None = None,
    ends: Sequence[str] = ("from", "to"),
    weight: str = "weight",
) -> pd.DataFrame:
    """Carry counts and rates across a change of boundaries, as between two censuses.

    Parameters
    ----------
    data : table
        A row for each old area, or for each old area and `time`.
    relationship : table
        A row for each overlap of an old area with a new one.
    area, time : str
        The columns of `data` with the old areas' labels and, optionally, the times.
    counts : names of columns
        Each is divided among the new areas in proportion to the weights, keeping its total.
    rates : names of columns, or a mapping from each to the count that it is a rate of
        Each is averaged over a new area's overlaps, weighted by their part of that count, as in
        ``rates={"income": "households"}``; or by the weights, if no count is named.
    ends : pair of str
        The columns of `relationship` with the old and the new labels.
    weight : str
        Its column with each overlap's size (population, say) or its share of the old area.

    Returns
    -------
    DataFrame
        A row for each new area and time. A value that needs a missing one is NaN, with a warning.

    Examples
    --------
    >>> import stvcm
    >>> old = {"tract": ["a", "b"], "people": [100, 50], "poor": [0.1, 0.4]}
    >>> links = {"from": ["a", "a", "b"], "to": ["A", "B", "B"], "weight": [0.5, 0.5, 1]}
    >>> stvcm.reapportion(old, links, area="tract", counts="people", rates={"poor": "people"})
      tract  people  poor
    0     A    50.0  0.10
    1     B   100.0  0.25
    """
    frame, links = as_frame(data), as_frame(relationship, "relationship")
    counts = [counts] if isinstance(counts, str) else list(counts)
    rates = [rates] if isinstance(rates, str) else rates
    bases: dict[str, Any] = dict(rates) if isinstance(rates, Mapping) else dict.fromkeys(rates)
    if not (counts or bases) or set(counts) & set(bases):
        raise ValueError("Name each column to carry over once, in either counts= or rates=.")
    needed = [*counts, *bases, *filter(None, bases.values())]
    require_columns(frame, needed, role="reapportion()")
    old, new, sizes, are_shares = _read_overlaps(links, ends, weight)
    if are_shares and (unbased := [name for name, base in bases.items() if base is None]):
        raise DataError(
            f"{weight!r} holds shares of the old areas, which do not say how large the overlaps "
            f"are. Name the count that each rate is of, as in rates={{{unbased[0]!r}: 'people'}}."
        )
    shares = sizes @ sparse.diags(1 / np.ravel(sizes.sum(axis=0)))
    cells, times = _locate_rows(frame, area, time, old)

    columns = {name: numeric(frame[name], name) for name in needed}
    for name, values in columns.items():
        warn_of_strays(values, name, frame.index)

    def grid(name: str) -> np.ndarray:
        values = np.full((len(old.labels), len(times)), np.nan)
        values[cells] = columns[name]
        return values

    carried = {name: shares @ grid(name) for name in counts}
    for name, base in bases.items():
        spread, size = (shares, grid(base)) if base else (sizes, np.ones(grid(name).shape))
        total = spread @ size
        # An area with nobody in it has no rate, and needs none.
        summed = spread @ np.where(size == 0, 0, size * grid(name))
        carried[name] = summed / np.where(total > 0, total, np.nan)

    # New areas that no row of the data touches are outside the study.
    reached = sizes @ np.bincount(cells[0], minlength=len(old.labels)) > 0
    labels = pd.Index(new.labels)[reached]
    result = pd.DataFrame({area: labels.repeat(len(times))})
    if time is not None:
        result[time] = times[np.tile(np.arange(len(times)), len(labels))]
    for name, values in carried.items():
        result[name] = values[reached].ravel()
    if (lacking := result.isna()).to_numpy().any():
        warn(
            f"{listing(result.columns[lacking.any()])} came out NaN for new areas "
            f"{listing(result[area][lacking.any(axis=1)].unique())}: an old area that they overlap "
            "lacks a row or a value, or they have none of the count that a rate is of."
        )
    return result


def _read_overlaps(
    links: pd.DataFrame, ends: Sequence[str], weight: str
) -> tuple[Levels, Levels, sparse.csr_matrix, bool]:
    """The old and new areas, the (new, old) matrix of weights, and whether those are shares."""
    if isinstance(ends, str) or len(ends) != 2:
        raise ValueError(f"ends={ends!r} must name the columns of the old and the new labels.")
    require_columns(links, [*ends, weight], role="reapportion()", table="relationship")
    size = numeric(links[weight], weight)
    old, new = (Levels.learn(links[name], name) for name in ends)
    source, target = old.codes(links[ends[0]]), new.codes(links[ends[1]])
    if (bad := ~(size >= 0) | (source < 0) | (target < 0)).any():
        raise DataError(
            f"Rows {listing(links.index[bad])} of relationship lack a label or a weight, or have "
            "a negative weight. Correct or remove them."
        )
    if (twice := pd.MultiIndex.from_arrays([source, target]).duplicated()).any():
        raise DataError(
            f"Rows {listing(links.index[twice])} of relationship repeat an earlier overlap. "
            "Drop them or, if they are separate pieces, add up their weights."
        )
    totals, labels = np.bincount(source, size), pd.Index(old.labels)
    if (totals == 0).any():
        raise DataError(
            f"The weights of old areas {listing(labels[totals == 0])} are all zero, so they cannot "
            "be divided. Weight them by land area, or remove them from both tables."
        )
    whole = next((w for w in (1, 100) if np.isclose(totals, w, rtol=0.02).mean() > 0.5), None)
    if whole and (partial := ~np.isclose(totals, whole, rtol=0.02)).any():
        warn(
            f"The shares of old areas {listing(labels[partial])} do not add up to {whole}, and "
            "are rescaled so that they do. Check that relationship has all their overlaps."
        )
    sizes = sparse.csr_matrix((size, (target, source)), (len(new.labels), len(labels)))
    sizes.eliminate_zeros()  # or a missing value would spread along a mere touch
    return old, new, sizes, whole is not None


def _locate_rows(
    frame: pd.DataFrame, area: str, time: str | None, old: Levels
) -> tuple[tuple[np.ndarray, np.ndarray], pd.Index]:
    """Each row's old area and time as positions, and the times."""
    keys = [area] if time is None else [area, time]
    require_columns(frame, keys, role="reapportion()")
    complete_rows(frame, keys, "raise")
    given = Levels.learn(frame[area], area)
    if strangers := sorted(set(given.labels) - set(old.labels), key=str):
        raise DataError(
            f"Areas {listing(strangers)} are not in column {old.name!r} of relationship, so "
            f"their counts would be lost.{respelled(strangers, old.labels) or ' Add them.'}"
        )
    when, times = pd.factorize(np.zeros(len(frame)) if time is None else frame[time], sort=True)
    cells = old.codes(frame[area]), when
    if (twice := pd.MultiIndex.from_arrays(cells).duplicated()).any():
        raise DataError(
            f"Areas {listing(frame[area][twice].unique())} have several rows for one time. Name "
            "the column of times with time=, or drop the repeats."
        )
    return cells, pd.Index(times)
