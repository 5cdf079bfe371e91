"""Pictures of a coefficient and its band: curves, maps, and intervals for areas."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.times import Axis
from stvcm.model.grids import Grid, describe
from stvcm.plotting.basemaps import GREY, Areas, Basemap, Dots
from stvcm.plotting.colors import SIGNS
from stvcm.plotting.figures import COLORS, draw_curve, draw_zero, panels, plain, set_title
from stvcm.plotting.maps import Layer, draw_maps, draw_signs
from stvcm.report.formatting import format_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SLICES = 6
_MOST_AREA_LABELS = 30
_SIGNS = SIGNS | {"not significant": GREY}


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
        return max(self.grid.free or self.grid.domains, key=lambda d: (d.spatial, bool(d.axes)))

    @property
    def unsure(self) -> np.ndarray:
        return (self.lower <= 0) & (self.upper >= 0)


def plot_band(sheets: Sequence[Sheet], ax: Any, polygons: Any) -> Figure:
    sheets = [piece for sheet in sheets for piece in _slices(sheet)]
    first = sheets[0]
    mapped = is_mapped(first.domain, polygons)
    if mapped and len(sheets) == 1 and (ax is None or np.size(ax) > 1):
        layers = [("lower limit", first.lower), (first.title, first.estimate)]
        layers.append(("upper limit", first.upper))
        if first.line is not None:
            layers.append((f"a {first.shape} function inside the band", first.line))
        figure, axes = panels(len(layers), ax, len(layers), (3.9, 3.3))
        base = basemap(first, polygons)
        maps = [Layer(base, values, title) for title, values in layers]
        draw_maps(axes, maps, "coefficient", names=axis_names(first.domain, base))
        mark_times(axes, first.domain)
        return figure
    figure, axes = small_multiples(len(sheets), ax)
    draw_sheets(axes, sheets, polygons)
    return figure


def small_multiples(count: int, ax: Any, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    columns = columns or row_length(count)
    return panels(count, ax, columns, (4.6, 3.3) if columns < 3 else (3.7, 2.9))


def row_length(count: int) -> int:
    """Up to five panels a row, with as few gaps in the last row as can be."""
    if count <= 4:
        return 2 if count == 4 else count
    return min((5, 4, 3), key=lambda columns: -count % columns)


def is_mapped(domain: Domain, polygons: Any) -> bool:
    return len(domain.names) == 2 or (domain.graph is not None and polygons is not None)


def draw_sheets(axes: Sequence[Axes], sheets: Sequence[Sheet], polygons: Any) -> None:
    """Small multiples on one scale."""
    domain = sheets[0].domain
    if is_mapped(domain, polygons):
        draw_layers(axes, sheets, [basemap(sheet, polygons) for sheet in sheets])
    elif domain.spatial and domain.graph is None:
        raise DataError(f"A smooth of {', '.join(domain.names)} cannot be drawn. Use its table.")
    else:
        _draw_bands(axes, sheets)


def draw_layers(
    axes: Sequence[Axes], sheets: Sequence[Sheet], bases: Sequence[Basemap], span: Any = None
) -> None:
    """Map each sheet on its basemap, in grey where the band includes zero."""
    draw_maps(
        axes,
        _layers(sheets, bases),
        "coefficient",
        unsure="band includes 0",
        noise=np.concatenate([sheet.upper - sheet.lower for sheet in sheets]) / 2,
        span=span,
        names=axis_names(sheets[0].domain, bases[0]),
    )
    mark_times(axes, sheets[0].domain)


def _layers(sheets: Sequence[Sheet], bases: Sequence[Basemap]) -> list[Layer]:
    return [Layer(b, s.estimate, s.title, s.unsure) for s, b in zip(sheets, bases, strict=True)]


def value_range(layers: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate(layers)
    known = values[np.isfinite(values)]
    return (known.min(), known.max()) if known.size else (0.0, 0.0)


def _draw_bands(axes: Sequence[Axes], sheets: Sequence[Sheet]) -> None:
    """All panels show zero, unless it is so far from every band that it would flatten them."""
    low, high = value_range([limit for sheet in sheets for limit in (sheet.lower, sheet.upper)])
    for ax, sheet in zip(axes, sheets, strict=True):
        (_draw_curve if sheet.domain.axes else _draw_intervals)(ax, sheet)
        ax.set_ylabel("coefficient")
        set_title(ax, sheet.title)
        draw_zero(ax, into_view=max(low, -high) <= (high - low) / 2)
        if not ax.get_shared_y_axes().get_siblings(ax)[1:] and ax is not axes[0]:
            ax.sharey(axes[0])
            ax.autoscale(axis="y")
    for ax in [ax for ax, sheet in zip(axes, sheets, strict=True) if sheet.line is not None][:1]:
        ax.legend(framealpha=0.7, edgecolor="none")


def _draw_curve(ax: Axes, sheet: Sheet) -> None:
    domain = sheet.domain
    along = domain.axes[0].plottable(sheet.grid.points[domain][:, 0])
    draw_curve(ax, along, sheet.estimate, sheet.lower, sheet.upper, xlabel=domain.names[0])
    if len(along) == 1:  # a curve through one point would be invisible
        ax.vlines(along, sheet.lower, sheet.upper, color=COLORS[0])
        ax.plot(along, sheet.estimate, "o", color=COLORS[0])
        ax.set_xticks(along, [_tick(domain.axes[0], sheet.grid.points[domain][0, 0])])
    if sheet.line is not None:
        draw_curve(ax, along, sheet.line, color=COLORS[1], linestyle="--", label="inside the band")


def _draw_intervals(ax: Axes, sheet: Sheet) -> None:
    """Areas without a map: each one's interval, coloured by its sign."""
    order = np.argsort(sheet.estimate)
    rank = np.arange(1, len(order) + 1)
    lower, upper = sheet.lower[order], sheet.upper[order]
    colors = np.array(list(_SIGNS.values()))[np.select([lower > 0, upper < 0], [0, 1], 2)]
    ax.vlines(rank, lower, upper, colors=colors, linewidth=np.clip(150 / len(rank), 0.4, 2.5))
    ax.plot(rank, sheet.estimate[order], ".", color="0.15", markersize=3)
    if sheet.line is not None:
        ax.plot(rank, sheet.line[order], "--", color=COLORS[1], label="inside the band")
    name = sheet.domain.names[0]
    labels = sheet.domain.table(sheet.grid.points[sheet.domain])[name][order]
    if len(rank) <= _MOST_AREA_LABELS:
        ax.set_xticks(rank, list(map(plain, labels)), rotation=90, fontsize="small")
        ax.set_xlabel(plain(name))
    else:  # ranks would be mistaken for labels
        ax.set(xticks=[], xlabel=plain(f"{name}: {len(rank):,} areas, in order of estimate"))


