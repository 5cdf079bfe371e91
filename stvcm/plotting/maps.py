"""Maps of values at points, over areas and on a grid, all on the same colour scales.

Every function takes `label` (the colour bar's, escaped here), `diverging` (red above zero and blue
below, or else a sequential scale), `limits` (to share a scale among panels) and `aspect` (the
length of a unit of y against one of x), and returns what a colour bar is made from.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, listing, warn
from stvcm.plotting.figures import as_floats, plain
from stvcm.runtime import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

Limits = tuple[float, float] | None

_MUTED = "0.8"
_OUTLINE = "0.45"
_HATCH, _HATCH_COLOR = "////", (0.2, 0.2, 0.2, 0.4)
_BAR_INCHES = 0.9  # with its ticks and label
_PALEST = 0.15  # of the way from white to full colour, on a scale that does not reach zero


def draw_map(
    ax: Axes,
    x: Any,
    y: Any,
    values: Any,
    *,
    label: object,
    diverging: bool = True,
    limits: Limits = None,
    muted: Any = None,
    hatch: bool = False,
    polygons: Any = None,
    aspect: float = 1.0,
    colorbar: bool = True,
) -> ScalarMappable:
    """Map values at points, or over `polygons`, each of which takes the mean of its points.

    Points flagged in `muted` are grey, as is a polygon all of whose points are. With `hatch` they
    keep their colour: such polygons are hatched, and such points small. Points without a value,
    and polygons without a point, are left blank.
    """
    x, y, values = as_floats(x), as_floats(y), as_floats(values)
    muted = _flags(muted, len(values))
    if polygons is not None:
        shapes = _geometry(polygons)
        points = require("geopandas", "geo").points_from_xy(x, y)
        point, shape = shapes.sindex.query(points, predicate="intersects")
        if not len(point):
            west, south, east, north = shapes.total_bounds
            raise DataError(
                f"No point lies in any of the polygons. The points span x {np.nanmin(x):.6g} to "
                f"{np.nanmax(x):.6g}, y {np.nanmin(y):.6g} to {np.nanmax(y):.6g}; the polygons "
                f"x {west:.6g} to {east:.6g}, y {south:.6g} to {north:.6g}. "
                "Bring the polygons into the data's coordinates with polygons.to_crs(...)."
            )
        if outside := len(x) - len(np.unique(point)):
            warn(f"{outside:,} of the {len(x):,} points lie in no polygon and are not drawn.")
        present = ~(shapes.is_empty | shapes.isna()).to_numpy()
        if len(bare := shapes.index[present & (np.bincount(shape, minlength=len(shapes)) == 0)]):
            warn(
                f"{len(bare):,} of the {len(shapes):,} polygons hold no point and are left blank "
                f"(index {listing(bare, 4)}). If they have data, its coordinates lie outside them, "
                "as a centroid can: use polygons.representative_point()."
            )
        values, muted = _means(shape, values[point], muted[point], len(shapes))
        scale = _scale(values, diverging, limits)
        _fill(ax, shapes, values, muted, hatch, scale)
    else:
        scale = _scale(values, diverging, limits)
        size = float(np.clip(9000 / max(len(x), 1), 2, 60))
        # Outlines keep values near zero, which are nearly white, from vanishing.
        dots: dict[str, Any] = {"s": size, "edgecolors": _OUTLINE, "linewidths": 0.3 * (size > 6)}
        blank = ~np.isfinite(values)
        grey, shown = muted & ~blank, ~muted & ~blank
        if blank.any():
            ax.scatter(x[blank], y[blank], s=size / 2, marker="x", color=_MUTED, linewidths=0.6)
        if grey.any() and hatch:
            small: dict[str, Any] = dots | {"s": size / 4}
            ax.scatter(x[grey], y[grey], c=values[grey], **_coloring(scale), **small)
        elif grey.any():
            ax.scatter(x[grey], y[grey], s=size / 2, color=_MUTED, linewidths=0)
        ax.scatter(x[shown], y[shown], c=values[shown], **_coloring(scale), **dots)
    return _finish(ax, scale, values, label, aspect, colorbar)


def draw_areas(
    ax: Axes,
    labels: Any,
    values: Any,
    polygons: Any,
    *,
    label: object,
    diverging: bool = True,
    limits: Limits = None,
    muted: Any = None,
    hatch: bool = False,
    aspect: float | None = None,
    colorbar: bool = True,
) -> ScalarMappable:
    """Map a value per area, finding `labels` in the polygons' index or in one of their columns."""
    shapes, values = _geometry(polygons), as_floats(values)
    labels = pd.Index(labels)
    keys = _area_keys(polygons, labels)
    areas = keys.unique()
    codes = areas.get_indexer(labels)
    found = codes >= 0
    if not found.all():
        warn(f"These areas have no polygon and are not drawn: {listing(labels[~found].unique())}.")
    means, grey = _means(codes[found], values[found], _flags(muted, len(values))[found], len(areas))
    rows = areas.get_indexer(keys)  # an area may come in several pieces
    scale = _scale(means, diverging, limits)
    _fill(ax, shapes, means[rows], grey[rows], hatch, scale)
    if aspect is None:
        degrees = shapes.crs is not None and shapes.crs.is_geographic
        aspect = 1 / np.cos(np.radians(shapes.total_bounds[1::2].mean())) if degrees else 1.0
    return _finish(ax, scale, means, label, aspect, colorbar)


