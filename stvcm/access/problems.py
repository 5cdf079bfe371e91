"""The record of everything that keeps an accessibility figure from being the plain one."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import pandas as pd

from stvcm.errors import DataError, check_choice, listing, warn

_COLUMNS = ["problem", "community", "site", "t", "provider", "locations"]

# What is wrong, and what is done about it.
_WORDING = {
    "empty community": (
        "Communities {community} have no location, or an outline too thin to sample.",
        "Their rows are NaN, and their residents count nowhere.",
    ),
    "no residents": (
        "Communities {community} have no residents.",
        "Their access is NaN at those times.",
    ),
    "incomplete site": (
        "Sites labelled {site} lack coordinates or a time.",
        "They are left out.",
    ),
    "no provider": (
        "Sites labelled {site} have no provider.",
        "They count for no provider.",
    ),
    "site beyond snap limit": (
        "Sites labelled {site} are further from a street than {limit}; check them or raise "
        "the limit.",
        "They are left out.",
    ),
    "location beyond snap limit": (
        "Communities {community} have locations further from a street than {limit}; check "
        "them or raise the limit.",
        "Each is averaged over its other locations, and is NaN if it has none.",
    ),
    "too few sites": (
        "Fewer than k={k} sites are open{when}; lower k or leave those cases out.",
        "Those rows are NaN.",
    ),
    "unreachable": (
        "Communities {community} have locations that can reach fewer than k={k} of the open "
        "sites; look for gaps and one-way streets.",
        "Each is averaged over its other locations, and is NaN if it has none.",
    ),
    "isolated site": (
        "Sites labelled {site} cannot be reached from any location; look for gaps and "
        "one-way streets.",
        "They count in the service rate only.",
    ),
    "undefined": (
        "Communities {community} have a location with a service rate of zero (widen the "
        "bandwidth), or a travel cost of zero under a negative beta.",
        "Their access is NaN there.",
    ),
    "site outside region": (
        "Sites labelled {site} lie outside every community.",
        "Residents travel to them, but they do not count in the service rate.",
    ),
    "zero access": (
        "Communities {community} have an access of zero, to rounding, since their k={k} nearest "
        "sites stand at their own point.",
        "It has no logarithm: give the communities' outlines in place of points, or raise k.",
    ),
    "sparse sites": (
        "Communities {community} have locations over 4 bandwidths from every open site.",
        "Their access rests on the far tail of the kernel and is huge: widen the bandwidth.",
    ),
}
# These lose no input and no result, so missing="raise" lets them pass.
_CAUTIONS = {"site outside region", "zero access", "sparse sites"}


class Problems:
    """Gathers the cases of each problem, so that it is reported once, with their names."""

    def __init__(self, missing: str, k: int) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        self._strict = missing == "raise"
        self._cases: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self.words: dict[str, Any] = {"k": k}

    def add(self, problem: str, **columns: Any) -> None:
        """Record cases, given as arrays of labels and as single values that they share."""
        cases = pd.DataFrame({"problem": problem, **columns})
        if len(cases):
            self._cases[problem].append(cases)
            if self._strict and problem not in _CAUTIONS:
                raise DataError(f"{self._describe(problem)} Pass missing='drop' to go on anyway.")

    def _describe(self, problem: str) -> str:
        cases = pd.concat(self._cases[problem])
        names = {
            name: listing(cases[name].dropna().unique())
            for name in ("community", "site", "t", "provider")
            if name in cases
        }
        when = f" at times {names['t']}" if names.get("t") else ""
        when += f" for providers {names['provider']}" if names.get("provider") else ""
        return _WORDING[problem][0].format(**names, **self.words, when=when)

    def report(self) -> tuple[str, ...]:
        """Warn of each problem, and return the warnings' texts."""
        notes = tuple(f"{self._describe(name)} {_WORDING[name][1]}" for name in self._cases)
        for note in notes:
            warn(f"{note} The result's .problems lists every case.")
        return notes

    def table(self) -> pd.DataFrame:
        """One row a case. Labels are held as objects, so that blanks do not make them floats."""
        parts = [cases.astype(object) for found in self._cases.values() for cases in found]
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
        table = table.reindex(columns=_COLUMNS).astype(object)
        return table.where(table.notna(), None).astype({"locations": "Int64"})
