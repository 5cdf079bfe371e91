"""The scale on which the search moves an error model's parameters, and their bounds.

Data fix a field's variance over its range far better than either alone, and likewise the variance
of a passing part's shocks better than that of the part. So the search holds a variance times

    (1 - the field's correlation at distance 1) (1 - the squared correlation at the usual lag).
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from stvcm.correlation.cells import Cells
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.parts import PARTS, VARIANCES

SHORTEST_RANGE = 0.5  # a shorter field is an independent part by another name
_LARGEST_RHO = 0.995
_LARGEST_RATIO = 20.0


def usual_lag(cells: Cells) -> float:
    """In steps, between the times of cells that lie close together."""
    return 1.0 if cells.followed else max(float(np.ptp(cells.times)) / 20, 1.0)


class SearchScale:
    """Those of a covariance's active parameters, but for the `held` ones."""

    def __init__(
        self, covariance: Covariance, cells: Cells, held: Collection[str], least_noise: float = 0.0
    ) -> None:
        self.covariance, self.cells, self.least_noise = covariance, cells, least_noise
        self.names = [name for name in covariance.active if name not in held]

    @cached_property
    def whole(self) -> bool:
        """Whether all lags are whole steps. If not, rho^lag has an infinite slope at zero."""
        return bool((self.cells.times % 1 == 0).all())

    def limits(self, name: str) -> tuple[float, float]:
        """In the covariance's own terms."""
        cells = self.cells
        if name in VARIANCES:
            return self.least_noise * (name == "noise"), np.inf
        if name.endswith("range"):
            shortest = self.covariance.shortest_broad * (name == "broad_range")
            return max(SHORTEST_RANGE, shortest), max(cells.extent, 2, shortest)
        if name == "rho":
            gaps = np.diff(cells.times)
            lowest = -0.9 * (gaps % 2).any() if self.whole else np.exp(-min(7 / gaps.min(), 100))
            return float(lowest), _LARGEST_RHO ** (1 / usual_lag(cells))
        if name.endswith("shared"):
            return -0.9 / max(cells.groups - 1, 1), 0.99
        return (1 / _LARGEST_RATIO, _LARGEST_RATIO) if name.endswith("ratio") else (-np.inf, np.inf)

    def forward(self, name: str, value: float) -> float:
        """For all but the variances."""
        if name == "rho":
            return float(np.arctanh(value) if self.whole else -np.log(-np.log(value)) / 2)
        return float(np.log(value)) if name.endswith(("range", "ratio")) else value

    def backward(self, name: str, x: float) -> float:
        if name == "rho":
            return float(np.tanh(x) if self.whole else np.exp(-np.exp(-2 * x)))
        return float(np.exp(x)) if name.endswith(("range", "ratio")) else x

    def upright(self, covariance: Covariance) -> Covariance:
        """The same covariance, with a ratio of at least 1 and a direction within half a turn."""
        if "anisotropy_direction" not in self.names:
            return covariance
        ratio, direction = covariance["anisotropy_ratio"], covariance["anisotropy_direction"]
        if ratio < 1 and "anisotropy_ratio" in self.names:
            ratio, direction = 1 / ratio, direction + np.pi / 2
        return covariance.moved(anisotropy_ratio=ratio, anisotropy_direction=direction % np.pi)

    def factor(self, name: str, covariance: Covariance) -> float:
        factor, part = 1.0, PARTS.get(name)
        if part and part.range:
            factor -= covariance.kernel.value(covariance.kernel.scaled(1.0, covariance[part.range]))
        if part and part.time == "passing":
            factor *= 1 - abs(covariance["rho"]) ** (2 * usual_lag(self.cells))
        return float(factor)

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        limits = {name: self.limits(name) for name in self.names}
        return {
            n: (self.forward(n, low), self.forward(n, high)) for n, (low, high) in limits.items()
        }

    def of(self, covariance: Covariance) -> np.ndarray:
        """Within the bounds."""
        inside = {name: float(np.clip(covariance[name], *self.limits(name))) for name in self.names}
        moved = covariance.moved(**inside)
        return np.array([self.forward(n, moved[n]) * self.factor(n, moved) for n in self.names])

    def at(self, x: np.ndarray) -> Covariance:
        values = {n: self.backward(n, v) for n, v in zip(self.names, x.tolist(), strict=True)}
        moved = self.covariance.moved(**values)
        return moved.moved(**{n: moved[n] / self.factor(n, moved) for n in self.names})

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Of all the active parameters in the coordinates, by differences: (active, len(x))."""
        names, jacobian = self.covariance.active, np.zeros((len(self.covariance.active), len(x)))
        for j, unit in enumerate(np.eye(len(x))):
            step = x[j] + (self.covariance.total or 1) if self.names[j] in VARIANCES else 1e-5
            above, below = self.at(x + step * unit), self.at(x - step * unit)
            jacobian[:, j] = [(above[name] - below[name]) / (2 * step) for name in names]
        return jacobian
