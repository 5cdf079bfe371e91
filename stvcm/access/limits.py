"""The largest study that is accepted, checked before the work starts."""

from __future__ import annotations

from numbers import Integral

from stvcm.errors import DataError
from stvcm.inputs.limits import check_memory

# Each is far above real use, and docs/accessibility.md states it.
_LIMITS = {
    "nearest sites": (1_000, "Lower k."),
    "sample locations": (5_000_000, "Lower n_locations, or study the region in parts."),
    "times": (10_000, "Pass fewer with times=, such as one a month."),
    "bandwidths around the region": (1_000_000, "Widen bandwidth, which is in the map's unit."),
    "pairs of points under a narrow kernel": (10**11, "Widen bandwidth, or lower n_locations."),
    "maps in one figure": (200, "Choose some with provider= and times=."),
}
TIMES_PER_SEARCH = 16  # bounds the labels that one node can hold


def check_positive_whole(argument: str, value: object) -> None:
    """Refuse a keyword's value unless it is a whole number of one or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{argument}={value!r} must be a whole number, 1 or more.")


def check_size(count: float, kind: str) -> None:
    """Refuse more of something than its stated limit."""
    most, remedy = _LIMITS[kind]
    if count > most:
        raise DataError(f"This takes {int(count):,} {kind}, and the limit is {most:,}. {remedy}")


def check_tables_fit(cells: int, times: int) -> None:
    """Refuse tables that cannot be repeated for each time; `cells` counts the values at one."""
    what = f"Holding the communities and sites at {times:,} times"
    check_memory(24 * cells * times, what, "Pass fewer times with times=, or drop unused columns.")


def check_study_fits(locations: int, times: int, providers: int, k: int) -> None:
    """Refuse a study whose values at each location and time do not fit in memory."""
    check_size(locations, "sample locations")
    # Each provider keeps a cost and a rate, which are copied once. The rest is working space.
    numbers = times * (4 * max(providers, 1) + k + 24) + 2 * k * min(times, TIMES_PER_SEARCH)
    check_memory(
        8 * locations * numbers,
        f"Measuring {locations:,} locations at {times:,} times, with k={k}"
        + (f" and {providers:,} providers," if providers else ","),
        "Lower n_locations or k, or measure fewer times or providers in one call.",
    )


def check_search_fits(nodes: int, origins: int, sites: int, times: int, k: int) -> None:
    """Refuse a search whose labels, k at each node for each time, do not fit in memory."""
    wanted = k * min(times, TIMES_PER_SEARCH)
    check_memory(
        8 * (nodes + 2 * (origins + sites)) * min(wanted, sites) + 20 * origins * wanted,
        f"Searching {nodes:,} nodes for the nearest sites of {origins:,} places",
        "Lower k, or study the region in parts.",
    )
