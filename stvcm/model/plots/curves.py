"""Panels with a vertical axis: curves with their bands, and intervals for areas or levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.inputs.times import Axis
from stvcm.model.plots.sheets import Sheet
from stvcm.plotting.basemaps import GREY
from stvcm.plotting.colors import SIGNS
from stvcm.plotting.figures import (
    COLORS,
    draw_curve,
    draw_key,
    draw_zero,
    plain,
    set_title,
    wrapped_label,
)
from stvcm.report.formatting import format_label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_LABELS = 30  # along an axis
_MOST_BANDS = 4  # in one panel
_WIDEST = 2.5  # times the median height, for a band to share the others' scale
_LINE: dict[str, Any] = {
    "color": COLORS[1],
    "linestyle": "--",
    "label": "that shape, inside the band",
}


def draw_bands(axes: Sequence[Axes], sheets: Sequence[Sheet]) -> None:
    """On one scale, but for a band so wide that it would flatten the rest.

    The scale shows "no effect", unless that too is so far off as to flatten the curves.
    """
    ends = pd.DataFrame(
        [(pd.Series(s.lower).min(), pd.Series(s.upper).max()) for s in sheets], columns=["lo", "hi"]
    )
    apart = (ends["hi"] - ends["lo"] > _WIDEST * (ends["hi"] - ends["lo"]).median()).to_numpy()
    low, high = ends["lo"][~apart].min(), ends["hi"][~apart].max()
    first, key = axes[int(apart.argmin())], dict[object, "Artist"]()
    for ax, sheet, alone in zip(axes, sheets, apart, strict=True):
        draw = _draw_levels if sheet.levels else _draw_curve if sheet.domain.axes else _draw_areas
        key |= {entry.get_label(): entry for entry in draw(ax, sheet)}
        set_title(ax, sheet.title + " (own scale)" * bool(alone))
        if ax.get_position().x0 <= axes[0].get_position().x0:
            ax.set_ylabel(wrapped_label(sheet.caption.quantity))
        null = sheet.caption.null
        near = null is not None and max(low - null, null - high) <= (high - low) / 2
        draw_zero(ax, into_view=near, at=null or 0)
        if not alone and ax is not first and not ax.get_shared_y_axes().get_siblings(ax)[1:]:
            ax.sharey(first)
            ax.autoscale(axis="y")
    draw_key(axes, list(key.values()), columns=2 if len(key) > 3 else 1)


def _band_entry(sheet: Sheet, color: str = COLORS[0]) -> Artist:
    from matplotlib.patches import Patch

    return Patch(facecolor=color, alpha=0.2, label=sheet.band)


def _draw_curve(ax: Axes, sheet: Sheet) -> list[Artist]:
    domain, key = sheet.domain, [_band_entry(sheet)]
    (axis,), points = domain.axes, sheet.grid.points[domain][:, 0]
    along = axis.plottable(points)
    draw_curve(ax, along, sheet.estimate, sheet.lower, sheet.upper, xlabel=domain.names[0])
    if len(along) == 1:  # a curve through one point would be invisible
        ax.vlines(along, sheet.lower, sheet.upper, color=COLORS[0])
        ax.plot(along, sheet.estimate, "o", color=COLORS[0])
        ax.set_xticks(along, [tick_label(axis, points[0])])
    if sheet.line is not None:
        draw_curve(ax, along, sheet.line, **_LINE)
        key.append(ax.lines[-1])
    if sheet.residuals is not None:
        x, height = sheet.residuals
        size = np.clip(120 / max(len(x), 1) ** 0.5, 2.5, 6)
        style: dict[str, Any] = {"color": "0.55", "markersize": size, "markeredgewidth": 0}
        style |= {"zorder": 0.5, "rasterized": True, "label": "partial residuals"}
        key += ax.plot(axis.plottable(x), height, ".", **style)
    if sheet.rug is not None:
        rug = sheet.rug[(sheet.rug >= points.min()) & (sheet.rug <= points.max())]
        style = {
            "color": "0.2",
            "markersize": 6,
            "markeredgewidth": 0.6,
            "label": "observed values",
        }
        style["alpha"] = np.clip(100 / max(len(rug), 1), 0.3, 1)
        heights, edge = np.full(len(rug), 0.015), ax.get_xaxis_transform()
        key += ax.plot(axis.plottable(rug), heights, "|", transform=edge, **style)
    return key


def _draw_levels(ax: Axes, sheet: Sheet) -> list[Artist]:
    """A curve for each level of a factor. Many bands, or many colours, could not be told apart."""
    from matplotlib.lines import Line2D

    domain, factor = sheet.domain, sheet.levels
    assert factor is not None
    along = domain.axes[0].plottable(sheet.grid.points[domain][:, 0])
    codes = sheet.grid.points[factor][:, 0].astype(int)
    levels, name, key = np.unique(codes), factor.names[0], list["Artist"]()
    named, banded = len(levels) <= len(COLORS), len(levels) <= _MOST_BANDS
    thin: dict[str, Any] = {"color": COLORS[0], "linewidth": 0.7, "alpha": 0.6}
    for number, level in enumerate(levels):
        own = codes == level
        limits = (sheet.lower[own], sheet.upper[own]) if banded else (None, None)
        style = {"color": COLORS[number]} if named else thin
        draw_curve(ax, along[own], sheet.estimate[own], *limits, xlabel=domain.names[0], **style)
        if named:
            label = f"{name} = {factor.labels[level]}" if level >= 0 else f"a new {name}"
            key.append(Line2D([], [], label=label, **style))
    if not named:
        return [Line2D([], [], label=f"one of {len(levels):,} levels of {name}", **thin)]
    return key + [_band_entry(sheet, "0.2")] * banded


def _draw_areas(ax: Axes, sheet: Sheet) -> list[Artist]:
    domain = sheet.domain
    labels = domain.table(sheet.grid.points[domain])[domain.names[0]]
    table = pd.DataFrame({part: getattr(sheet, part) for part in ("estimate", "lower", "upper")})
    table = table.set_axis(labels.rename(domain.names[0]))
    key = draw_intervals(ax, table, sheet.band, sheet.caption.null)
    if sheet.line is not None:
        key += ax.plot(np.arange(len(table)) + 1, sheet.line[np.argsort(sheet.estimate)], **_LINE)
    return key


def draw_intervals(ax: Axes, table: pd.DataFrame, kind: str, null: float | None) -> list[Artist]:
    """Each row's estimate, lower and upper, in order and coloured by sign. Returns the key."""
    from matplotlib.lines import Line2D

    table = table.iloc[np.argsort(table["estimate"].to_numpy())]
    rank, name = np.arange(len(table)) + 1, table.index.name
    colors, which = {kind: COLORS[5]}, np.zeros(len(table), dtype=int)
    if null is not None:
        colors = {f"{kind} above {null:g}": SIGNS["positive"]}
        colors |= {f"{kind} below {null:g}": SIGNS["negative"], f"{kind} includes {null:g}": GREY}
        which = np.select([table["lower"] > null, table["upper"] < null], [0, 1], 2)
    entries = [Line2D([], [], color=c, linewidth=2.5, label=text) for text, c in colors.items()]
    width, own = np.clip(150 / len(rank), 0.4, 2.5), [list(colors.values())[i] for i in which]
    ax.vlines(rank, table["lower"], table["upper"], colors=own, linewidth=width)
    ax.plot(rank, table["estimate"], ".", color="0.15", markersize=3 + width)
    if len(rank) <= _MOST_LABELS:
        labels = list(map(plain, table.index))
        crowded = len(labels) * max(map(len, labels)) > 40
        ax.set_xticks(rank, labels, rotation=90 * crowded, fontsize="small")
        ax.set(xlabel=plain(name), xlim=(0.3, len(rank) + 0.7))
    else:  # ranks would be mistaken for labels
        ax.set(xticks=[], xlabel=plain(f"{name}: all {len(rank):,}, in order of estimate"))
    return [entries[i] for i in np.unique(which)]


def tick_label(axis: Axis, value: float, position: int | None = None) -> str:
    return f"{value:.7g}" if axis.kind == "number" else format_label(axis.decode([value])[0])
