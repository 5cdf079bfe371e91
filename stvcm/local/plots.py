"""Maps of values at the focal points, which say why each uncoloured point is so."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.local.families import Array
from stvcm.local.places import Places
from stvcm.plotting.basemaps import BORDER, Areas, Dots
from stvcm.plotting.maps import Layer, draw_maps, map_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "x^"  # for the reasons in `flagged`, in their order


@dataclass(frozen=True, eq=False)
class LocalMap:
    """One panel. Its arrays have a value for each focal point."""

    title: str
    label: str  # of the colour bar
    values: Array
    diverging: bool = True
    grey: tuple[str, np.ndarray] | None = None  # the reason, and where it holds
    flagged: dict[str, np.ndarray] = field(default_factory=dict)  # marked, not coloured
    half_widths: Array | None = None  # of the values' intervals


def draw(maps: Sequence[LocalMap], places: Places, focal: Array, polygons: Any, ax: Any) -> Figure:
    """See `LocalFit.plot`. `focal` is in the data's units."""
    if places.crs is not None and getattr(polygons, "crs", None) is not None:
        polygons = polygons.to_crs(places.crs)
    projection = places.projection
    points = projection.map_points(focal)
    base: Dots | Areas = Dots(points, projection.aspect)
    if polygons is not None:
        base = Areas.holding(polygons, points, projection.map_names, projection.aspect)
    figure, axes = map_panels(base, len(maps), ax, apart=True)
    for panel, one in zip(axes, maps, strict=True):
        _draw_one(panel, one, base, projection.map_names if polygons is None else None)
    return figure


def _draw_one(panel: Axes, one: LocalMap, base: Dots | Areas, names: Sequence[str] | None) -> None:
    count = len(one.values)

    def counted(reason: str, where: np.ndarray) -> str:
        return f"{reason}: {where.sum():,} of {count:,}"

    key, marked = [], np.zeros(count, dtype=bool)
    style: dict[str, Any] = {"color": BORDER, "fillstyle": "none", "markeredgewidth": 0.6}
    style |= {"markersize": np.clip(70 / np.sqrt(count), 1.5, 5), "linestyle": ""}
    for marker, (reason, where) in zip(_MARKERS, one.flagged.items(), strict=False):
        if (where := where & ~marked).any():
            at = base.points[where] if isinstance(base, Dots) else base.middles(where)
            key += panel.plot(*at.T, marker=marker, label=counted(reason, where), **style)
            marked |= where
    reason, grey = one.grey or ("", np.zeros(count, dtype=bool))
    grey = grey & ~marked
    if isinstance(base, Dots):  # a marked point has its own symbol
        kept = Dots(base.points[~marked], base.aspect)
        layer = Layer(kept, one.values[~marked], one.title, grey[~marked])
    else:  # a polygon takes the mean of its points, which a marked one must not enter
        layer = Layer(base, np.where(marked, np.nan, one.values), one.title, grey)
    draw_maps(
        [panel],
        [layer],
        one.label,
        unsure=counted(reason, grey),
        diverging=one.diverging,
        noise=() if one.half_widths is None else one.half_widths[~marked & ~grey],
        names=names,
        key=key,
    )
