"""How a table's errors are whitened: by the panel's shortcut, or by blocks of neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stvcm.correlation.covariance import Kernel
from stvcm.correlation.gaps import GappedWhitening, has_few_gaps
from stvcm.correlation.lowrank import SplitWhitening, low_rank_parts
from stvcm.correlation.neighbours import (
    EXACT_ROWS,
    LARGE,
    LONG_SERIES,
    USUAL,
    Conditional,
    Size,
    conditioning_blocks,
)
from stvcm.correlation.panel import PanelWhitening, map_sites, same_in_all_groups
from stvcm.correlation.sites import Sites
from stvcm.linalg.rows import Rows

_MOST_PANEL_TIMES = 1000  # the panel's rotation is a dense matrix of the times
_SAMPLED_BLOCKS = 60


@dataclass(frozen=True, eq=False)
class Route:
    sites: Sites
    size: Size  # of the rows' blocks
    tiebreak: np.ndarray  # orders the rows that share a place and a moment
    map_blocks: list[Conditional] | None  # of the places, if the panel's shortcut applies

    @classmethod
    def choose(cls, sites: Sites, rows: Rows, names: Sequence[str], gaussian: bool) -> Route:
        """`names` are those of the covariance's parameters."""
        size = USUAL if gaussian and len(sites) <= LONG_SERIES * len(sites.points) else LARGE
        panel = sites.balanced or (len(sites) > EXACT_ROWS and has_few_gaps(sites))
        separable = gaussian and panel and "noise" not in names
        separable = separable and len(sites.times) <= _MOST_PANEL_TIMES
        if not separable or (
            sites.balanced and not same_in_all_groups(sites, rows, np.sqrt(rows.weights))
        ):
            return cls(sites, size, rows.y, None)
        places = conditioning_blocks(map_sites(sites), np.zeros(len(sites.points)))
        return cls(sites, size, rows.y, places)

    @cached_property
    def blocks(self) -> list[Conditional]:
        """Of the rows. They take long to find, and a panel's fit does without them."""
        return conditioning_blocks(self.sites, self.tiebreak, self.size)

    @property
    def exact(self) -> bool:
        """Whether the covariance is used as it is, with no approximation."""
        return len(self.map_blocks or self.blocks) == 1

    def whitening(self, kernel: Kernel) -> PanelWhitening | GappedWhitening | SplitWhitening:
        if self.map_blocks is None:
            return self.by_blocks(kernel)
        kind = PanelWhitening if self.sites.balanced else GappedWhitening
        return kind(kernel.covariance, self.sites, self.map_blocks)

    def by_blocks(self, kernel: Kernel) -> SplitWhitening:
        parts = low_rank_parts(self.sites, list(kernel.covariance.values), self.blocks)
        return SplitWhitening(kernel, self.blocks, parts)

    def sampled(self) -> Route:
        """Some blocks of a large cross-section. Each one's term is a likelihood of its own."""
        stride = len(self.map_blocks or self.blocks) // _SAMPLED_BLOCKS
        if stride <= 2 or len(self.sites.times) > 1:
            return self
        sample = replace(self, map_blocks=None)
        sample.__dict__["blocks"] = self.blocks[::stride]
        return sample
