"""Read which areas touch, from any of the usual forms, and match them to the data by label."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stvcm.errors import DataError, listing, warn
from stvcm.inputs.columns import as_series, numeric
from stvcm.inputs.labels import Levels, loose_label, plain_label, respelled, sort_labels
from stvcm.inputs.tables import as_frame

_FORMS = (
    "a two-column edge list, a dict of neighbours, a square DataFrame with the areas as index "
    "and columns, or a libpysal or networkx graph"
)
_ENDS = (("from", "to"), ("source", "target"), ("focal", "neighbor"))

Pairs = list[tuple[Any, Any]]  # An area paired with itself is listed without a neighbour.


@dataclass(frozen=True, eq=False)
class Graph:
    """Areas and their contacts.

    Attributes
    ----------
    labels
        Every area, with or without data, sorted.
    edges
        Positions in `labels`, shape (m, 2): each pair once, the smaller first.
    name
        The column that holds the areas.
    """

    labels: tuple[Any, ...]
    edges: np.ndarray
    name: str = "area"

    def matrix(self) -> sparse.csr_array:
        """The symmetric 0/1 matrix of contacts."""
        rows, columns = np.vstack([self.edges, self.edges[:, ::-1]]).T
        size = len(self.labels)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))

    def components(self) -> np.ndarray:
        """The number of each area's connected component; an island is a component of its own."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.matrix(), directed=False)[1]

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.name, self.labels)

    def index(self, values: Any) -> np.ndarray:
        """Each row's position in `labels`, or -1 if missing. An unknown area is an error."""
        return self._levels.codes(values)


def read_adjacency(adjacency: Any, areas: Any, name: str) -> Graph:
    """The graph of `adjacency`, checked against the `areas` that column `name` holds.

    >>> graph = read_adjacency({"a": ["b"], "b": ["a"], "c": []}, ["b", "a", "c"], "county")
    >>> graph.edges.tolist(), graph.components().tolist()
    ([[0, 1]], [0, 0, 1])
    """
    ends = pd.Series([end for pair in _pairs(adjacency) for end in pair], dtype=object)
    if ends.isna().all():
        raise DataError(f"adjacency lists no areas. Give {_FORMS}.")
    listed = Levels.learn(ends, "adjacency").labels
    islands = _unlisted(Levels.learn(as_series(areas), name).labels, listed, name)
    levels = Levels(name, sort_labels([*listed, *islands]))
    pairs = np.sort(levels.codes(ends).reshape(-1, 2), axis=1)
    edges = np.unique(pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] != pairs[:, 1])], axis=0)
    if not len(edges):
        raise DataError("No two areas are neighbours in adjacency, so it describes no map.")
    return Graph(levels.labels, edges, name)


def _unlisted(observed: tuple[Any, ...], listed: tuple[Any, ...], name: str) -> list[Any]:
    """The data's areas that adjacency omits: islands, unless the labels seem to disagree."""
    absent = list(sort_labels(set(observed) - set(listed)))
    if not absent:
        return absent
    unused = sort_labels(set(listed) - set(observed))
    twin = respelled(absent, listed)
    declare = "Declare an island by listing it as its own neighbour."
    if twin or unused:
        raise DataError(
            f"The labels of {name!r} and of adjacency do not match. Only in the data: "
            f"{listing(absent)}. Only in adjacency: {listing(unused) or 'none'}."
            + (twin or f" Use the same labels in both. {declare}")
        )
    warn(
        f"Areas of {name!r} that adjacency does not list are taken as islands, without "
        f"neighbours: {listing(absent)}. {declare}"
    )
    return absent


