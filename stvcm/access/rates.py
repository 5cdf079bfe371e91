"""Diggle's edge-corrected kernel estimate of a rate.

The rate at u is the sum of the kernels of the points, divided by the share of the kernel
about u that falls inside the region. The kernel is Gaussian, with the bandwidth as its SD.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from stvcm.access.limits import check_size

Profile = Callable[[np.ndarray, float], np.ndarray]

_BLOCK = 1_000_000  # array cells to hold at a time


def _bell(offsets: np.ndarray, sd: float) -> np.ndarray:
    return np.exp(-0.5 * (offsets / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def _step(offsets: np.ndarray, sd: float) -> np.ndarray:
    return ndtr(offsets / sd)


def _blocks(rows: int, width: int) -> list[slice]:
    size = max(1, _BLOCK // max(width, 1))
    return [slice(start, start + size) for start in range(0, rows, size)]


def _sum_directly(
    at: np.ndarray, points: np.ndarray, weights: np.ndarray, sd: float, across: Profile
) -> np.ndarray:
    check_size(len(at) * len(points), "pairs of points under a narrow kernel")
    sums = np.empty((len(at), weights.shape[1]))
    for rows in _blocks(len(at), len(points)):
        dx, dy = points[:, 0] - at[rows, :1], points[:, 1] - at[rows, 1:]
        sums[rows] = (across(dx, sd) * _bell(dy, sd)) @ weights
    return sums


def kernel_sums(
    at: np.ndarray, points: np.ndarray, weights: np.ndarray, sd: float, across: Profile = _bell
) -> np.ndarray:
    """Sums of the points' weighted kernels: (len(at), columns of `weights`).

    A Gaussian is the convolution of two narrower ones, so the weights can be spread onto a
    grid with one and gathered from it with the other. Unlike binning, this is exact to about
    twelve digits, and it never visits the pairs. `across` is the kernel's profile along x.
    """
    spacing, half = sd / 2.5, sd / np.sqrt(2)
    both = np.vstack([at, points])
    low, high = both.min(axis=0) - 4 * sd, both.max(axis=0) + 4 * sd
    cells = np.prod((high - low) / spacing) * weights.shape[1]
    # A pair of exponentials costs about as much as 200 steps of a matrix product.
    if cells * len(both) > 200 * len(at) * len(points) or cells > 20 * _BLOCK:
        return _sum_directly(at, points, weights, sd, across)

    xs, ys = np.arange(low[0], high[0], spacing), np.arange(low[1], high[1], spacing)
    grids = np.zeros((weights.shape[1], len(xs), len(ys)))
    for rows in _blocks(len(points), len(xs) + len(ys)):
        in_x, in_y = across(points[rows, :1] - xs, half), _bell(points[rows, 1:] - ys, half)
        for grid, weight in zip(grids, weights[rows].T, strict=True):
            grid += in_x.T @ (weight[:, None] * in_y)
    sums = np.empty((len(at), weights.shape[1]))
    for rows in _blocks(len(at), len(xs) + len(ys)):
        in_x, in_y = _bell(at[rows, :1] - xs, half), _bell(at[rows, 1:] - ys, half)
        for column, grid in enumerate(grids):
            sums[rows, column] = np.einsum("ij,ij->i", in_x @ grid, in_y)
    return sums * spacing**2


def share_inside(at: np.ndarray, boundary: np.ndarray, sd: float) -> np.ndarray:
    """The share of the kernel about each point that lies in a region: the edge correction.

    `boundary` holds segments, (m, 2 ends, 2), that keep the region on their left. By Green's
    theorem the integral over the region is that of Phi(x) phi(y) dy around the boundary.
    """
    start, step = boundary[:, 0], boundary[:, 1] - boundary[:, 0]
    check_size(np.hypot(*step.T).sum() / sd, "bandwidths around the region")
    pieces = np.ceil(np.hypot(*step.T) / sd).astype(int)
    segment = np.repeat(np.arange(len(boundary)), pieces)
    piece = np.arange(len(segment)) - np.repeat(pieces.cumsum() - pieces, pieces)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    along = (piece[:, None] + (nodes + 1) / 2) / pieces[segment, None]
    points = start[segment, None] + along[..., None] * step[segment, None]
    dy = np.outer(step[segment, 1] / pieces[segment], weights / 2)
    return kernel_sums(at, points.reshape(-1, 2), dy.reshape(-1, 1), sd, _step)[:, 0]


def scott_bandwidth(points: np.ndarray, count: float) -> float:
    """Scott's rule in the plane for `count` events, spread as the points are."""
    return float(np.sqrt(points.var(axis=0).mean()) * count ** (-1 / 6))
