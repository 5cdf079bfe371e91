"""The parts of the error, and which of them a table's layout can tell apart.

Each part's covariance is (its variance) x (a kernel in space) x (a kernel in time).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stvcm.correlation.cells import Cells

_FEWEST_REPEATS = 10


class Part(NamedTuple):
    space: str  # "field": shared with nearby places; "own": with none; "all": with all
    time: str  # "lasting": for ever; "passing": AR(1); "instant": for one time only
    range: str | None = None  # the name of a field's range
    scaled: bool = False  # by the places' multipliers


PARTS = {
    "lasting_field": Part("field", "lasting", "lasting_range"),
    "lasting_own": Part("own", "lasting"),
    "passing_field": Part("field", "passing", "passing_range", scaled=True),
    "passing_own": Part("own", "passing", scaled=True),
    "broad_field": Part("field", "passing", "broad_range"),
    "common": Part("all", "passing"),
    "date": Part("all", "instant"),
}
VARIANCES = (*PARTS, "noise")  # noise belongs to a row, not to its cell
FIELDS = {name: part.range for name, part in PARTS.items() if part.range}
# By kernel in time, the name of the correlation between two groups' errors.
SHARED = {"lasting": "lasting_shared", "passing": "passing_shared", "instant": "passing_shared"}


def parameter_names(cells: Cells, rows: int, noisy: bool, anisotropic: bool = False) -> list[str]:
    """`noisy` says whether a row's own error can be told from the family's variance."""
    places, spatial, timed = len(cells.points), len(cells.points) > 1, len(cells.times) > 1
    longest = np.bincount(cells.series[1]).max()
    # Without noise, a place's own part shows only in how its rows agree, which takes several.
    lasting_own = spatial and rows - places >= (1 if noisy else _FEWEST_REPEATS)
    passing_own = spatial and (cells.followed or (noisy and longest > 2))
    # With one row a cell and up to two times a series, the places' own parts can do all it does.
    like_own = (
        rows == len(cells) and longest <= 2 and (cells.followed or (longest == 1 and lasting_own))
    )
    present = {
        "lasting_field": spatial,
        "lasting_range": spatial,
        "lasting_own": lasting_own,
        "lasting_shared": spatial and cells.groups > 1,
        "passing_field": spatial and timed,
        "passing_range": spatial and timed,
        "passing_own": passing_own,
        "passing_shared": timed and cells.groups > 1,
        "broad_field": spatial and timed,
        "broad_range": spatial and timed,
        "common": timed,
        "date": spatial
        and cells.gaps > len(cells)
        and 1 < len(cells.occasions[0]) < len(cells)
        and timed,
        "rho": timed,
        "noise": noisy and not like_own,
        "anisotropy_ratio": anisotropic,
        "anisotropy_direction": anisotropic,
    }
    return [name for name, there in present.items() if there]
