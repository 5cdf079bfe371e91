"""The plots of a band, of the shape inside it, and of its signs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.errors import DataError
from stvcm.model.plots.curves import draw_bands
from stvcm.model.plots.layout import PanelGroup, arrange, under_one_heading
from stvcm.model.plots.planes import Plane, basemaps, draw_layers, is_mapped, layers_of
from stvcm.model.plots.sheets import Sheet
from stvcm.plotting.figures import plain
from stvcm.plotting.maps import Layer, draw_signs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_band(sheets: Sequence[Sheet], ax: Any, polygons: Any) -> Figure:
    sheets = [piece for sheet in sheets for piece in sheet.slices()]
    roomy = ax is None or np.size(ax) > 1
    if is_mapped(sheets[0].domain, polygons) and len(sheets) == 1 and roomy:
        return _plot_limits(sheets[0], ax, polygons)
    figure, axes, sheets = _panels(sheets, ax, polygons)
    draw_sheets(axes, sheets, polygons)
    return figure


def plot_signs(sheets: Sequence[Sheet], ax: Any, polygons: Any) -> Figure:
    sheets = [sheet._replace(caption=sheet.caption._replace(null=0.0)) for sheet in sheets]
    figure, axes, sheets = _panels([p for sheet in sheets for p in sheet.slices()], ax, polygons)
    if is_mapped(sheets[0].domain, polygons):
        plane, bases = Plane((sheets[0].domain,)), basemaps(sheets, polygons)
        unsure = f"undecided: {sheets[0].band} includes 0"
        draw_signs(axes, layers_of(sheets, bases), unsure=unsure, names=plane.axis_names(bases[0]))
        plane.mark_times(axes)
    else:
        draw_sheets(axes, sheets, polygons)
    return figure


def draw_sheets(axes: Sequence[Axes], sheets: Sequence[Sheet], polygons: Any) -> None:
    """Small multiples on one scale, each at the points of its own grid."""
    domain = sheets[0].domain
    if is_mapped(domain, polygons):
        draw_layers(axes, Plane((domain,)), sheets, layers_of(sheets, basemaps(sheets, polygons)))
    elif domain.spatial and domain.graph is None:
        raise DataError(f"A smooth of {', '.join(domain.names)} cannot be drawn. Use its table.")
    else:
        draw_bands(axes, sheets)


def _panels(sheets: list[Sheet], ax: Any, polygons: Any) -> tuple[Figure, list[Axes], list[Sheet]]:
    ratio = Plane((sheets[0].domain,)).ratio(polygons)
    figure, (axes,) = arrange([PanelGroup(len(sheets), ratio)], ax)
    return figure, axes, under_one_heading(axes, sheets) if ax is None else sheets


def _plot_limits(sheet: Sheet, ax: Any, polygons: Any) -> Figure:
    """A band round a surface is two more surfaces."""
    maps = {f"lower limit of the\n{sheet.band}": sheet.lower}
    maps["estimate" if ax is None else sheet.title] = sheet.estimate
    maps[f"upper limit of the\n{sheet.band}"] = sheet.upper
    if sheet.line is not None:
        maps[f"a {sheet.shape} function inside the band"] = sheet.line
    plane = Plane((sheet.domain,))
    figure, (axes,) = arrange([PanelGroup(len(maps), plane.ratio(polygons))], ax)
    if ax is None:
        figure.suptitle(plain(sheet.title.replace("\n", ", ")))
    (base,) = basemaps([sheet], polygons)
    layers = [Layer(base, values, title) for title, values in maps.items()]
    draw_layers(axes, plane, [sheet], layers)
    return figure
