"""Each place's own passing errors, which are AR(1) series that share nothing across the map.

Given a series' observed cells, a new cell between two of them, with correlations p and f, is

    (p (1 - f^2) earlier + f (1 - p^2) later) / (1 - p^2 f^2)  +  a fresh part.

The fresh part belongs to a new observation, as noise does, and not to the mean. With groups, that
is so only of the share of it which is independent of all the other groups' errors.
"""

from __future__ import annotations

import numpy as np

from stvcm.correlation.ar1 import AR1
from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.kernels import persistence
from stvcm.inputs.columns import distinct_rows


class OwnSeries:
    """`both` has `count` observed cells, and then the new ones."""

    def __init__(self, covariance: Covariance, both: Cells, count: int) -> None:
        self.both, self.count, self.covariance = both, count, covariance
        sd = np.ones(len(both)) if covariance.sd is None else covariance.sd[both.place]
        self.sd = sd * covariance["passing_own"] ** 0.5
        # The least eigenvalue of the groups' correlations. A new group adds only itself to them.
        shared, seen = covariance["passing_shared"], both.group[:count].max() + 1
        others = seen - 1 + (both.group[count:] >= seen)
        self.unshared = np.clip(1 + others * shared, 0, 1 - shared)

        # One number line for all the series, one after another.
        series, time = both.series[1], both.time
        line = series * (np.ptp(time) + 1) + time
        order = np.argsort(line[:count])
        after = np.searchsorted(line[order], line[count:])
        self.beside = order[np.clip([after - 1, after], 0, count - 1)]
        linked = (series[self.beside] == series[count:]) & np.array([after > 0, after < count])
        p, f = persistence(covariance["rho"], time[self.beside], time[count:]) * linked
        self.weights = np.array([p * (1 - f**2), f * (1 - p**2)]) / (1 - (p * f) ** 2)
        self._left = (1 - p**2) * (1 - f**2) / (1 - (p * f) ** 2)

    @property
    def fresh(self) -> np.ndarray:
        """Its variance, by new cell."""
        return self._left * self.unshared * self.sd[self.count :] ** 2

    def draw(self, rng: np.random.Generator, n: int, with_fresh: bool) -> np.ndarray:
        """At all the cells."""
        both, shared = self.both, self.covariance["passing_shared"]
        if not self.sd.any():
            return np.zeros((len(both), n))
        visits, visit = distinct_rows(np.column_stack([both.place, both.time]))
        links = AR1.link(*visits.T).links(self.covariance["rho"])

        def of_each_group() -> np.ndarray:
            return np.array([links.draw(rng, n) for _ in range(both.groups)])

        unshared = min(1 - shared, 1 + (both.groups - 1) * shared)
        own = unshared**0.5 * of_each_group()[both.group, visit]
        if not with_fresh:
            own[self.count :] = (self.weights[:, :, None] * own[self.beside]).sum(axis=0)
        if shared > 0:
            own += shared**0.5 * links.draw(rng, n)[visit]
        elif shared < 0:  # departures from a mean are negatively correlated
            each = of_each_group()
            own += (-shared * both.groups) ** 0.5 * (each - each.mean(axis=0))[both.group, visit]
        return self.sd[:, None] * own