def draw_surface(
    ax: Axes,
    xs: Any,
    ys: Any,
    values: Any,
    *,
    label: object,
    diverging: bool = True,
    limits: Limits = None,
    muted: Any = None,
    aspect: float | str = 1.0,
    colorbar: bool = True,
    contours: bool = True,
) -> ScalarMappable:
    """Map `values[i, j]` at `(xs[j], ys[i])`. Masked and NaN cells are blank, `muted` hatched."""
    from matplotlib.ticker import MaxNLocator

    grid = np.ma.masked_invalid(as_floats(values))
    scale = _scale(grid.compressed(), diverging, limits)
    ax.pcolormesh(xs, ys, grid, **_coloring(scale), shading="nearest", rasterized=True)
    # The same levels in every panel on this scale, so a nearly flat one gets few or none.
    levels = MaxNLocator(8).tick_values(*scale.get_clim())
    if contours and min(grid.shape) > 1 and grid.count() and grid.ptp() > 1e-8 * abs(grid).max():
        levels = [level for level in levels if grid.min() < level < grid.max()]
        if levels:
            ax.contour(xs, ys, grid, levels, colors="0.25", linewidths=0.4, linestyles="solid")
    if muted is not None and np.any(muted):
        flags = np.where(np.ma.getmaskarray(grid), np.nan, muted)
        hatching = ax.contourf(xs, ys, flags, [0.5, 1.5], colors="none", hatches=[_HATCH])
        hatching.set(edgecolor=_HATCH_COLOR, linewidth=0)
    return _finish(ax, scale, grid.compressed(), label, aspect, colorbar)


def polygon_points(polygons: Any) -> np.ndarray:
    """A point inside each polygon (its centroid may not be), as an (n, 2) array; NaN if empty."""
    points = _geometry(polygons).reset_index(drop=True).representative_point()
    return points.get_coordinates().reindex(points.index).to_numpy()


def _geometry(polygons: Any) -> Any:
    geopandas = require("geopandas", "geo")
    if not isinstance(polygons, geopandas.GeoDataFrame | geopandas.GeoSeries):
        raise TypeError(
            f"polygons= takes a GeoDataFrame or a GeoSeries, not a {type(polygons).__name__}. "
            "Read a file of boundaries with geopandas.read_file(path)."
        )
    kinds = set(polygons.geometry.geom_type.dropna())
    if not kinds or not kinds <= {"Polygon", "MultiPolygon", "GeometryCollection"}:
        raise DataError(
            f"polygons= must hold polygons, but holds {listing(sorted(kinds)) or 'nothing'}."
        )
    return polygons.geometry


def _area_keys(polygons: Any, labels: pd.Index) -> pd.Index:
    """The polygons' column, or index, that holds the most labels."""
    columns = polygons.items() if isinstance(polygons, pd.DataFrame) else ()
    candidates = [(name, pd.Index(c)) for name, c in columns if c.dtype.name != "geometry"]
    candidates.append((polygons.index.name, polygons.index))
    wanted = set(labels)

    def merit(candidate: tuple[Any, pd.Index]) -> tuple[bool, bool, int, bool]:
        name, keys = candidate
        found = len(wanted.intersection(k for k in keys if pd.api.types.is_hashable(k)))
        # Row numbers match areas numbered 1, 2, ... by accident, so they are the last resort.
        row_numbers = name is None and keys.equals(pd.RangeIndex(len(keys)))
        usable = found == len(wanted) if row_numbers else found > 0
        return usable, usable and name is not None and name == labels.name, found, not row_numbers

    merits = [merit(candidate) for candidate in candidates]
    best = [c for c, m in zip(candidates, merits, strict=True) if m == max(merits)]
    if not max(merits)[0]:
        raise DataError(
            f"The areas ({listing(labels.unique(), 4)}) match neither the polygons' index "
            f"({listing(polygons.index, 4)}) nor any of their columns. Pass "
            "polygons.set_index(column), with labels of the same type and spelling as the data's."
        )
    name, keys = best[-1]
    if keys is not polygons.index and any(list(other) != list(keys) for _, other in best):
        raise DataError(
            f"The polygons' columns {listing(name for name, _ in best)} all hold the areas' "
            f"labels. Choose one, as in polygons.set_index({name!r})."
        )
    return keys


