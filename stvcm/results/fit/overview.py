"""`Fit.plot`: each coefficient's curve and map, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.results.figures import panels, plain
from stvcm.results.fit.band_plots import Sheet, colour_scale, draw_sheets, label_map, map_axes
from stvcm.results.fit.bands import make_band
from stvcm.results.fit.grids import Grid, build_grid, read_over
from stvcm.results.fit.record import Record
from stvcm.results.fit.targets import Target, View
from stvcm.results.maps import draw_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CELLS = 80  # along the longer side of a map
_MOST_COLUMNS = 5


def plot_fit(
    record: Record,
    names: Sequence[str],
    over: Any,
    views: Sequence[View],
    level: float,
    polygons: Any,
    ax: Any,
) -> Figure:
    pictures = [
        (name, domain)
        for name in names
        for domain in read_over(record.design, name, over)
        if len(domain.names) <= 2 and Target(record, name, [domain]).terms
    ]
    if not pictures:
        raise DataError("No coefficient has a curve or a map to draw. See summary() and band().")
    # A row for each coefficient; with several groups, whole rows for each picture.
    columns = min(len(views), _MOST_COLUMNS)
    if len(views) == 1:
        columns = max(len(pictures) // len(names), min(len(pictures), 2))
    slots = len(views) if ax is not None or len(views) == 1 else -(-len(views) // columns) * columns
    figure, axes = panels(len(pictures) * slots, ax, columns, (4.4 if columns < 4 else 3.6, 3.1))
    for number, (name, domain) in enumerate(pictures):
        own = axes[number * slots : (number + 1) * slots]
        for spare in own[len(views) :]:
            spare.remove()
        if len(domain.names) == 2 and polygons is None:
            _draw_surfaces(own[: len(views)], record, name, domain, views, level)
        else:
            band = make_band(record, name, build_grid(record, [domain], None), views, level=level)
            draw_sheets(own[: len(views)], band._sheets(), polygons)
    return figure


def _draw_surfaces(
    axes: Sequence[Axes],
    record: Record,
    name: str,
    domain: Domain,
    views: Sequence[View],
    level: float,
) -> None:
    xs, ys, near, points, aspect = _cells_near_data(domain)
    sheets: list[Sheet] = make_band(
        record, name, Grid((domain,), (points,)), views, level=level
    )._sheets()
    scale = colour_scale([sheet.estimate for sheet in sheets])
    for ax, sheet in zip(axes, sheets, strict=True):
        surface, unsure = np.full((2, *near.shape), np.nan)
        surface[near], unsure[near] = sheet.estimate, sheet.unsure
        label = "hatched: band includes 0" if sheet.unsure.any() else "coefficient"
        draw_surface(ax, xs, ys, surface, label=label, aspect=aspect, **scale)
        if sheet.unsure.any():
            hatching = ax.contourf(xs, ys, unsure, [0.5, 1.5], colors="none", hatches=["////"])
            hatching.set(edgecolor=(0.3, 0.3, 0.3, 0.35), linewidth=0)
        label_map(ax, domain)
        ax.set_title(plain(sheet.title))


def _cells_near_data(domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Any]:
    """A grid's two axes, which cells are near data, those cells as points, and the aspect."""
    from scipy.spatial import KDTree

    assert domain.projection is not None
    east, north, aspect = map_axes(domain, domain.points)
    stretch = np.array([1, np.ptp(east) / np.ptp(north) if aspect == "auto" else aspect])
    places = np.column_stack([east, north]) * stretch
    tree, extent = KDTree(places), np.ptp(places, axis=0).max()
    # Far enough to close the gaps between neighbours, and no further.
    spacing = np.quantile(tree.query(places, k=4)[0][:, -1], 0.9)
    reach = np.clip(0.7 * spacing, extent / 50, extent / 8)
    xs, ys = (
        np.arange(low - reach, high + reach, extent / _CELLS)
        for low, high in zip(places.min(axis=0), places.max(axis=0), strict=True)
    )
    cells = np.stack(np.meshgrid(xs, ys), axis=-1)
    near = tree.query(cells)[0] <= reach
    points = cells[near] / stretch
    if domain.projection.active:
        points = np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1].clip(-90, 90)])
    return xs, ys / stretch[1], near, points[:, :: -1 if domain.projection.swapped else 1], aspect
