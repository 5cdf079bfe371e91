"""Where and when each row was observed, which is all that its error's covariance depends on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stvcm.inputs.columns import distinct_rows


class Patch(NamedTuple):
    """Some rows, by their distinct places and moments. A moment is a time within a group."""

    rows: np.ndarray  # (M,)
    places: np.ndarray
    place: np.ndarray | None  # each row's position in `places`; None if they match one to one
    moments: np.ndarray
    moment: np.ndarray | None  # likewise, and None too if there is only one


@dataclass(frozen=True, eq=False)
class Sites:
    """Distances are in units of the usual gap between neighbours, and times in steps."""

    points: np.ndarray  # (places, d)
    place: np.ndarray  # (n,)
    time: np.ndarray  # (n,)
    group: np.ndarray  # (n,)

    def __len__(self) -> int:
        return len(self.place)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct (group, time) pairs, and each row's."""
        return distinct_rows(np.column_stack([self.group, self.time]))

    @cached_property
    def times(self) -> np.ndarray:
        return np.unique(self.time)

    @property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def cells(self) -> int:
        """The number of distinct places and moments together."""
        return len(np.unique(self.place * len(self.moments[0]) + self.moments[1]))

    @property
    def balanced(self) -> bool:
        """Whether every place has one row at every time in every group."""
        return len(self) == self.cells == len(self.points) * len(self.times) * self.groups

    @property
    def extent(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    def patch(self, rows: np.ndarray) -> Patch:
        return Patch(rows, *_distinct(self.place[rows]), *_distinct(self.moments[1][rows]))


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    found, number = np.unique(labels, return_inverse=True)
    if len(found) == len(labels):
        return labels, None
    return found, number if len(found) > 1 else None
