"""The variables that a smooth runs over: times, places, areas or levels, in their own units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, from_to
from stvcm.formula import display_name
from stvcm.formula.expressions.expression import Expression
from stvcm.inputs.adjacency import Graph, read_adjacency
from stvcm.inputs.columns import (
    MISSING,
    check_varies,
    distinct,
    distinct_rows,
    holds_numbers,
    is_categorical,
    texts,
)
from stvcm.inputs.coordinates import Projection, warn_of_jitter
from stvcm.inputs.labels import Levels
from stvcm.inputs.limits import check_count
from stvcm.inputs.periods import explain_periods
from stvcm.inputs.times import Axis


@dataclass(frozen=True, eq=False)
class Domain:
    """Reads a smooth's variables from a table as numbers, and writes them back."""

    names: tuple[str, ...]
    sources: tuple[Expression, ...]
    axes: tuple[Axis, ...]  # empty for areas and levels
    projection: Projection | None
    graph: Graph | None
    points: np.ndarray  # the sorted distinct values in the data; for labels, their numbers
    levels: Levels | None = None  # of the factor in bs="fs" or "sz"

    @classmethod
    def learn(
        cls,
        variables: tuple[str, ...],
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        aliases: Mapping[str, str],
        lonlat: bool | None,
        adjacency: Any = None,
        factor: bool = False,
        *,
        smoothed: bool = True,
        spherical: bool = False,
    ) -> Domain:
        """Unless it is `smoothed`, a variable may be constant, as along a transect."""
        names = tuple(map(display_name, variables))
        written = [aliases.get(v, v) for v in variables]
        sources = tuple(Expression.learn(text, frame, context, check=False) for text in written)
        values = [source.evaluate(frame).set_axis(frame.index) for source in sources]
        if factor:
            levels = Levels.learn(values[0], names[0])
            numbers = np.arange(len(levels.labels), dtype=float)[:, None]
            return cls(names, sources, (), None, None, numbers, levels)
        if adjacency is not None:
            graph = read_adjacency(adjacency, values[0], names[0])
            remedy = "Smooth over the areas' centroids with s(x, y), or merge some areas."
            check_count(
                len(graph.labels), "areas on its map", f"The adjacency of {names[0]!r}", remedy
            )
            return cls(names, sources, (), None, graph, np.unique(graph.index(values[0]))[:, None])
        for source, column in zip(sources, values, strict=True):
            _refuse_labels(source, column)
        # Places are checked as points, since longitudes of -179 and 179 are neighbours.
        places = len(names) == 2 and all(map(holds_numbers, values))
        axis_of = Axis.of if places else Axis.learn
        axes = tuple(axis_of(v, s.name) for s, v in zip(sources, values, strict=True))
        rows = np.column_stack([axis.encode(v) for axis, v in zip(axes, values, strict=True)])
        points, own_names = distinct_rows(rows)[0], tuple(source.name for source in sources)
        for name, column in zip(own_names, points.T, strict=True):
            if smoothed:
                check_varies(column, name, "the variable of a smooth")
        projection = Projection(own_names) if len(names) == 2 else None
        if places:
            table = pd.DataFrame(rows, frame.index)
            projection = Projection.learn(table, own_names, lonlat, spherical)
            warn_of_jitter(points, own_names)
        return cls(names, sources, axes, projection, None, points)

    @property
    def spatial(self) -> bool:
        return self.graph is not None or len(self.names) > 1

    @property
    def labels(self) -> Sequence[Any]:
        """Those of the areas or levels; none for numbers and times."""
        named = self.graph or self.levels
        return () if named is None else named.labels

    def found_in(self, frame: pd.DataFrame) -> bool:
        """Whether a table has the variables, either as in the data or under their own names."""
        return self._has_sources(frame) or set(self.names) <= set(frame.columns)

    def _has_sources(self, frame: pd.DataFrame) -> bool:
        return all(c in frame.columns for source in self.sources for c in source.columns)

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        """The variables as (n, d) numbers, NaN where one is missing."""
        if self._has_sources(frame) or not self.found_in(frame):
            values = [source.evaluate(frame) for source in self.sources]
        else:
            values = [frame[name] for name in self.names]
        if self.levels is not None:
            number = self.levels.codes(values[0], unseen="allow")
            return np.where(number == MISSING, np.nan, number)[:, None]
        if self.graph is not None:
            number = self.graph.index(values[0])
            return np.where(number < 0, np.nan, number)[:, None]
        return np.column_stack([axis.encode(v) for axis, v in zip(self.axes, values, strict=True)])

    def planar(self, points: np.ndarray) -> np.ndarray:
        """Points in the units in which distances are measured."""
        return points if self.projection is None else self.projection.apply(points)

    def table(self, points: np.ndarray) -> dict[str, Any]:
        """Points as columns of the data's own kinds."""
        if not self.axes:
            number = points[:, 0].astype(int)
            return {self.names[0]: pd.Index(self.labels)[np.maximum(number, 0)].where(number >= 0)}
        return {n: a.decode(c) for n, a, c in zip(self.names, self.axes, points.T, strict=True)}

    def outside(self, points: np.ndarray) -> str:
        """A sentence on the points beyond the data's range, or nothing."""
        if not self.axes:
            unseen = np.count_nonzero(points < 0)
            return f"{unseen:,} points have a new level of {self.names[0]!r}." if unseen else ""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        slack = 1e-9 * (high - low)
        beyond = (points < low - slack) | (points > high + slack)
        ranges = [
            f"{name!r} ({from_to(axis.decode([a, b]))})"
            for name, axis, a, b, out in zip(
                self.names, self.axes, low, high, beyond.T, strict=True
            )
            if out.any()
        ]
        count = f"{beyond.any(axis=1).sum():,} of {len(points):,}"
        return (
            f"{count} points lie outside the data's range of {' and '.join(ranges)}."
            if ranges
            else ""
        )


def _refuse_labels(source: Expression, values: pd.Series) -> None:
    if is_categorical(values, source.name):
        raise DataError(
            explain_periods(texts(distinct(values)[1]), source.name)
            or f"{source.name!r} holds labels, and a smooth needs numbers or times. For areas "
            f'use s({source.text}, bs="mrf") with adjacency=, and for a random effect '
            f'(1 | {source.text}) or s({source.text}, bs="re").'
        )
