"""Pictures of a coefficient and its band: curves, maps, and intervals for areas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stvcm.design.domains import Domain, distinct_rows
from stvcm.errors import DataError
from stvcm.results.figures import COLORS, draw_curve, panels, plain
from stvcm.results.fit.grids import Grid, describe
from stvcm.results.maps import draw_areas, draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SLICES = 6


class Sheet(NamedTuple):
    """One function on a grid, with its band."""

    name: str
    view: str
    grid: Grid
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shape: str = ""
    line: np.ndarray | None = None

    @property
    def title(self) -> str:
        parts = filter(None, [self.name, self.view, self.grid.where()])
        return ", ".join(parts) + (f": {self.shape}" if self.shape else "")

    @property
    def domain(self) -> Domain:
        """What it is drawn over: space if there is any."""
        return max(self.grid.free or self.grid.domains, key=lambda domain: domain.spatial)

    @property
    def unsure(self) -> np.ndarray:
        return (self.lower <= 0) & (self.upper >= 0)


def plot_band(sheets: Sequence[Sheet], ax: Any, polygons: Any) -> Figure:
    sheets = [piece for sheet in sheets for piece in _slices(sheet)]
    first = sheets[0]
    mapped = is_mapped(first.domain, polygons)
    if mapped and len(sheets) == 1 and (ax is None or np.size(ax) > 1):
        layers = {"lower": first.lower, first.title: first.estimate, "upper": first.upper}
        if first.line is not None:
            layers["inside the band"] = first.line
        figure, axes = panels(len(layers), ax)
        scale = colour_scale([first.lower, first.upper])
        for one, (title, values) in zip(axes, layers.items(), strict=True):
            draw_places(one, first, values, polygons, label=first.name, **scale)
            one.set_title(plain(title))
        return figure
    figure, axes = panels(len(sheets), ax)
    draw_sheets(axes, sheets, polygons)
    return figure


def is_mapped(domain: Domain, polygons: Any) -> bool:
    return len(domain.names) == 2 or (domain.graph is not None and polygons is not None)


def draw_sheets(axes: Sequence[Axes], sheets: Sequence[Sheet], polygons: Any) -> None:
    """Small multiples on one scale."""
    scale = colour_scale([sheet.estimate for sheet in sheets])
    for ax, sheet in zip(axes, sheets, strict=True):
        domain = sheet.domain
        if is_mapped(domain, polygons):
            label = "grey: band includes 0" if sheet.unsure.any() else sheet.name
            draw_places(
                ax, sheet, sheet.estimate, polygons, label=label, muted=sheet.unsure, **scale
            )
        elif domain.graph is not None:
            _draw_intervals(ax, sheet)
        elif domain.spatial:
            raise DataError(
                f"A smooth of {', '.join(domain.names)} cannot be drawn. Use its table."
            )
        else:
            _draw_band(ax, sheet)
        if ax is not axes[0] and not is_mapped(domain, polygons):
            ax.sharey(axes[0])
            ax.autoscale(axis="y")
        ax.set_title(plain(sheet.title))


def colour_scale(layers: Sequence[np.ndarray]) -> dict[str, Any]:
    """Diverging about zero, unless the values are so far from it that they would be one colour."""
    low, high = min(np.nanmin(v) for v in layers), max(np.nanmax(v) for v in layers)
    return {"limits": (low, high), "diverging": min(abs(low), abs(high)) <= high - low}


def _draw_band(ax: Axes, sheet: Sheet) -> None:
    domain = sheet.domain
    along = domain.axes[0].plottable(sheet.grid.points[domain][:, 0])
    near_zero = colour_scale([sheet.lower, sheet.upper])["diverging"]
    draw_curve(
        ax,
        along,
        sheet.estimate,
        sheet.lower,
        sheet.upper,
        zero=near_zero,
        xlabel=domain.names[0],
        ylabel="coefficient",
    )
    if sheet.line is not None:
        draw_curve(ax, along, sheet.line, color=COLORS[1], linestyle="--", label="inside the band")
        ax.legend(frameon=False)


def _draw_intervals(ax: Axes, sheet: Sheet) -> None:
    order = np.argsort(sheet.estimate)
    rank = np.arange(1, len(order) + 1)
    ax.vlines(rank, sheet.lower[order], sheet.upper[order], color=COLORS[0], alpha=0.3)
    ax.plot(rank, sheet.estimate[order], ".", color=COLORS[0], markersize=3)
    if sheet.line is not None:
        ax.plot(rank, sheet.line[order], "--", color=COLORS[1])
    ax.set(xlabel=plain(f"{sheet.domain.names[0]}, in order of estimate"), ylabel="coefficient")


def map_axes(domain: Domain, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Where to draw points of a two-variable domain, and the aspect of the map."""
    assert domain.projection is not None
    east, north = domain.projection.map_points(points).T
    spans = np.ptp(domain.points, axis=0)
    comparable = all(a.kind == "number" for a in domain.axes) and spans.max() < 20 * spans.min()
    return east, north, domain.projection.aspect if comparable else "auto"


