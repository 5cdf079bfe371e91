"""One panel's numbers: a function on a grid, with its band and the words for both."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.inputs.columns import distinct_rows
from stvcm.model.coefficients.grids import Grid, describe
from stvcm.model.plots.captions import Caption

_MOST_SLICES = 6


class Sheet(NamedTuple):
    caption: Caption
    band: str  # its level and kind, in words
    view: str  # which group's
    grid: Grid
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rug: np.ndarray | None = None  # the data's values of a curve's variable
    residuals: np.ndarray | None = None  # partial ones: (2, rows), where and how high
    shape: str = ""
    line: np.ndarray | None = None  # a function of that shape inside the band

    @property
    def title(self) -> str:
        shape = self.shape and f"simplest shape: {self.shape}"
        detail = ", ".join(filter(None, [self.view, self.grid.where(), self.caption.averaged]))
        return "\n".join(filter(None, [self.caption.heading, detail, shape]))

    @property
    def domain(self) -> Domain:
        """What it is drawn over: space if there is any."""
        return max(self.grid.free or self.grid.domains, key=lambda d: (d.spatial, bool(d.axes)))

    @property
    def levels(self) -> Domain | None:
        """The factor of bs="fs" or "sz", if this holds a curve for each of its levels."""
        factors = [domain for domain in self.grid.free if domain.levels is not None]
        curves = len(self.grid.free) == 2 and len(self.domain.axes) == 1
        return factors[0] if factors and curves else None

    @property
    def unsure(self) -> np.ndarray:
        null = np.nan if self.caption.null is None else self.caption.null
        return (self.lower <= null) & (self.upper >= null)

    def take(self, rows: np.ndarray, fixed: Sequence[Domain] = ()) -> Sheet:
        """Some of its points, at which the domains in `fixed` have a single value."""
        grid = self.grid
        return self._replace(
            grid=Grid(grid.domains, tuple(v[rows] for v in grid.values), (*grid.fixed, *fixed)),
            estimate=self.estimate[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
            line=None if self.line is None else self.line[rows],
        )

    def blank(self, hidden: np.ndarray) -> Sheet:
        """Without values at the `hidden` points."""
        values = np.where(hidden, np.nan, [self.estimate, self.lower, self.upper])
        return self._replace(estimate=values[0], lower=values[1], upper=values[2])

    def slices(self) -> list[Sheet]:
        """A function of two domains as a few functions of one."""
        grid = self.grid
        others = [domain for domain in grid.free if domain is not self.domain]
        if not others or self.levels is not None:
            return [self]
        distinct, number = distinct_rows(np.hstack([grid.points[domain] for domain in others]))
        if len(distinct) == len(grid):
            names = ", ".join(describe(d, grid.points[d][0]) for d in others)
            raise DataError(
                f"These points form no slices to draw. Fix a value in at=, such as {names}."
            )
        return [self.take(number == i, others) for i in spread(len(distinct), _MOST_SLICES)]


def spread(count: int, most: int) -> np.ndarray:
    """At most so many positions among `count`, evenly from the first to the last."""
    return np.unique(np.rint(np.linspace(0, count - 1, most))).astype(int)