def _pairs(adjacency: Any) -> Pairs:
    library = type(adjacency).__module__.partition(".")[0]
    if library == "libpysal":
        weights = adjacency.weights  # a pair of weight zero is listed, but does not touch
        return _from_neighbours(
            {
                area: [b for b, weight in zip(others, weights[area], strict=True) if weight]
                for area, others in adjacency.neighbors.items()
            }
        )
    if library == "networkx":
        return _from_neighbours(getattr(adjacency, "adj", adjacency))
    if isinstance(adjacency, Mapping):
        if any(set(adjacency) == set(ends) for ends in _ENDS):
            return _from_table(as_frame(adjacency, "adjacency"))
        return _from_neighbours(adjacency)
    if sparse.issparse(adjacency) or isinstance(adjacency, np.ndarray):
        if adjacency.ndim == 2 and adjacency.shape[0] == adjacency.shape[1] > 2:
            raise DataError(
                "adjacency is a matrix without labels, so its rows cannot be matched to areas. "
                "Pass pandas.DataFrame(matrix, index=labels, columns=labels)."
            )
        adjacency = adjacency.tolist() if isinstance(adjacency, np.ndarray) else None
    if isinstance(adjacency, list | tuple | set | zip):
        rows = list(adjacency)
        if all(np.ndim(row) == 1 and len(row) == 2 for row in rows):
            return [(a, b) for a, b in rows]
    elif isinstance(adjacency, pd.DataFrame) or library in ("polars", "pyarrow"):
        return _from_table(adjacency)
    raise DataError(f"adjacency must be {_FORMS}; this {type(adjacency).__name__} is none of them.")


def _from_neighbours(neighbours: Mapping[Any, Any]) -> Pairs:
    areas = {plain_label(area) for area in neighbours}
    pairs = [(area, area) for area in areas]
    for area, others in neighbours.items():
        others = [others] if pd.api.types.is_scalar(others) else others
        pairs += [(plain_label(area), plain_label(other)) for other in others]
    known = set(pairs)
    one_way = [(a, b) for a, b in pairs if b in areas and (b, a) not in known]
    mutual = any(a != b and (b, a) in known for a, b in pairs)
    # With no pair mutual, each was simply written once.
    if one_way and mutual:
        warn(
            f"adjacency is not symmetric: it has {listing(one_way, 3)} in one direction only. "
            "Each such pair is taken as neighbours."
        )
    return pairs


def _from_table(table: Any) -> Pairs:
    if isinstance(table, pd.DataFrame) and table.shape[1] > 1:
        # A matrix read from a file without index_col=0 has its labels in the first column.
        for square in (table, table.iloc[:, 1:].set_axis(table.iloc[:, 0], axis=0)):
            if _is_matrix(square):
                return _from_matrix(square)
    table = as_frame(table, "adjacency")
    table = table[[c for c in table.columns if not str(c).startswith("Unnamed: ")]]
    folded = {str(column).lower(): column for column in table.columns}
    ends = next(([folded[a], folded[b]] for a, b in _ENDS if {a, b} <= set(folded)), None)
    if ends is None and table.shape[1] != 2:
        raise DataError(
            f"adjacency has the columns {listing(table.columns)}. An edge list needs just two, or "
            "two named 'from' and 'to'; a matrix needs the same labels as index and as columns."
        )
    if ends is None and all(loose_label(c).isdigit() and isinstance(c, str) for c in table):
        raise DataError(
            f"The headers of adjacency, {listing(table.columns)}, look like its first pair. "
            "Read the file with header=None."
        )
    first, second = (table[column] for column in ends or table.columns)
    if ends and "weight" in folded:  # libpysal writes an island as a pair of weight zero.
        touching = numeric(table[folded["weight"]], "weight") != 0
        return [*zip(first[touching], second[touching], strict=True)] + [
            (area, area) for area in (*first[~touching], *second[~touching])
        ]
    return list(zip(first.tolist(), second.tolist(), strict=True))


def _is_matrix(table: pd.DataFrame) -> bool:
    if table.shape[0] != table.shape[1] or list(table.columns) == [0, 1] or len(table) < 2:
        return False
    return set(map(loose_label, table.index)) == set(map(loose_label, table.columns))


def _from_matrix(table: pd.DataFrame) -> Pairs:
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()]
        raise DataError(f"The adjacency matrix has more than one row for {listing(repeated)}.")
    columns = list(table.columns)
    if set(columns) != set(table.index):  # A file's headers stay text while its index is parsed.
        by_key = {loose_label(label): label for label in table.index}
        columns = [by_key[loose_label(column)] for column in columns]
    weights = np.column_stack([numeric(v, f"adjacency[{c!r}]") for c, v in table.items()])
    if not (weights >= 0).all():
        raise DataError(
            "The adjacency matrix has missing or negative entries. Write 1 for neighbours and 0 "
            "for the rest."
        )
    if np.unique(weights[weights > 0]).size > 1:
        warn("The weights in adjacency are ignored: every entry above 0 marks two neighbours.")
    return _from_neighbours(
        {
            area: [columns[j] for j in np.flatnonzero(row)]
            for area, row in zip(table.index, weights, strict=True)
        }
    )