def label_map(ax: Axes, domain: Domain) -> None:
    names = domain.names[:: -1 if domain.projection and domain.projection.swapped else 1]
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))


def draw_places(ax: Axes, sheet: Sheet, values: np.ndarray, polygons: Any, **options: Any) -> Any:
    domain = sheet.domain
    points = sheet.grid.points[domain]
    if domain.graph is not None:
        labels = domain.table(points)[domain.names[0]].rename(domain.names[0])
        return draw_areas(ax, labels, values, polygons, **options)
    east, north, aspect = map_axes(domain, points)
    label_map(ax, domain)
    return draw_map(ax, east, north, values, polygons=polygons, aspect=aspect, **options)


def _slices(sheet: Sheet) -> list[Sheet]:
    """A function of two domains as a few functions of one."""
    grid = sheet.grid
    others = [domain for domain in grid.free if domain is not sheet.domain]
    if not others:
        return [sheet]
    distinct, number = distinct_rows(np.hstack([grid.points[domain] for domain in others]))
    if len(distinct) == len(grid):
        names = ", ".join(describe(d, grid.points[d][0]) for d in others)
        raise DataError(
            f"These points form no slices to draw. Fix a value in at=, such as {names}."
        )
    pieces = []
    for chosen in np.unique(np.rint(np.linspace(0, len(distinct) - 1, _MOST_SLICES))):
        rows = number == chosen
        part = Grid(grid.domains, tuple(v[rows] for v in grid.values), (*grid.fixed, *others))
        limits = (sheet.estimate[rows], sheet.lower[rows], sheet.upper[rows])
        line = None if sheet.line is None else sheet.line[rows]
        pieces.append(Sheet(sheet.name, sheet.view, part, *limits, sheet.shape, line))
    return pieces


def plot_signs(sheets: Sequence[Sheet], ax: Any, polygons: Any) -> Figure:
    from matplotlib.patches import Patch

    sheets = [piece for sheet in sheets for piece in _slices(sheet)]
    figure, axes = panels(len(sheets), ax, size=(4.8, 4.2))
    if not is_mapped(sheets[0].domain, polygons):
        draw_sheets(axes, sheets, polygons)
        return figure
    options = {"label": None, "limits": (-1.3, 1.3), "colorbar": False}
    for one, sheet in zip(axes, sheets, strict=True):
        scale = draw_places(
            one, sheet, np.sign(sheet.estimate), polygons, muted=sheet.unsure, **options
        )
        keys = {
            "positive": scale.to_rgba(1),
            "negative": scale.to_rgba(-1),
            "not significant": "0.8",
        }
        one.set_title(plain(sheet.title), pad=22)
        one.legend(
            handles=[Patch(color=colour, label=label) for label, colour in keys.items()],
            loc="lower center",
            bbox_to_anchor=(0.5, 0.99),
            ncols=3,
            frameon=False,
            fontsize="small",
            handlelength=1,
            columnspacing=1,
        )
    return figure
