"""Kernel weights, for one group of neighbouring focal points at a time.

With z = distance / radius, the bisquare weight is (1 - z^2)^2 for z < 1, and the Gaussian weight
is exp(-z^2 / 2). A fixed bandwidth is the radius. An adaptive bandwidth counts rows: the radius
is the distance to the last of that many nearest rows.

Neighbouring focal points weight nearly the same rows. Taking them in groups, each with only the
rows that it can reach, turns the sums into small matrix products and skips the zeros.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from stvcm.local.families import Array

# How many radii each kernel reaches. Beyond 8, a Gaussian weight is under 2e-14.
REACH = {"bisquare": 1.0, "gaussian": 8.0}
_JUST_INSIDE = 1 + 1e-7  # so that a window is not empty when its rows are all equally far


@dataclass(frozen=True)
class WindowKernel:
    """The shape of the weights, and whether a bandwidth counts rows or is a distance."""

    name: str
    adaptive: bool

    def weights(self, squares: Array, squared_radii: Array) -> Array:
        """(focal points, rows) weights from squared distances. Steps are in place, for speed."""
        if self.name == "gaussian":
            exponent = squares * (-0.5 / squared_radii)[:, None]
            return np.exp(exponent, out=exponent)
        weights = squares * (-1 / squared_radii)[:, None]
        weights += 1
        weights.clip(0, 1, out=weights)
        return np.square(weights, out=weights)


def groups(focal: Array, observations: int) -> list[np.ndarray]:
    """Positions of the focal points, halved along the longer side until the groups are small."""
    most = max(60_000 // observations, 64)
    parts = [np.arange(len(focal))]
    while max(map(len, parts)) > most:
        along = (focal[part, np.ptp(focal[part], axis=0).argmax()] for part in parts)
        ordered = (part[values.argsort()] for part, values in zip(parts, along, strict=True))
        parts = [half for part in ordered for half in np.array_split(part, 2)]
    return parts


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A group of focal points, and the rows that they reach at any of some bandwidths."""

    kernel: WindowKernel
    rows: np.ndarray  # positions in the data, nearest to the group's centre first
    squares: Array  # (focal points, rows): squared distances
    squared_radii: Array  # (bandwidths, focal points)
    widths: np.ndarray  # for each bandwidth, how many of the rows are in reach

    @classmethod
    def around(
        cls, focal: Array, points: Array, kernel: WindowKernel, bandwidths: Sequence[float]
    ) -> Neighbourhood:
        centre = focal.mean(axis=0, keepdims=True)
        spread, away = cdist(centre, focal).max(), cdist(centre, points)[0]
        spread *= _JUST_INSIDE  # room for rounding
        radii, reach = np.array(bandwidths, dtype=float), REACH[kernel.name] * _JUST_INSIDE**2
        widest = radii.max()
        if kernel.adaptive:
            # By the triangle inequality, each radius is within the spread of the centre's own.
            last = radii.astype(int) - 1
            widest = np.partition(away, last.max())[last.max()] + spread
        rows = np.flatnonzero(away <= max(reach * widest + spread, away.min()))  # never none
        rows = rows[away[rows].argsort()]
        away, squares = away[rows], cdist(focal, points[rows], "sqeuclidean")
        if kernel.adaptive:
            # So only the rows in a ring need sorting: those inside it are nearer for every point.
            inner = np.searchsorted(away, away[last.min()] - 2 * spread)
            outer = np.searchsorted(away, away[last.max()] + 2 * spread, side="right")
            ring = np.sort(squares[:, inner:outer], axis=1)
            squared_radii = ring[:, last - inner].T * _JUST_INSIDE**2
        else:
            squared_radii = np.repeat(radii[:, None] ** 2, len(focal), axis=1)
        farthest = reach * np.sqrt(squared_radii.max(axis=1)) + spread
        widths = np.searchsorted(away, farthest, side="right").clip(1)
        # A radius of zero, where many rows share a place, leaves the weight with those rows.
        return cls(kernel, rows, squares, squared_radii.clip(1e-150), widths)

    @cached_property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a focal point and a row that lies at it, as positions among each."""
        return np.divmod(np.flatnonzero(self.squares == 0), len(self.rows))

    def weights(self) -> Iterator[Array]:
        """For each bandwidth, the weights of the rows in its reach: (focal points, width)."""
        for width, squared_radii in zip(self.widths, self.squared_radii, strict=True):
            yield self.kernel.weights(self.squares[:, :width], squared_radii)
