"""A smooth term of a design: its margins, its columns' positions, and its penalties."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stvcm.basis.margin import Margin
from stvcm.design.domains import Domain
from stvcm.formula import Smoothing
from stvcm.inputs.columns import distinct_rows


@dataclass(frozen=True, eq=False)
class MarginalSmooth:
    """A margin on its domain. Terms that use the same one share it."""

    domain: Domain
    margin: Margin
    bs: str
    centre: np.ndarray | None = None  # the columns' means, if they are not a Demmler-Reinsch one's

    @property
    def means(self) -> np.ndarray:
        """What the columns average over the domain. A factor's levels average to zero."""
        usual = (np.arange(self.margin.width) == 0) * float(self.margin.constant)
        return usual if self.centre is None else self.centre

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """The margin's columns, computed once for each distinct point."""
        distinct, number = distinct_rows(points)
        return self.margin.evaluate(self.domain.planar(distinct))[number]


@dataclass(frozen=True, eq=False)
class Term:
    """A covariate times the product of some margins."""

    label: str
    kind: str  # "s", "ti", "te", "fs" or "sz"
    coefficient: str
    marginals: tuple[MarginalSmooth, ...]  # one on the design's place comes last
    start: int
    written: tuple[int, ...] = ()  # the marginals' positions, in the formula's order
    smoothing: Smoothing = Smoothing()  # noqa: RUF009 (frozen)
    by_margin: bool = False  # whether a ti() has a variance for each margin, as in mgcv
    select: bool = False  # whether the null space has a variance too
    holds_constant: bool = False  # whether its covariate has no parametric term for that
    means: np.ndarray | None = None  # taken off the columns, where margins alone do not centre it
    units: tuple[float, ...] = ()  # each of mgcv's penalties, as a multiple of ours

    @property
    def span(self) -> slice:
        return slice(
            self.start, self.start + int(np.prod([s.margin.width for s in self.marginals]))
        )

    @property
    def domains(self) -> set[Domain]:
        return {marginal.domain for marginal in self.marginals}

    @property
    def absent(self) -> np.ndarray:
        """Marks the product of the constants in te(), which is the coefficient's own constant."""
        repeated = self.kind == "te" and not self.holds_constant
        repeated &= all(marginal.margin.constant for marginal in self.marginals)
        return (np.arange(self.span.stop - self.start) == 0) & repeated

    def penalties(self) -> np.ndarray:
        """One diagonal penalty for each of the term's smoothing parameters, (parameters, columns).

        Each margin's precisions are spread over the columns of the others: S x I and I x S.
        """
        precisions = [marginal.margin.precision for marginal in self.marginals]
        grids = np.array([grid.ravel() for grid in np.meshgrid(*precisions, indexing="ij")])
        if self.kind == "ti" and not self.by_margin:
            # Linear columns count as the smoothest penalized one, so one variance covers it all.
            grids = np.maximum(grids, 1).prod(axis=0, keepdims=True)
        elif self.kind in ("fs", "sz"):
            grids = grids.prod(axis=0, keepdims=True)
        elif self.written:
            grids = grids[list(self.written)]
        if any(self.smoothing.fx):
            return grids[~np.array(self.smoothing.fx[: len(grids)])]
        null = ~grids.any(axis=0) & ~self.absent
        if self.kind == "fs":  # the levels' constants have a variance, and so has each slope
            widths = [len(p) for p in precisions]
            along = next(j for j, m in enumerate(self.marginals) if m.domain.levels is None)
            column = np.indices(widths)[along].ravel()
            return np.vstack([grids, np.unique(column[null])[:, None] == column])
        return np.vstack([grids, null]) if self.select and null.any() else grids

    def is_on(self, place: Domain | None) -> bool:
        """Whether it is a Kronecker block, whose last margin is not repeated row by row."""
        last = self.marginals[-1]  # the contrasts of "sz" turn during the fit, so are not shared
        return last.domain is place and self.means is None and last.bs != "sz"
