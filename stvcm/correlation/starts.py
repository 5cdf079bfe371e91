"""Where the search for an error model starts, and where it looks for parts that it has lost."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from stvcm.correlation.cells import Cells
from stvcm.correlation.coordinates import SHORTEST_RANGE, usual_lag
from stvcm.correlation.covariance import Covariance
from stvcm.correlation.parts import FIELDS

BROADER = 2.5  # than the passing field, so that the two cannot change places


def _trial_ranges(cells: Cells) -> np.ndarray:
    """From a few neighbours to much of the map."""
    return np.geomspace(1.5, max(cells.extent / 3, 1.5), 3)


def first_guess(
    names: list[str], cells: Cells, residuals: np.ndarray, variance: float, noisy: bool
) -> dict[str, float]:
    """Share `variance` among the parts, as the cells' mean residuals suggest."""
    series, rho, passing = cells.series[1], 0.5, 0.5
    if noisy:  # which hides the persistence from the residuals
        rho, passing = 0.8, 0.3
    elif cells.followed:
        within = residuals - (np.bincount(series, residuals) / np.bincount(series))[series]
        linked, squares = np.diff(series) == 0, max(within @ within, 1e-300)
        rho = np.clip(within[1:][linked] @ within[:-1][linked] / squares, 0.1, 0.9)
        passing = np.clip(squares / max(residuals @ residuals, 1e-300), 0.05, 0.9)
    shares = {
        "lasting_field": (1 - passing) / 2,
        "lasting_own": (1 - passing) / 2,
        "passing_field": passing / 2,
        "passing_own": passing / 2,
        "common": passing / (20 if "passing_field" in names else 1),
        "date": 0.1,
        "noise": 0.1 if noisy else 0.3,
    }
    values = {name: variance * share for name, share in shares.items()}
    values |= dict.fromkeys(FIELDS.values(), _trial_ranges(cells)[1])
    values |= {"rho": rho ** (1 / usual_lag(cells)), "lasting_shared": 0.2, "passing_shared": 0.2}
    return {name: float((values | {"anisotropy_ratio": 1.3}).get(name, 0)) for name in names}


def alternatives(cells: Cells) -> list[list[dict[str, float]]]:
    """Sets of changes to a first guess. The best of each set is taken in turn."""
    ranges = [dict.fromkeys(FIELDS.values(), reach) for reach in _trial_ranges(cells)[[0, 2]]]
    lags = np.geomspace(1, usual_lag(cells), 3)[: 2 * (usual_lag(cells) > 1)]
    turns = [{"anisotropy_direction": eighths * np.pi / 4} for eighths in (1, 2, 3)]
    return [ranges, [{"rho": 0.5 ** (1 / lag)} for lag in lags], turns]


def with_multipliers(
    covariance: Covariance, sd: np.ndarray, cells: Cells, held: Collection[str]
) -> Covariance:
    """They set the passing field apart from the broad one, which so wakes at any long range."""
    covariance = replace(covariance, sd=sd, shortest_broad=cells.extent / 5)
    if "broad_field" not in covariance.dormant or "broad_field" in held:
        return covariance
    start = {"broad_field": covariance["passing_field"] / 8, "broad_range": cells.extent / 2}
    dormant = tuple(name for name in covariance.dormant if name != "broad_field")
    return replace(covariance, dormant=dormant).moved(
        **{k: v for k, v in start.items() if k not in held}
    )


def revivals(covariance: Covariance, cells: Cells, held: Collection[str]) -> Iterator[Covariance]:
    """Covariances with the same variance, from which a part that is at zero might grow.

    A field at zero has no slope in its range, so it can hide a real one at another range.
    """
    free = [name for name in covariance.values if name not in held]
    lost = []
    for field, own in [("lasting_field", "lasting_own"), ("passing_field", "passing_own")]:
        collapsed = covariance[FIELDS[field]] <= SHORTEST_RANGE * (1 + 1e-9)
        if {field, FIELDS[field]} <= {*free} and (collapsed or not covariance[field]):
            for name in [name for name in (own, "noise") if name in free][:1]:
                covariance = covariance.moved(
                    **{name: covariance[name] + covariance[field], field: 0}
                )
            lost.append(FIELDS[field])
    waking = [name for name in covariance.dormant if name in free]
    if "broad_field" in waking:
        shortest = max(
            BROADER * covariance["passing_range"] * bool(covariance["passing_field"]),
            cells.extent / 10,
        )
        covariance = replace(covariance, shortest_broad=shortest)
        if "broad_range" not in held:
            covariance = covariance.moved(broad_range=float(np.sqrt(shortest * cells.extent)))
            waking = waking if shortest < cells.extent else [n for n in waking if n == "noise"]
    covariance = replace(
        covariance, dormant=tuple(n for n in covariance.dormant if n not in waking)
    )
    for reach in _trial_ranges(cells)[1:] if lost else [0.0] * bool(waking):
        yield covariance.moved(**dict.fromkeys(lost, float(reach)))