def _flags(muted: Any, count: int) -> np.ndarray:
    return np.zeros(count, dtype=bool) if muted is None else np.asarray(muted, dtype=bool)


def _means(
    group: np.ndarray, values: np.ndarray, muted: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean value (NaN if it has none), and whether all its values are muted."""
    known = np.isfinite(values)
    sizes = np.bincount(group[known], minlength=count)
    sums = np.bincount(group[known], values[known], minlength=count)
    active = np.bincount(group[known & ~muted], minlength=count)
    return sums / np.where(sizes, sizes, np.nan), (sizes > 0) & (active == 0)


def _scale(values: np.ndarray, diverging: bool, limits: Limits) -> ScalarMappable:
    """On a diverging scale, values of one sign are spread over their own half of it.

    So red always means positive, and white zero, yet a pattern far from zero can still be seen.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    known = values[np.isfinite(values)]
    if limits is None:
        limits = (known.min(), known.max()) if known.size else (0.0, 0.0)
    low, high = limits
    if high - low <= 1e-10 * abs(high):
        margin = 0.1 * abs(high) or 1.0
        low, high = low - margin, high + margin
    if not diverging:
        return ScalarMappable(Normalize(low, high), "viridis")
    near, far = sorted([abs(low), abs(high)])
    if low <= 0 <= high:
        return ScalarMappable(Normalize(-far, far), "RdBu_r")
    depth = np.linspace(min(near / far, _PALEST), 1, 128)
    half = 0.5 + depth / 2 if low > 0 else 0.5 - depth[::-1] / 2
    return ScalarMappable(Normalize(low, high), ListedColormap(colormaps["RdBu_r"](half)))


def _coloring(scale: ScalarMappable) -> dict[str, Any]:
    return {"cmap": scale.cmap, "norm": scale.norm}


def _fill(
    ax: Axes, shapes: Any, values: np.ndarray, muted: np.ndarray, hatch: bool, scale: ScalarMappable
) -> None:
    colors = scale.to_rgba(np.ma.masked_invalid(values))  # transparent where there is no value
    if not hatch:
        colors[muted] = (float(_MUTED),) * 3 + (1.0,)
    present = ~(shapes.is_empty | shapes.isna()).to_numpy()
    labels = [(a.label, a.label.get_text(), a.label.get_fontsize()) for a in (ax.xaxis, ax.yaxis)]
    shapes[present].plot(
        ax=ax,
        color=colors[present],
        edgecolor=_OUTLINE,
        linewidth=0.3 if len(shapes) < 1000 else 0.1,
        aspect=None,
    )
    if hatch and (present & muted).any():
        style = {"facecolor": "none", "edgecolor": _HATCH_COLOR, "linewidth": 0, "hatch": _HATCH}
        shapes[present & muted].plot(ax=ax, aspect=None, **style)
    for label, text, size in labels:  # geopandas writes the names of the CRS's axes there
        label.set(text=text, fontsize=size)


def _finish(
    ax: Axes,
    scale: ScalarMappable,
    values: np.ndarray,
    label: object,
    aspect: float | str,
    colorbar: bool,
) -> ScalarMappable:
    width = ax.bbox.width / ax.figure.dpi
    # The frame keeps its size and the limits give way: a layout cannot allow for the labels of a
    # frame that shrinks afterwards. Shared limits are not ours to change.
    shared = ax.get_shared_x_axes().get_siblings(ax) + ax.get_shared_y_axes().get_siblings(ax)
    ax.set_aspect(aspect, "box" if len(shared) > 2 else "datalim")  # type: ignore[arg-type]
    ax.locator_params(nbins=4)  # coordinates are long numbers
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    if colorbar:
        low, high = scale.get_clim()
        beyond = int(np.any(values < low)) + 2 * int(np.any(values > high))
        # Without a layout nothing would make room beside the map, so the bar takes some of its own.
        managed = ax.figure.figure.get_layout_engine() is not None
        bar = ax.figure.colorbar(
            scale,
            ax=ax,
            cax=ax.inset_axes((1.03, 0.0, 0.04, 1.0)) if managed else None,
            fraction=min(_BAR_INCHES / width, 0.5),
            label=plain(label or ""),
            extend=("neither", "min", "max", "both")[beyond],
        )
        bar.ax.ticklabel_format(useOffset=False)
    return scale
