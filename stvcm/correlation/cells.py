"""Where and when the errors lie, which is all that their covariance depends on.

A *cell* is a place at a time in a group. An *occasion* is a time in a group, and a *series* is a
place in a group. Distances are in units of the usual gap between neighbours, and times in steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stvcm.inputs.columns import distinct_rows


class Patch(NamedTuple):
    """Some M cells, by their distinct places and occasions."""

    cells: np.ndarray  # (M,)
    places: np.ndarray
    place: np.ndarray | None  # each cell's position in `places`; None if they match one to one
    occasions: np.ndarray  # (distinct, 2): group and time
    occasion: np.ndarray | None  # likewise, and None too if there is only one


@dataclass(frozen=True, eq=False)
class Cells:
    points: np.ndarray  # (places, d)
    place: np.ndarray  # (m,)
    time: np.ndarray  # (m,)
    group: np.ndarray  # (m,)
    extent: float  # the width of the map

    @classmethod
    def of_rows(
        cls, points: np.ndarray, time: np.ndarray, group: np.ndarray, extent: float
    ) -> tuple[Cells, np.ndarray]:
        """The distinct cells, in the order of group, place and time; and each row's."""
        points, place = distinct_rows(points)
        keys, cell = distinct_rows(np.column_stack([group, place, time]))
        group, place = keys[:, :2].T.astype(np.intp)
        return cls(points, place, keys[:, 2].astype(float), group, extent), cell

    def __len__(self) -> int:
        return len(self.place)

    def take(self, which: np.ndarray) -> Cells:
        return replace(
            self, place=self.place[which], time=self.time[which], group=self.group[which]
        )

    @cached_property
    def times(self) -> np.ndarray:
        return np.unique(self.time)

    @cached_property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def occasions(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct (group, time) pairs, and each cell's."""
        return distinct_rows(np.column_stack([self.group, self.time]))

    @cached_property
    def series(self) -> tuple[Cells, np.ndarray]:
        """A cell at time 0 for each series, and the series of each cell."""
        _, first, number = np.unique(self.group * len(self.points) + self.place, True, True)
        return replace(self.take(first), time=np.zeros(len(first))), number

    @property
    def followed(self) -> bool:
        """Whether places are usually seen more than once, as in a panel."""
        return len(self) >= 2 * len(self.series[0])

    @property
    def gaps(self) -> int:
        """The cells that are lacking for every place to be seen at every time in every group."""
        return len(self.points) * len(self.times) * self.groups - len(self)

    def patch(self, cells: np.ndarray | None = None) -> Patch:
        """Of some cells, or else of all."""
        cells = np.arange(len(self)) if cells is None else cells
        occasions, occasion = _distinct(self.occasions[1][cells])
        return Patch(cells, *_distinct(self.place[cells]), self.occasions[0][occasions], occasion)


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    found, number = np.unique(labels, return_inverse=True)
    if len(found) == len(labels):
        return labels, None
    return found, number if len(found) > 1 else None
