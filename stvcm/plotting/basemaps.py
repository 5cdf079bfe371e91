"""What carries a map's colour: dots at the places, a grid's cells, areas, or a continuous surface.

Each takes one value for each of its places. Where a value is `unsure` (not significant), the
place is grey in place of its colour, and also hatched or small, so that it shows in any print.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing, warn
from stvcm.plotting.colors import number, round_steps
from stvcm.plotting.figures import as_floats
from stvcm.plotting.outlines import Outlines, as_path, read_outlines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

GREY, BORDER = "0.8", "0.35"
_HATCH = "////"
UNSURE: dict[str, Any] = {"facecolor": GREY, "edgecolor": "white", "hatch": _HATCH, "linewidth": 0}

_CELLS = 120  # of a surface, along its longer side
_MOST_TILES = 2e7  # in the box round a grid


@dataclass(frozen=True, eq=False)
class Dots:
    """The places themselves. One without a value is a small cross."""

    points: np.ndarray  # (places, 2)
    aspect: float | str = 1.0
    borders: Outlines | None = None  # drawn beneath them

    @property
    def corners(self) -> np.ndarray:
        return self.points if self.borders is None else self.borders.corners

    def gather(self, values: np.ndarray, unsure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and flags of the things drawn, from those of the places."""
        return values, unsure

    def paint(
        self, ax: Axes, values: np.ndarray, unsure: np.ndarray, scale: ScalarMappable
    ) -> None:
        size = float(np.clip(12_000 / max(len(values), 1), 1.5, 60))
        (x, y), blank = self.points.T, np.isnan(values)
        shown = ~unsure & ~blank
        if self.borders is not None:
            _draw_borders(ax, self.borders)
        if blank.any():
            ax.scatter(x[blank], y[blank], size / 2, marker="x", color=GREY, linewidths=0.6)
        if unsure.any():
            ax.scatter(x[unsure], y[unsure], size / 2, color=GREY, linewidths=0)
        # A rim keeps the pale values near zero from vanishing.
        style: dict[str, Any] = {"edgecolors": BORDER, "linewidths": 0.3 * (size > 8)}
        style |= {"cmap": scale.cmap, "norm": scale.norm}
        ax.scatter(x[shown], y[shown], size, values[shown], **style)


