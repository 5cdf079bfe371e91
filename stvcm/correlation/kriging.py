"""Predict the error at new sites from the residuals nearby.

For observed rows with covariance A, and a new row whose covariances with them are c,

    weights = A^-1 c,       predicted error = weights' residuals,      variance = c0 - weights' c.

A new row's neighbours depend on that row alone, so its prediction is the same in any company.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stvcm.correlation.covariance import Kernel
from stvcm.correlation.neighbours import closest, levels, rows_by_place
from stvcm.correlation.sites import Sites
from stvcm.inputs.columns import distinct_rows
from stvcm.linalg.blas import cholesky

_EXACT_ROWS = 1500  # up to here, every observed row is used
_NEAREST, _AT_EACH_SCALE = 32, 8  # places
_MOST_ROWS = 900
_AT_ONCE = 500  # new rows


class Kriged(NamedTuple):
    new: np.ndarray  # (m,)
    observed: np.ndarray  # (M,)
    weights: np.ndarray  # (m, M)
    variance: np.ndarray  # (m,), without the new rows' noise


def joined(kernel: Kernel, points: np.ndarray, time: np.ndarray, group: np.ndarray) -> Kernel:
    """The kernel over the observed rows and then the new ones, which have no noise."""
    sites, covariance, blank = kernel.sites, kernel.covariance, np.zeros(len(time))
    known = len(sites.points)
    places, number = distinct_rows(np.vstack([sites.points, points]))
    if covariance.sd is not None:
        sd = np.ones(len(places))
        sd[number[:known]] = covariance.sd
        covariance = replace(covariance, sd=sd)
    place = np.append(number[sites.place], number[known:])
    both = Sites(places, place, np.append(sites.time, time), np.append(sites.group, group))
    return Kernel(
        covariance, both, np.append(kernel.known, blank), np.append(kernel.loading, blank)
    )


def krige(both: Kernel, observed: Sites, tiebreak: np.ndarray) -> Iterator[Kriged]:
    """`both` is from `joined`, and `tiebreak` orders rows that share a place and a moment."""
    for rows, given in _neighbourhoods(both.sites, observed, tiebreak):
        for new in np.split(rows, np.arange(_AT_ONCE, len(rows), _AT_ONCE)):
            whole, M = both.on(both.sites.patch(np.append(given, new))).matrix(), len(given)
            c = whole[:M, M:]
            weights = lapack.dpotrs(cholesky(whole[:M, :M].copy())[0], c, lower=True)[0]
            variance = np.diag(whole)[M:] - np.einsum("ij,ij->j", weights, c)
            yield Kriged(new - len(observed), given, weights.T, np.maximum(variance, 0))


def _neighbourhoods(
    both: Sites, observed: Sites, tiebreak: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """New rows, and the observed rows from which they are predicted."""
    n = len(observed)
    if n <= _EXACT_ROWS:
        yield np.arange(n, len(both)), np.arange(n)
        return
    by_place = rows_by_place(observed, tiebreak)
    order = n + np.argsort(both.place[n:], kind="stable")
    places, starts = np.unique(both.place[order], return_index=True)
    nearest = _nearest_places(observed.points, both.points[places])
    for rows, near in zip(np.split(order, starts[1:]), nearest, strict=True):
        series = [by_place[s] for s in dict.fromkeys(near.tolist())]
        if len(given := np.concatenate(series)) <= _MOST_ROWS:
            yield rows, given
            continue
        # Long series: the rows nearest in time, of which the nearest place gives a third.
        own, others = series[0], given[len(series[0]) :]
        for time in np.unique(both.time[rows]):
            chosen = [
                closest(part, np.abs(observed.time[part] - time), share * _MOST_ROWS // 6)
                for part, share in ((own, 1), (others, 2))
            ]
            yield rows[both.time[rows] == time], np.concatenate(chosen)


def _nearest_places(places: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The nearest of all, then of an evenly spread eighth, of an eighth of those, and so on.

    In a gap the nearest places all lie on one side, and the sparser sets reach across it.
    """
    from scipy.spatial import KDTree

    among, count = np.concatenate(list(levels(places, _NEAREST))), _NEAREST
    found: list[np.ndarray] = []
    while not found or len(among) > _NEAREST:
        near = KDTree(places[among]).query(new, k=min(count, len(among)))[1]
        found.append(among[near].reshape(len(new), -1))
        among, count = among[: len(among) // 8], _AT_EACH_SCALE
    return np.hstack(found)


def fresh_variance(both: Kernel, n: int) -> np.ndarray:
    """For each new row, the part of its place's own passing error that no observed row shares.

    It belongs to a new observation, as noise does, and not to the mean.
    """
    covariance, sites = both.covariance, both.sites
    series = sites.place * sites.groups + sites.group
    # One number line for all series, which lie so far apart on it that they share nothing.
    line = series * (2 * np.ptp(sites.time) + 1e4) + sites.time
    seen = np.concatenate([[-np.inf], np.sort(line[:n]), [np.inf]])
    after = np.searchsorted(seen, line[n:])
    past, future = (covariance.rho**2) ** np.abs(seen[[after - 1, after]] - line[n:])
    left = (1 - past) * (1 - future) / np.maximum(1 - past * future, 1e-300)
    own = covariance["passing_own"] * (1 - max(covariance["passing_shared"], 0))
    sd = 1 if covariance.sd is None else covariance.sd[sites.place[n:]]
    return left * own * sd**2 / (1 - covariance.rho**2)
