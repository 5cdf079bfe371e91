"""Panels with a colour bar: maps, and surfaces over any two variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.design.domains import Domain
from stvcm.inputs.times import Axis
from stvcm.model.plots.curves import tick_label
from stvcm.model.plots.sheets import Sheet
from stvcm.plotting.basemaps import Areas, Basemap, Dots, Surface
from stvcm.plotting.colors import round_steps
from stvcm.plotting.footprint import footprint
from stvcm.plotting.maps import Layer, draw_maps
from stvcm.plotting.outlines import Outlines, read_outlines

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_CROWD = 5  # places in the average polygon, from which one colour for each would hide the pattern


@dataclass(frozen=True)
class Plane:
    """What a map's two axes show: one domain of two variables, two of one each, or areas."""

    domains: tuple[Domain, ...]

    @property
    def axes(self) -> list[Axis]:
        return [axis for domain in self.domains for axis in domain.axes]

    @property
    def names(self) -> Sequence[str]:
        if (projection := self.domains[0].projection) is not None:
            return projection.map_names
        return [domain.names[0] for domain in self.domains]

    @property
    def aspect(self) -> Any:
        """True to scale if the two variables look like coordinates, and else "auto"."""
        domain = self.domains[0]
        spans = np.ptp(domain.points, axis=0)
        alike = all(a.kind == "number" for a in domain.axes) and spans.max() < 20 * spans.min()
        return domain.projection.aspect if domain.projection and alike else "auto"

    def ratio(self, polygons: Any) -> float | None:
        """About how high its map is for its width; None if it gets no map."""
        if len(self.axes) != 2:
            return 0.7 if is_mapped(self.domains[0], polygons) else None
        if self.aspect == "auto":
            return 0.75
        width, height = np.ptp(self.drawn({d: d.points for d in self.domains}), axis=0)
        return float(np.clip(self.aspect * height / width, 0.45, 1.3))

    def drawn(self, points: Mapping[Domain, np.ndarray]) -> np.ndarray:
        """Where to draw these points: (n, 2)."""
        joined = np.hstack([points[domain] for domain in self.domains])
        projection = self.domains[0].projection
        return joined if projection is None else projection.map_points(joined)

    def points(self, drawn: np.ndarray) -> dict[Domain, np.ndarray]:
        """The reverse of `drawn`."""
        projection = self.domains[0].projection
        if projection is None:
            return dict(zip(self.domains, np.hsplit(drawn, 2), strict=True))
        if projection.active:
            drawn = np.column_stack([(drawn[:, 0] + 180) % 360 - 180, drawn[:, 1].clip(-90, 90)])
        return {self.domains[0]: drawn[:, :: -1 if projection.swapped else 1]}

    def footprint(self, places: np.ndarray) -> Outlines:
        """The region round some drawn places."""
        if self.aspect != "auto":
            return footprint(places, self.aspect)
        low, high = (
            self.drawn({d: end(d.points, axis=0, keepdims=True) for d in self.domains})[0]
            for end in (np.min, np.max)
        )
        # A scatter has no coast: fill its bays, and end at the variables' own limits.
        region = footprint(places, np.divide(*high - low), bridged=0.35)
        return replace(region, shapes=[[ring.clip(low, high) for ring in region.shapes[0]]])

    def mark_times(self, axes: Sequence[Axes]) -> None:
        """A surface over a time and a number gets dates on its axis."""
        from matplotlib.ticker import MaxNLocator

        for ax in axes:
            for side, axis in zip((ax.xaxis, ax.yaxis), self.axes, strict=False):
                if axis.kind != "number":
                    side.set_major_locator(MaxNLocator(3, integer=True))
                    side.set_major_formatter(partial(tick_label, axis))

    def axis_names(self, base: Basemap) -> Sequence[str] | None:
        """Polygons show where they are without axes."""
        return None if isinstance(base, Areas) or base.borders else self.names


