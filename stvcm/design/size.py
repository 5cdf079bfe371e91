"""Refuse a model that cannot fit in memory, before any of it is built."""

from __future__ import annotations

from collections.abc import Mapping

from stvcm.design.factors import Factor
from stvcm.errors import DataError
from stvcm.inputs.limits import check_count, machine_memory
from stvcm.linalg.products import Layout


def check_groups(group: Factor) -> None:
    """Each group gets a whole set of coefficients, so an id after the bar is a mistake."""
    text = group.sources[0].text
    remedy = f"For an effect of each unit write (1 | {text}), or (0 + z | {text}) for a slope."
    check_count(len(group), "groups", f"| {group.name}", remedy)


def check_size(layout: Layout, widths: Mapping[str, int], other_values: int) -> None:
    """`widths` gives each term's columns; `other_values` counts numbers outside the equations."""
    levels = layout.levels * layout.effects
    if layout.groups == 1:
        values = 7 * layout.width**2 + 4 * levels * layout.width
    else:
        values = (
            (3 * layout.groups + 14) * layout.width**2 + 7 * levels**2 + 6 * levels * layout.dense
        )
    needed, available = 8 * (values + other_values), machine_memory()
    if needed > available:
        widest = sorted(widths, key=widths.__getitem__, reverse=True)[:3]
        groups = f" in {layout.groups:,} groups" if layout.groups > 1 else ""
        raise DataError(
            f"This model is too large: about {layout.size:,} coefficients{groups} need "
            f"{needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available. "
            f"Its widest terms are {', '.join(f'{w} ({widths[w]:,} columns)' for w in widest)}. "
            "Lower their k, or use fewer varying coefficients, groups or levels."
        )