@dataclass(frozen=True, eq=False)
class Tiles:
    """Places on a regular grid, each of which fills its cell. The grid may have holes."""

    corners: np.ndarray  # (2, 2): of the box round the cells
    cell: np.ndarray  # (places, 2): each one's column and row
    aspect: float | str = 1.0
    borders: Outlines | None = None  # drawn over them
    has_blanks = False  # a cell without a value is one more hole

    @classmethod
    def under(cls, dots: Dots) -> Tiles | None:
        """The grid that these distinct places lie on, if they do."""
        low, span = dots.points.min(axis=0), np.ptp(dots.points, axis=0)
        if not span.all():
            return None
        steps = []
        for values, length in zip(dots.points.T, span, strict=True):
            gaps = np.diff(np.unique(values))
            gaps = gaps[gaps > 1e-9 * length]
            # Coordinates are often rounded, so no one gap is the step.
            steps.append(length / np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
        exact = (dots.points - low) / steps
        cell = np.rint(exact).astype(int)
        if np.abs(exact - cell).max() > 0.1 or np.prod(span / steps) > _MOST_TILES:
            return None
        # Scattered places with whole coordinates lie on a grid too, but few of them touch.
        spot = cell @ [1, 1j]
        if min(np.isin(spot + side, spot).mean() for side in (1, 1j)) < 0.5:
            return None
        half = np.divide(steps, 2)
        return cls(np.array([low - half, low + span + half]), cell, dots.aspect, dots.borders)

    def gather(self, values: np.ndarray, unsure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, unsure

    def paint(
        self, ax: Axes, values: np.ndarray, unsure: np.ndarray, scale: ScalarMappable
    ) -> None:
        shape = self.cell.max(axis=0) + 1
        edges = map(np.linspace, *self.corners, shape + 1)
        grid = np.full(shape, np.nan)
        grid[tuple(self.cell.T)] = np.where(unsure, np.nan, values)
        # Cells drawn as vectors show seams in a PDF.
        style: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True}
        mesh = ax.pcolormesh(*edges, grid.T, **style)
        mesh.sticky_edges.x[:] = mesh.sticky_edges.y[:] = []
        if self.borders is not None:
            _draw_borders(ax, self.borders)


@dataclass(frozen=True, eq=False)
class Areas:
    """A choropleth. A polygon shows the mean of its places, and is unsure if they all are."""

    outlines: Outlines
    place: np.ndarray  # with `shape`, the positions of each pair that belong together
    shape: np.ndarray
    aspect: float | str

    @classmethod
    def named(cls, polygons: Any, labels: Any) -> Areas:
        """Find each place by its label, in the polygons' index or in one of their columns."""
        outlines, labels = read_outlines(polygons), pd.Index(labels)
        keys = outlines.keys(labels)
        areas = keys.unique()  # an area may come in several pieces
        codes = areas.get_indexer(labels)
        if (codes < 0).any():
            lost = listing(labels[codes < 0].unique())
            warn(f"These areas have no polygon and are not drawn: {lost}.")
        pairs = pd.merge(
            pd.DataFrame({"code": codes}).reset_index(),
            pd.DataFrame({"code": areas.get_indexer(keys)}).reset_index(),
            on="code",
        )
        place, shape = pairs[["index_x", "index_y"]].to_numpy().T
        return cls(outlines, place, shape, outlines.aspect)

    @classmethod
    def holding(
        cls, polygons: Any, points: np.ndarray, names: Sequence[str], aspect: float | str = 1.0
    ) -> Areas:
        """Find the polygon that holds each point, whose coordinates are called `names`.

        If the polygons have those columns, a point that is listed there belongs to its row. That
        serves a centroid outside its own area, and outlines in other coordinates than the data's.
        """
        outlines = read_outlines(polygons)
        point, shape = outlines.locate(points)
        if not len(point):
            aspect = outlines.aspect
        listed, row = _listed(outlines.table, names, points)
        unlisted = ~np.isin(point, listed)
        point, shape = np.append(point[unlisted], listed), np.append(shape[unlisted], row)
        if not len(point):
            raise _elsewhere(outlines, points)
        if outside := len(points) - len(np.unique(point)):
            warn(f"{outside:,} of the {len(points):,} points lie in no polygon and are not drawn.")
        counts = np.bincount(shape, minlength=len(outlines.shapes))
        bare = outlines.table.index[(counts == 0) & [bool(rings) for rings in outlines.shapes]]
        # Polygons without data are no fault, unless their points seem to have strayed.
        if len(bare) and (outside or np.median(counts[counts > 0]) == 1 < counts.max()):
            warn(
                f"{len(bare):,} of the {len(counts):,} polygons hold no point and are left blank "
                f"(index {listing(bare, 4)}). If they have data, its coordinates lie outside them, "
                f"as a centroid can: give the polygons the data's columns {listing(names)}."
            )
        return cls(outlines, point, shape, aspect)

    @property
    def corners(self) -> np.ndarray:
        return self.outlines.corners

    def middles(self, chosen: np.ndarray) -> np.ndarray:
        """Where to draw a mark on the polygons of the places flagged in `chosen`."""
        shapes = [self.outlines.shapes[i] for i in np.unique(self.shape[chosen[self.place]])]
        return np.reshape(
            [max(rings, key=len)[1:].mean(axis=0) for rings in shapes if rings], (-1, 2)
        )

    def gather(self, values: np.ndarray, unsure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = pd.DataFrame({"value": values, "unsure": unsure}).iloc[self.place]
        means = places.set_axis(self.shape).dropna().groupby(level=0).mean()
        means = means.reindex(range(len(self.outlines.shapes)))
        return means["value"].to_numpy(), (means["unsure"] == 1).to_numpy()

    def paint(
        self, ax: Axes, values: np.ndarray, unsure: np.ndarray, scale: ScalarMappable
    ) -> None:
        from matplotlib.collections import PathCollection

        paths, colors = self.outlines.paths, scale.to_rgba(values)
        colors[np.isnan(values)] = 1  # white
        ax.add_collection(PathCollection(paths, facecolors=colors, linewidths=0))
        if unsure.any():
            ax.add_collection(PathCollection([paths[i] for i in np.flatnonzero(unsure)], **UNSURE))
        _draw_borders(ax, self.outlines)


@dataclass(frozen=True, eq=False)
class Surface:
    """A function on a grid, clipped to outlines. Its places are the grid's `points`."""

    xs: np.ndarray
    ys: np.ndarray
    needed: np.ndarray  # (ys, xs): the nodes that take a value
    outlines: Outlines | None = None
    aspect: float | str = 1.0
    borders: Outlines | None = None  # to draw in place of `outlines`, and white beyond those
    marked: tuple[float, ...] = ()  # values whose contours are labelled, and run across the grey

    @classmethod
    def within(cls, outlines: Outlines, aspect: float | str | None = None) -> Surface:
        """A grid that covers `outlines`. The aspect is theirs, unless it is given, as "auto"."""
        from scipy.ndimage import binary_dilation

        corners = outlines.corners
        aspect = aspect or outlines.aspect
        spans = np.ptp(corners, axis=0)
        stretch = np.array([1, spans[0] / spans[1] if isinstance(aspect, str) else aspect])
        steps = (spans * stretch).max() / _CELLS / stretch
        xs, ys = (
            low + step * np.arange(-1, span / step + 2)
            for low, span, step in zip(corners.min(axis=0), spans, steps, strict=True)
        )
        whole = cls.on_grid(xs, ys)
        inside = np.zeros_like(whole.needed)
        inside.flat[outlines.locate(whole.points)[0]] = True
        # Islands and spits can fall between the nodes, and colour must reach past every shore.
        inside[np.searchsorted(ys, corners[:, 1]), np.searchsorted(xs, corners[:, 0])] = True
        needed = binary_dilation(inside, np.ones((5, 5)))
        return replace(whole, needed=needed, outlines=outlines, aspect=aspect)

    @classmethod
    def on_grid(cls, xs: Any, ys: Any, outlines: Outlines | None = None) -> Surface:
        """For values that are on a grid already, with a row for each of `ys`."""
        everywhere = np.ones((len(ys), len(xs)), dtype=bool)
        aspect = "auto" if outlines is None else outlines.aspect
        return cls(np.asarray(xs), np.asarray(ys), everywhere, outlines, aspect)

    @property
    def points(self) -> np.ndarray:
        """Where to evaluate the function: (nodes, 2)."""
        return np.stack(np.meshgrid(self.xs, self.ys), axis=-1)[self.needed]

    @property
    def has_blanks(self) -> bool:
        """Whether some of its `borders` are left white."""
        borders, outlines = self.borders, self.outlines
        return bool(borders and outlines and len(outlines.shapes) < sum(map(bool, borders.shapes)))

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """The position in `points` of the node that is nearest to each place."""
        from scipy.spatial import KDTree

        spans = np.array([np.ptp(self.xs) / len(self.xs), np.ptp(self.ys) / len(self.ys)])
        return KDTree(self.points / spans).query(places / spans)[1]

    @property
    def corners(self) -> np.ndarray:
        outlines = self.borders or self.outlines
        return self.points if outlines is None else outlines.corners

    def gather(self, values: np.ndarray, unsure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, unsure

    def paint(
        self, ax: Axes, values: np.ndarray, unsure: np.ndarray, scale: ScalarMappable
    ) -> None:
        from scipy.ndimage import gaussian_filter

        # Not masked_all, whose hidden values are whatever was in memory, and can overflow.
        grid, flags = (
            np.ma.array(np.zeros(self.needed.shape), mask=True),
            np.zeros(self.needed.shape),
        )
        grid[self.needed], flags[self.needed] = np.ma.masked_invalid(values), 2.0 * unsure - 1
        nodes = self.xs, self.ys
        style: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm, "rasterized": True}
        drawn: list[Any] = [ax.pcolormesh(*nodes, grid, shading="gouraud", **style)]
        # By default at the bar's ticks, so a nearly flat panel gets few contours or none.
        levels = self.marked or round_steps().tick_values(*scale.get_clim())
        if levels := [level for level in levels if (values < level).any() & (values > level).any()]:
            style = {"colors": BORDER, "linewidths": 0.4, "linestyles": "solid", "zorder": 1}
            style |= {"colors": "0.15", "linewidths": 0.6, "zorder": 1.5} if self.marked else {}
            drawn.append(ax.contour(*nodes, grid, levels, **style))
            if self.marked:
                drawn += ax.clabel(drawn[-1], fmt=lambda v: number(round(v, 12)), fontsize=7)
        if unsure.any():  # over the contours; a slight blur takes the grid's steps off its edge
            flags = np.ma.masked_where(grid.mask, gaussian_filter(flags, 1.0))
            drawn.append(ax.contourf(*nodes, flags, [0, 2], colors=GREY, hatches=[_HATCH]))
            drawn[-1].set(edgecolor="white", linewidth=0)
        if self.outlines is not None:
            land = as_path([ring for rings in self.outlines.shapes for ring in rings])
            for artist in drawn:
                artist.set_clip_path(land, ax.transData)
                artist.sticky_edges.x[:] = artist.sticky_edges.y[:] = []
            _draw_borders(ax, self.borders or self.outlines)


Basemap = Dots | Tiles | Areas | Surface


def _draw_borders(ax: Axes, outlines: Outlines) -> None:
    """Fine lines between the polygons. A thick one beneath them shows only round the whole."""
    from matplotlib.collections import PathCollection

    paths = outlines.paths
    weight = min(8 / np.sqrt(len(paths)), 1)  # thousands of borders would drown the colours
    fine: dict[str, Any] = {"edgecolors": BORDER, "linewidths": 0.5 * weight, "alpha": weight**0.5}
    ax.add_collection(PathCollection(paths, facecolors="none", **fine))
    coast: dict[str, Any] = {
        "edgecolors": BORDER,
        "linewidths": 1.0,
        "joinstyle": "round",
        "zorder": 0.5,
    }
    ax.add_collection(PathCollection(paths, facecolors="white", linewidths=0, zorder=0.6))
    ax.add_collection(PathCollection(paths, facecolors="none", **coast))


def _listed(
    table: pd.DataFrame, names: Sequence[str], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions (point, row) of the points that stand in the table's columns `names`."""
    columns = dict(table.select_dtypes("number").items())
    x, y = (as_floats(columns.get(name, np.full(len(table), np.nan))) for name in names)
    rows = pd.DataFrame({"x": x, "y": y, "row": np.arange(len(table))}).dropna()
    pairs = pd.DataFrame(points, columns=["x", "y"], dtype=float).reset_index().merge(rows)
    return pairs["index"].to_numpy(), pairs["row"].to_numpy()


def _elsewhere(outlines: Outlines, points: np.ndarray) -> DataError:
    def span(corners: np.ndarray) -> str:
        (west, south), (east, north) = np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)
        return f"x {west:.6g} to {east:.6g}, y {south:.6g} to {north:.6g}"

    return DataError(
        f"No point lies in any of the polygons. The points span {span(points)}; the polygons "
        f"{span(outlines.corners)}. Bring the polygons into the data's coordinates, as with "
        "polygons.to_crs(...)."
    )
