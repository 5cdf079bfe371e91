"""Refuse a model that cannot fit in memory, before any of it is built."""

from __future__ import annotations

from collections.abc import Mapping

from stvcm.errors import DataError
from stvcm.inputs.limits import machine_memory
from stvcm.linalg.products import Layout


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
            f"{needed / 1e9:,.0f} GB of memory, and the machine has {available / 1e9:,.0f} GB. "
            f"Its widest terms are {', '.join(f'{w} ({widths[w]:,} columns)' for w in widest)}. "
            "Lower their k, or use fewer varying coefficients, groups or levels."
        )
