"""Smooths that can be fitted as written, but seldom mean what was intended."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import warn
from stvcm.formula import ParsedFormula, Smooth
from stvcm.inputs.coordinates import look_like_degrees

_MOST_UNEQUAL = 20  # Chile is 12 times as long as it is wide.
_CYCLES = (4, 7, 12, 24, 52)  # quarters, weekdays, months, hours and weeks


def warn_of_unequal_ranges(domain: Domain) -> None:
    """A basis in several variables has one scale, so it cannot bend along a short one."""
    ranges = np.ptp(domain.points, axis=0)
    degrees = domain.projection is not None and domain.projection.active
    if not degrees and ranges.max() > _MOST_UNEQUAL * ranges.min():
        wide, narrow = domain.names[ranges.argmax()], domain.names[ranges.argmin()]
        variables = ", ".join(source.text for source in domain.sources)
        same_unit = " If they are coordinates in one unit, pass lonlat=False." * (len(ranges) == 2)
        warn(
            f"s({variables}) measures all its variables on one scale, but {wide!r} spans "
            f"{ranges.max() / ranges.min():,.0f} times the range of {narrow!r}, so it can hardly "
            f"bend in {narrow!r}. Write te({variables}), which gives each its own.{same_unit}"
        )


def warn_of_tied_ends(domain: Domain) -> None:
    """Without knots, a cycle runs from the least value to the greatest, which become one."""
    low, high = domain.points.min(), domain.points.max()
    counted = domain.axes[0].kind == "number" and not (domain.points % 1).any()
    # Hours 0 to 24 do close their cycle, and among 365 days one is of no account.
    if counted and high - low < max(_CYCLES) and high - low not in _CYCLES:
        name = domain.names[0]
        ends = [low - 0.5, high + 0.5] if high - low + 1 in _CYCLES else ["start", "end"]
        warn(
            f"The cyclic smooth of {name!r} has the period {high - low:g}, so {low:g} and "
            f"{high:g} get the same value. If they are different points of the cycle, give its "
            f"ends: knots={{{name!r}: [{ends[0]}, {ends[1]}]}}."
        )


def warn_of_split_degrees(smooth: Smooth, domains: Mapping[tuple[str, ...], Domain]) -> None:
    """Longitude and latitude can be projected only as a pair, within one margin."""
    single = [domains[m.variables] for m in smooth.margins if len(m.variables) == 1]
    for pair in combinations((domain for domain in single if domain.axes), 2):
        names = [domain.sources[0].name for domain in pair]
        if look_like_degrees(np.concatenate([domain.points for domain in pair]), names):
            warn(
                f"{smooth.base_label} gives {names[0]!r} and {names[1]!r} a margin each, so they "
                "are not projected, and the map is cut at the date line. To project them, "
                f"{one_margin(*(d.names[0] for d in pair))}. Pass lonlat=False to keep the degrees."
            )


def warn_of_repeated_curves(parsed: ParsedFormula) -> None:
    """mgcv deletes some coefficients of a te() that repeats another term, and we do not."""
    whole = [s for s in parsed.smooths if s.kind == "te" or len(s.margins) == 1]
    for first, second in combinations(whole, 2):
        shared = set(first.margins) & set(second.margins)
        if shared and first.by == second.by:
            names = ", ".join(shared.pop().variables)
            warn(
                f"{first.label} and {second.label} hold the same functions of {names}. Both keep "
                "them here, where mgcv removes some coefficients, so the fits differ. To say what "
                "each is for, write main effects with s() and interactions with ti()."
            )


def one_margin(east: str, north: str) -> str:
    """How to put two coordinates in one margin."""
    return f"write s({east}, {north}) or, with a time t, te(t, {east}, {north}, d=c(1, 2))"
