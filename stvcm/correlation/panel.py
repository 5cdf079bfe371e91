"""Whitening on a balanced panel, where time and space come apart.

With S places and T times, the covariance is  A (x) 11' + B (x) R, where A and B are the lasting
and passing parts in space and R is the AR(1) matrix. Whiten each place's series, so that R becomes
the identity and 1 becomes a vector of squared length c. Then rotate the times so that this vector
is the first axis. What is left is T independent maps:

    the first has covariance c A + B, and each of the others has B.

So a likelihood costs two factors of the places, however many times there are. Groups come apart in
the same way, into their mean and the contrasts between them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert, solve_triangular

from stvcm.correlation.covariance import Covariance, Differentiable, Kernel
from stvcm.correlation.lowrank import SplitWhitening, common_to_a_map
from stvcm.correlation.neighbours import Conditional
from stvcm.correlation.panel_gram import gram_of_maps, panel_blocks
from stvcm.correlation.sites import Patch, Sites
from stvcm.linalg.blas import cholesky
from stvcm.linalg.products import Blocks
from stvcm.linalg.rows import Rows

_STEP = 1e-5  # of the angle, in differences of the small T by T rotation


class _Rotation(NamedTuple):
    matrix: np.ndarray  # (T, T)
    c: float
    logdet: float  # of R


def _rotation(covariance: Covariance, times: np.ndarray) -> _Rotation:
    R = np.ones((1, 1))
    if len(times) > 1:
        R = covariance.in_time("passing", np.column_stack([0 * times, times]), False).value
    L, logdet = cholesky(R)
    whitening = solve_triangular(L, np.eye(len(L)), lower=True)
    ones = whitening.sum(axis=1)
    mirror = ones / np.linalg.norm(ones) + np.eye(len(L))[0]  # Householder's reflection
    matrix = whitening - 2 * np.outer(mirror, mirror @ whitening) / (mirror @ mirror)
    return _Rotation(matrix, float(ones @ ones), logdet)


@dataclass(frozen=True, eq=False)
class _MapKernel(Kernel):
    """The covariance of one map, in which each part has a number for its table of moments."""

    multiples: dict[str, Differentiable]

    def in_time(self, part: str, patch: Patch, derivatives: bool) -> Differentiable:
        return self.multiples[part]


class _Maps(NamedTuple):
    """The rotated groups and times whose maps share one covariance."""

    groups: slice
    times: slice
    copies: int
    whitening: SplitWhitening


def map_sites(sites: Sites) -> Sites:
    """One row for each place."""
    place = np.arange(len(sites.points))
    return Sites(sites.points, place, np.zeros(len(place)), 0 * place)


class PanelWhitening:
    """`blocks` are those of `map_sites`. Values are reshaped to (S, groups, T, k)."""

    def __init__(self, covariance: Covariance, sites: Sites, blocks: Sequence[Conditional]) -> None:
        S, G, T = len(sites.points), sites.groups, len(sites.times)
        self.cell = np.lexsort((sites.time, sites.group, sites.place)).reshape(S, G, T)
        self.in_groups, self.in_time = helmert(G, full=True), _rotation(covariance, sites.times)
        above, below = (
            _rotation(covariance.moved(angle=covariance["angle"] + step), sites.times)
            for step in (_STEP, -_STEP)
        )
        self.slope = _Rotation(
            (above.matrix - below.matrix) / (2 * _STEP),
            (above.c - below.c) / (2 * _STEP),
            (above.logdet - below.logdet) / (2 * _STEP),
        )

        places, self.maps = map_sites(sites), []
        common = common_to_a_map(places, list(covariance.values), blocks)
        for groups, g, partners in [(slice(0, 1), 1, G - 1), (slice(1, G), G - 1, -1)][:G]:
            for times, t, first in [(slice(0, 1), 1, True), (slice(1, T), T - 1, False)][:T]:
                multiples = {}
                for part, c, dc in [("lasting", self.in_time.c, self.slope.c), ("passing", 1, 0)]:
                    present = first or part == "passing"
                    size = present * (1 + partners * covariance[f"{part}_shared"])
                    slopes = {"angle": size * dc, f"{part}_shared": present * partners * c}
                    multiples[part] = Differentiable(
                        np.full((1, 1), size * c),
                        {name: np.full((1, 1), slope) for name, slope in slopes.items() if slope},
                    )
                kernel = _MapKernel(covariance, places, np.zeros(S), np.ones(S), multiples)
                whitening = SplitWhitening(kernel, blocks, common)
                self.maps.append(_Maps(groups, times, g * t, whitening))
        self.logdet = S * G * self.in_time.logdet
        self.logdet += sum(maps.copies * maps.whitening.logdet for maps in self.maps)

    def _rotated(self, values: np.ndarray, in_time: np.ndarray, back: bool = False) -> np.ndarray:
        in_groups = self.in_groups.T if back else self.in_groups
        if len(in_groups) > 1:
            values = (in_groups @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)
        return (in_time.T if back else in_time) @ values

    def _solved(self, rotated: np.ndarray) -> np.ndarray:
        result = np.empty_like(rotated)
        for groups, times, _, whitening in self.maps:
            own = rotated[:, groups, times]
            result[:, groups, times] = whitening.solve(own.reshape(len(own), -1)).reshape(own.shape)
        return result

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of the covariance, times `values`."""
        rotated = self._rotated(values.reshape(len(values), -1)[self.cell], self.in_time.matrix)
        result = np.empty((len(values), rotated.shape[-1]))
        result[self.cell] = self._rotated(self._solved(rotated), self.in_time.matrix, back=True)
        return result.reshape(values.shape)

    def gradient(self, R: np.ndarray) -> Counter[str]:
        """As for `Vecchia`. The angle also moves the rotation, and log det R."""
        R, gradient = R[self.cell], Counter[str]()
        rotated = self._rotated(R, self.in_time.matrix)
        for groups, times, copies, whitening in self.maps:
            gradient.update(
                whitening.gradient(rotated[:, groups, times].reshape(len(R), -1), copies)
            )
        turned = 2 * np.vdot(self._solved(rotated), self._rotated(R, self.slope.matrix))
        gradient.update(angle=turned + R.shape[0] * R.shape[1] * self.slope.logdet)
        return gradient

    def gram(self, rows: Rows, root: np.ndarray, source: np.ndarray | None = None) -> Blocks:
        """For groups that all have the same rows of X (see `same_in_all_groups`).

        `source` gives the row of X for each site, if they are not one to one.
        """
        cell = self.cell[:, 0]
        row = cell if source is None else source[cell]
        X = list(panel_blocks(rows.groups[0].columns, row, root[cell]))
        G, width = rows.layout.groups, rows.layout.width
        grams = np.zeros((min(G, 2), width, width))  # of the groups' mean, and of a contrast
        for groups, times, _, whitening in self.maps:
            grams[groups.start] += gram_of_maps(whitening, self.in_time.matrix[times], X)
        own = Blocks.of_dense(np.broadcast_to(grams[-1], (G, *grams[-1].shape)))
        return replace(own, between=(grams[0] - grams[1]) / G) if G > 1 else own


def same_in_all_groups(sites: Sites, rows: Rows, root: np.ndarray) -> bool:
    """Whether, on a balanced panel, every group has the same covariates and weights."""
    cell = np.lexsort((sites.time, sites.place, sites.group)).reshape(sites.groups, -1)

    def described(g: int) -> list[np.ndarray]:
        columns, own = rows.groups[g].columns, cell[g] - rows.groups[g].rows.start
        by_block = [(block.rows[own], block.places) for block in columns.blocks]
        return [root[cell[g]], columns.place[own], *(part for pair in by_block for part in pair)]

    first = described(0) if sites.groups > 1 else []
    return all(all(map(np.array_equal, first, described(g))) for g in range(1, sites.groups))
