"""The summary of an accessibility result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from stvcm.report.summary import Facts, Notes, Summary, Table

if TYPE_CHECKING:
    from stvcm.access.result import Accessibility


def summarise(access: Accessibility) -> Summary:
    """See `Accessibility.summary`."""
    facts: dict[str, Any] = {
        "Communities": len(access._communities),
        "Sample locations": len(access._owner),
        "Times": len(access._times),
        **({"Providers": len(access._providers)} if access._providers else {}),
        **access._settings,
        "Beta (estimated)" if access._beta_estimated else "Beta (fixed)": access.beta,
    }
    if access.bandwidth is not None:
        facts["Bandwidth, population"], facts["Bandwidth, sites"] = access.bandwidth
    table = access.table
    sections: list[Facts | Table | Notes] = [Facts(None, facts)]
    for name, column in (("time", "t"), ("provider", "provider")):
        if column in table:
            groups = table.groupby(column, sort=False)
            medians = groups[["travel_cost", "access"]].median()
            medians["missing"] = groups.size() - groups["access"].count()
            sections.append(Table(f"Medians by {name}", medians))
    sections.append(Notes("Notes", ["Larger values mean worse access.", *access._notes]))
    return Summary("Service accessibility", sections)
