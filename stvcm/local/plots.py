"""Maps of values at the focal points, which say why each uncoloured point is so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.local.families import Array
from stvcm.local.places import Places
from stvcm.plotting.figures import panels, plain
from stvcm.plotting.maps import draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GREY = {"marker": "o", "color": "0.8", "markeredgewidth": 0}
_MARKERS = "x^"  # for the reasons in `flagged`, in their order
_KEY_LINE = 12  # points of height for each entry of the key


@dataclass(frozen=True, eq=False)
class LocalMap:
    """One panel. Its arrays have a value for each focal point."""

    title: str
    label: str  # of the colour bar
    values: Array
    diverging: bool = True
    grey: tuple[str, np.ndarray] | None = None  # the reason, and where it holds
    flagged: dict[str, np.ndarray] = field(default_factory=dict)  # marked, not coloured


def draw(maps: Sequence[LocalMap], places: Places, focal: Array, polygons: Any, ax: Any) -> Figure:
    """See `LocalFit.plot`. `focal` is in the data's units."""
    if places.crs is not None and getattr(polygons, "crs", None) is not None:
        polygons = polygons.to_crs(places.crs)
    x, y = places.projection.map_points(focal).T
    figure, axes = panels(len(maps), ax, size=(4.8, 4.2))
    keys = [
        _draw_one(panel, one, x, y, polygons, places.projection.aspect)
        for panel, one in zip(axes, maps, strict=True)
    ]
    xlabel, ylabel = map(plain, places.projection.map_names)
    for panel, one, key in zip(axes, maps, keys, strict=True):
        panel.set(xlabel=xlabel, ylabel=ylabel)
        pad = 8 + _KEY_LINE * max(map(len, keys))  # the key goes between the title and the map
        panel.set_title(plain(one.title), loc="left", fontsize="medium", pad=pad)
        if key:
            style = {"frameon": False, "fontsize": 9, "labelspacing": 0.25, "borderpad": 0}
            panel.legend(handles=key, loc=(0, 1.015), handlelength=1, **style)
    return figure


def _draw_one(panel: Axes, one: LocalMap, x: Array, y: Array, polygons: Any, aspect: float) -> list:
    """Draw a map, and return the entries of its key."""
    from matplotlib.lines import Line2D

    def entry(reason: str, where: np.ndarray, style: dict[str, Any]) -> Line2D:
        label = plain(f"{reason}: {where.sum():,} of {len(x):,}")
        return Line2D([], [], linestyle="", markersize=5, label=label, **style)

    key, marked = [], np.zeros(len(x), dtype=bool)
    size = float(np.clip(70 / np.sqrt(len(x)), 1.5, 5))
    for marker, (reason, where) in zip(_MARKERS, one.flagged.items(), strict=False):
        if (where := where & ~marked).any():
            style: dict[str, Any] = {"marker": marker, "color": "0.35", "fillstyle": "none"}
            style["markeredgewidth"] = 0.6
            panel.plot(x[where], y[where], linestyle="", markersize=size, **style)
            key.append(entry(reason, where, style))
            marked |= where
    shown = ~marked
    if one.grey is not None and (grey := one.grey[1] & shown).any():
        key.insert(0, entry(one.grey[0], grey, _GREY))
        shown &= ~grey

    values, label = _in_plain_numbers(one.values, one.label, shown)
    # Points without colour can be extreme, and must not wash out the colours of the others.
    limits = (values[shown].min(), values[shown].max()) if shown.any() else None
    if polygons is None:  # a marked point has its own symbol
        x, y, values, shown = (array[~marked] for array in (x, y, values, shown))
        values = values if limits is None else values.clip(*limits)  # or the bar would grow arrows
    else:  # a polygon takes the mean of its points, which a marked one must not enter
        values = np.where(marked, np.nan, values)
    draw_map(
        panel,
        x,
        y,
        values,
        label=label,
        diverging=one.diverging,
        limits=limits,
        muted=~shown,
        polygons=polygons,
        aspect=aspect,
        colorbar=bool(shown.any()),
    )
    return key


def _in_plain_numbers(values: Array, label: str, shown: np.ndarray) -> tuple[Array, str]:
    """Move an extreme power of ten into the label: atop the colour bar it would meet the key."""
    largest = np.abs(values[shown]).max(initial=0)
    if largest == 0 or 1e-3 <= largest < 1e6:
        return values, label
    unit = 10 ** np.floor(np.log10(largest))
    return values / unit, f"{label} (\N{MULTIPLICATION SIGN} {unit:.0e})"
