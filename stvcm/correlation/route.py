"""How a table's errors are whitened: by the panel's shortcut, or by blocks of neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stvcm.correlation.covariance import Kernel
from stvcm.correlation.lowrank import SplitWhitening, low_rank_parts
from stvcm.correlation.neighbours import LARGE, LONG_SERIES, USUAL, Conditional, conditioning_blocks
from stvcm.correlation.panel import PanelWhitening, map_sites, same_in_all_groups
from stvcm.correlation.sites import Sites
from stvcm.linalg.rows import Rows

_MOST_PANEL_TIMES = 1000  # the panel's rotation is a dense matrix of the times
_SAMPLED_BLOCKS = 60


@dataclass(frozen=True, eq=False)
class Route:
    sites: Sites
    blocks: list[Conditional]  # of the rows
    map_blocks: list[Conditional] | None  # of the places, if the panel's shortcut applies

    @classmethod
    def choose(cls, sites: Sites, rows: Rows, names: Sequence[str], gaussian: bool) -> Route:
        """`names` are those of the covariance's parameters."""
        short = len(sites) <= LONG_SERIES * len(sites.points)
        blocks = conditioning_blocks(sites, rows.y, USUAL if gaussian and short else LARGE)
        separable = gaussian and sites.balanced and "noise" not in names
        separable = separable and len(sites.times) <= _MOST_PANEL_TIMES
        if not (separable and same_in_all_groups(sites, rows, np.sqrt(rows.weights))):
            return cls(sites, blocks, None)
        return cls(
            sites, blocks, conditioning_blocks(map_sites(sites), np.zeros(len(sites.points)))
        )

    @property
    def exact(self) -> bool:
        """Whether the covariance is used as it is, with no approximation."""
        return len(self.map_blocks or self.blocks) == 1

    def whitening(self, kernel: Kernel) -> PanelWhitening | SplitWhitening:
        if self.map_blocks is None:
            return self.by_blocks(kernel)
        return PanelWhitening(kernel.covariance, self.sites, self.map_blocks)

    def by_blocks(self, kernel: Kernel) -> SplitWhitening:
        parts = low_rank_parts(self.sites, list(kernel.covariance.values), self.blocks)
        return SplitWhitening(kernel, self.blocks, parts)

    def sampled(self) -> Route:
        """Some blocks of a large cross-section. Each one's term is a likelihood of its own."""
        stride = len(self.map_blocks or self.blocks) // _SAMPLED_BLOCKS
        if stride <= 2 or len(self.sites.times) > 1:
            return self
        return replace(self, blocks=self.blocks[::stride], map_blocks=None)