def is_mapped(domain: Domain, polygons: Any) -> bool:
    return len(domain.names) == 2 or (domain.graph is not None and polygons is not None)


def large_outlines(domain: Domain, polygons: Any) -> Outlines | None:
    """The polygons, if each holds many of the places, as states hold counties."""
    if polygons is None or domain.projection is None:
        return None
    outlines = read_outlines(polygons)
    point, shape = outlines.locate(domain.projection.map_points(domain.points))
    return outlines if len(point) >= _CROWD * max(len(np.unique(shape)), 1) else None


def basemap(domain: Domain, places: np.ndarray, polygons: Any, borders: Outlines | None) -> Basemap:
    """`borders` are the polygons, if they are `large_outlines`."""
    if domain.graph is not None:
        return Areas.named(polygons, domain.table(places)[domain.names[0]])
    plane = Plane((domain,))
    points = plane.drawn({domain: places})
    if polygons is None or borders is not None:
        return Dots(points, plane.aspect, borders)
    return Areas.holding(polygons, points, plane.names, plane.aspect)


def basemaps(sheets: Sequence[Sheet], polygons: Any) -> list[Basemap]:
    """Each sheet's places, as dots or as the polygons that they name or lie in."""
    domain = sheets[0].domain
    borders = large_outlines(domain, polygons)
    found: dict[bytes, Basemap] = {}  # matching polygons is slow, and may warn
    keys = [sheet.grid.points[domain].tobytes() for sheet in sheets]
    for key, sheet in zip(keys, sheets, strict=True):
        found[key] = found.get(key) or basemap(domain, sheet.grid.points[domain], polygons, borders)
    return [found[key] for key in keys]


def layers_of(sheets: Sequence[Sheet], bases: Sequence[Basemap]) -> list[Layer]:
    return [Layer(b, s.estimate, s.title, s.unsure) for s, b in zip(sheets, bases, strict=True)]


def draw_layers(
    axes: Sequence[Axes],
    plane: Plane,
    sheets: Sequence[Sheet],
    layers: Sequence[Layer],
    span: Any = None,
    key: Sequence[Artist] = (),
) -> None:
    """Map these sheets' layers on one scale, in grey where the band includes "no effect"."""
    caption = sheets[0].caption
    limits = np.hstack([[sheet.lower, sheet.upper] for sheet in sheets])
    ratios = caption.null == 1
    lower, upper = np.log(limits.clip(1e-300, 1e300)) if ratios else limits
    draw_maps(
        axes,
        layers,
        caption.quantity,
        unsure=f"{sheets[0].band} includes {int(ratios)}",
        diverging=caption.null is not None,
        log=ratios,
        noise=(upper - lower) / 2,
        span=span,
        key=key,
        names=plane.axis_names(layers[0].base),
    )
    plane.mark_times(axes)


def draw_surfaces(
    axes: Sequence[Axes],
    plane: Plane,
    sheets: Sequence[Sheet],
    bases: Sequence[Surface],
    nodes: Sequence[np.ndarray],
    contours: bool,
) -> None:
    """The values at `nodes`, near the data, set the colours, which the rim would wash out.

    With `contours`, the estimate can also be read where it is grey.
    """
    from matplotlib.lines import Line2D

    seen = [sheet.take(own) for sheet, own in zip(sheets, nodes, strict=True)]
    estimate, width = np.hstack([[sheet.estimate, sheet.upper - sheet.lower] for sheet in seen])
    key = []
    if contours and np.nanmax(estimate) - np.nanmin(estimate) > 0.01 * np.nanmedian(width):
        levels = tuple(round_steps().tick_values(np.nanmin(estimate), np.nanmax(estimate)))
        bases = [replace(base, marked=levels) for base in bases]
        key = [Line2D([], [], color="0.15", linewidth=0.6, label="contours of the estimate")]
    span = estimate[~np.concatenate([sheet.unsure for sheet in seen])]
    draw_layers(axes, plane, seen, layers_of(sheets, bases), span, key)
