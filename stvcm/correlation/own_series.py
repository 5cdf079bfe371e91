"""Each place's own passing errors, which are AR(1) series that share nothing across the map.

Given a series' observed cells, a new cell between two of them, with correlations p and f, is

    (p (1 - f^2) earlier + f (1 - p^2) later) / (1 - p^2 f^2)  +  a fresh part.

The fresh part belongs to a new observation, as noise does, and not to the mean.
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
        self.unshared = 1 - max(covariance["passing_shared"], 0)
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
        both, shared, groups = self.both, self.covariance["passing_shared"], self.both.groups
        if not self.sd.any():
            return np.zeros((len(both), n))
        visits, visit = distinct_rows(np.column_stack([both.place, both.time]))
        links = AR1.link(*visits.T).links(self.covariance["rho"])
        each = np.array([links.draw(rng, n) for _ in range(groups)])
        own = each[both.group, visit]
        errors = (1 - shared) ** 0.5 * own
        if shared > 0:
            errors += shared**0.5 * links.draw(rng, n)[visit]
        elif shared < 0:  # the groups' mean varies less than that of independent ones
            less = max(1 + (groups - 1) * shared, 0) ** 0.5 - (1 - shared) ** 0.5
            errors += less * each.mean(axis=0)[visit]
        if not with_fresh:
            known = (self.weights[:, :, None] * own[self.beside]).sum(axis=0)
            errors[self.count :] -= self.unshared**0.5 * (own[self.count :] - known)
        return self.sd[:, None] * errors
