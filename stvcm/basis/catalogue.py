"""From `bs=`, `k=` and `knots=` to a basis: the defaults, and the limits that the data set."""

from __future__ import annotations

from collections.abc import Callable
from math import comb

import numpy as np

from stvcm.basis.knots import RULES, place_knots, space_filling
from stvcm.basis.protocol import Basis
from stvcm.basis.radial import Matern, ThinPlate, spline_order
from stvcm.basis.splines import CubicSplines, PSplines
from stvcm.errors import DataError, listing

BASES = ("radial", "cr", "cs", "tp", "ts", "ps", "cc", "matern", "mrf")
ONE_VARIABLE = ("cr", "cs", "ps", "cc", "mrf")
ORDERED = ("radial", "tp", "ts", "ps")  # these take m=
# Shrinkage bases: the plain one, and its null space's share of the least penalty. For "cs" mgcv
# gives 0.1 to one line and 0.01 to another, and rounding decides which; this lies between.
SHRINKAGE = {"ts": ("tp", 0.1), "cs": ("cr", 0.055)}
_MOST_EIGEN_KNOTS = 2000  # "tp" decomposes a square matrix of this order

Knots = np.ndarray | str | None


def default_k(distinct: int, dimension: int) -> int:
    """Enough knots that the penalty, not the basis, sets the smoothness of most fits."""
    return min(distinct, 10 if dimension == 1 else int(np.clip(distinct // 4, 20, 60)))


def least_k(bs: str, dimension: int, m: tuple[int, ...] = ()) -> int:
    """The fewest knots that leave something to penalize."""
    if bs == "ps":
        degree, differences = _p_spline_orders(m)
        return max(degree, differences) + 1
    if bs == "cc":
        return 4
    return comb((m[0] if m else spline_order(dimension)) - 1 + dimension, dimension) + 1


def _p_spline_orders(m: tuple[int, ...]) -> tuple[int, int]:
    """The degree and the order of differences. As in mgcv, m=2 is a cubic."""
    return (m[0] + 1, m[-1]) if m else (3, 2)


def check_k(k: int, least: int, most: int) -> None:
    if most < least:
        raise DataError(
            f"it needs at least {least} distinct values and the data have {most}. "
            "Enter the variable as a plain term or as a factor."
        )
    if k > most:
        raise DataError(f"k={k} is more than the data's distinct values allow. Use k <= {most}.")
    if k < least:
        raise DataError(f"k={k} leaves nothing to smooth. Use k >= {least}.")


def build_basis(
    points: np.ndarray,
    bs: str,
    k: int | None,
    knots: Knots,
    m: tuple[int, ...] = (),
    thinning: Callable[[np.ndarray, int], np.ndarray] = space_filling,
) -> tuple[Basis, int]:
    """A built-in basis on centred distinct points, and its k."""
    distinct, dimension = points.shape
    bs, order = SHRINKAGE[bs][0] if bs in SHRINKAGE else bs, m[0] if m else None
    if isinstance(knots, str) and knots not in RULES:
        raise DataError(f"knots={knots!r} is not known. Give an array, or {listing(RULES)}.")
    rule, given = (knots, None) if isinstance(knots, str) else (None, knots)
    ends = None
    if given is not None and len(given) == 2 and bs in ("cc", "ps"):
        ends, given = given[:, 0], None
    if given is not None:
        k = _k_of_knots(given, bs, k, m)
    k = default_k(distinct, dimension) if k is None else k
    # The last cyclic knot repeats the first, so it needs no value of its own.
    check_k(k, least_k(bs, dimension, m), distinct + (bs == "cc" and ends is not None))

    if bs == "ps":
        if given is not None:
            return PSplines(given[:, 0], *_p_spline_orders(m)), k
        low, high = (points.min(), points.max()) if ends is None else ends
        return PSplines.spanning(low, high, k, *_p_spline_orders(m)), k
    if bs == "tp":
        if given is None:
            most = max(_MOST_EIGEN_KNOTS, k)
            given = points if distinct <= most else thinning(points, most)
        return ThinPlate.on(given, k, order), k
    if ends is not None:
        inside = ends[0] + (points[:, 0] - ends[0]) % (ends[1] - ends[0])
        points = np.unique(np.round(np.concatenate([ends, inside]), 12))[:, None]
    placed = place_knots(points, k, rule) if given is None else given
    if bs == "matern":
        return Matern(placed), k
    if dimension == 1 and order in (None, 2):
        return CubicSplines(placed[:, 0], cyclic=bs == "cc"), k
    return ThinPlate.on(placed, order=order), k


def _k_of_knots(knots: np.ndarray, bs: str, k: int | None, m: tuple[int, ...]) -> int:
    implied = len(knots) - (bs == "ps") * (_p_spline_orders(m)[0] + 1)
    if k is None or k == implied or (bs == "tp" and k < implied):
        return k or implied
    raise DataError(
        f"k={k} does not match the {len(knots)} knots given, which mean k={implied}. "
        f"Write k={implied}."
    )