def map_axes(domain: Domain, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Where to draw points of a two-variable domain, and the aspect of the map."""
    assert domain.projection is not None
    east, north = domain.projection.map_points(points).T
    spans = np.ptp(domain.points, axis=0)
    comparable = all(a.kind == "number" for a in domain.axes) and spans.max() < 20 * spans.min()
    return east, north, domain.projection.aspect if comparable else "auto"


def axis_names(domain: Domain, base: Basemap) -> Sequence[str] | None:
    """Polygons show where they are without axes."""
    return None if isinstance(base, Areas) or not domain.projection else domain.projection.map_names


def mark_times(axes: Sequence[Axes], domain: Domain) -> None:
    """A surface over a time and a number gets dates on its axis."""
    from matplotlib.ticker import MaxNLocator

    for ax in axes:
        for side, axis in zip((ax.xaxis, ax.yaxis), domain.axes, strict=False):
            if axis.kind != "number":
                side.set_major_locator(MaxNLocator(3, integer=True))
                side.set_major_formatter(partial(_tick, axis))


def _tick(axis: Axis, value: float, position: int | None = None) -> str:
    return f"{value:.7g}" if axis.kind == "number" else format_label(axis.decode([value])[0])


def basemap(sheet: Sheet, polygons: Any) -> Basemap:
    """The sheet's places, as dots or as the polygons that they name or lie in."""
    domain = sheet.domain
    points = sheet.grid.points[domain]
    if domain.projection is None or domain.graph is not None:
        return Areas.named(polygons, domain.table(points)[domain.names[0]])
    east, north, aspect = map_axes(domain, points)
    points = np.column_stack([east, north])
    if polygons is None:
        return Dots(points, aspect)
    return Areas.holding(polygons, points, domain.projection.map_names, aspect)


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
    figure, axes = panels(len(sheets), ax, row_length(len(sheets)), (4.4, 3.8))
    domain = sheets[0].domain
    if is_mapped(domain, polygons):
        bases = [basemap(sheet, polygons) for sheet in sheets]
        draw_signs(axes, _layers(sheets, bases), names=axis_names(domain, bases[0]))
        mark_times(axes, domain)
        return figure
    draw_sheets(axes, sheets, polygons)
    for one, sheet in zip(axes, sheets, strict=True):
        set_title(one, sheet.title, pad=22)
        one.legend(
            handles=[Patch(color=color, label=label) for label, color in _SIGNS.items()],
            loc="lower center",
            bbox_to_anchor=(0.5, 0.99),
            ncols=3,
            frameon=False,
            fontsize="small",
            handlelength=1,
            columnspacing=1,
        )
    return figure
