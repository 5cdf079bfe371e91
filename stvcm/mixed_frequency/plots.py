"""The curves with their bands, and the homogeneity test's interval for each unit or period."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from stvcm.mixed_frequency.keys import show
from stvcm.mixed_frequency.smooths import MOST_SLICES
from stvcm.plotting.figures import COLORS, draw_curve, draw_zero, panels, plain, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE = 9.0  # points: the room that a small upright label needs
_MOST_NAMES = 20


class Curve(NamedTuple):
    """One panel: the rows of a band's table, whose first column is the reading."""

    table: pd.DataFrame
    title: str
    response: str
    level: float | None
    rug: np.ndarray


def curves(
    table: pd.DataFrame, sliced: bool, response: str, level: float | None, rug: np.ndarray
) -> list[Curve]:
    """A band's panels. If it is `sliced`, there is one for each value in its second column."""
    title = f"Effect of {table.columns[0]} on {response}"
    if not sliced:
        return [Curve(table, title, response, level, rug)]
    other, parts = table.columns[1], table.groupby(table.iloc[:, 1])
    if len(parts) > MOST_SLICES:
        raise ValueError(
            f"This band has {len(parts)} values of {other}, and a plot takes {MOST_SLICES}. "
            f"Choose some, as in at={{{other!r}: [...]}}."
        )
    # The rug of all readings would mislead about any one slice.
    return [
        Curve(part, f"{title}, {other} = {at:.4g}", response, level, rug[:0]) for at, part in parts
    ]


def plot_curves(bands: Sequence[Sequence[Curve]], ax: Any) -> Figure:
    """The panels of one band share their scales, so that slopes can be compared."""
    figure, axes = panels(sum(map(len, bands)), ax)
    remaining = iter(axes)
    for band in bands:
        own = [next(remaining) for _ in band]
        for curve, one in zip(band, own, strict=True):
            _draw_effect(one, curve, keyed=one is own[0])
        if len(own) > 1:
            limits = np.array([[one.get_xlim(), one.get_ylim()] for one in own])
            for one in own:
                xlim, ylim = zip(limits.min(axis=(0, 2)), limits.max(axis=(0, 2)), strict=True)
                one.set(xlim=xlim, ylim=ylim)
    return figure


def _draw_effect(ax: Axes, curve: Curve, keyed: bool) -> None:
    table, x = curve.table, curve.table.iloc[:, 0]
    estimate, lower, upper = (table[[c]].iloc[:, -1] for c in ("estimate", "lower", "upper"))
    draw_curve(
        ax, x, estimate, lower, upper, zero=True, xlabel=x.name,
        ylabel=f"{curve.response} added per reading\n(0 is an average reading)",
    )  # fmt: skip
    set_title(ax, curve.title)
    ax.locator_params(axis="y", nbins=7, steps=[1, 2, 5, 10])
    if keyed and curve.level is not None:
        ax.collections[-1].set_label(plain(f"{100 * curve.level:g}% simultaneous band"))
        ax.legend(frameon=False, fontsize="small")
    rug = curve.rug[(curve.rug >= x.min()) & (curve.rug <= x.max())]
    ax.vlines(rug, 0, 0.025, color="0.3", linewidth=0.4, transform=ax.get_xaxis_transform())


def plot_intervals(table: pd.DataFrame, in_time: bool, title: str, label: str, ax: Any) -> Figure:
    """Periods stand at their times, and units side by side in the order of their labels."""
    figure, (ax,) = panels(1, ax, size=(8.0, 3.8))
    index, marked = table.index, table["stands_out"].to_numpy()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    elif isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    x = index.to_numpy() if in_time else np.arange(len(table))
    median = table["estimate"].median()
    draw_curve(
        ax, x, np.full(len(x), median), color=COLORS[0], linewidth=0.8, label="median",
        xlabel=", ".join(table.index.names), ylabel=label,
    )  # fmt: skip
    set_title(ax, title)
    ax.locator_params(axis="y", nbins=7, steps=[1, 2, 5, 10])
    draw_zero(ax, into_view=False)
    thin = 1.0 if len(x) <= 100 else 0.5
    for rows, color, marker, name in [
        (~marked, COLORS[0], "o", None),
        (marked, COLORS[1], "D", "stands out"),
    ]:
        if rows.any():
            part = table[rows]
            ax.vlines(x[rows], part["lower"], part["upper"], color=color, linewidth=1.2 * thin)
            ax.plot(x[rows], part["estimate"], marker, color=color, markersize=4 * thin, label=name)

    names = [plain(show(value)) for value in table.index]
    room = int(ax.get_position().width * ax.figure.bbox.width * 72 / figure.dpi / _LINE)
    if not in_time and len(x) <= room:
        ax.set_xticks(x, names, rotation=90, fontsize="x-small")
        for tick, stands_out in zip(ax.get_xticklabels(), marked, strict=True):
            if stands_out:
                tick.set(color=COLORS[1], fontweight="bold")
    else:
        if not in_time:
            ax.set(xticks=[], xlabel=f"{ax.get_xlabel()}: {len(x):,} of them, in order of label")
        farthest = np.argsort(-np.abs(table["estimate"].to_numpy() - median))
        named = np.sort(farthest[marked[farthest]][: min(_MOST_NAMES, room // 2)])
        if len(named):
            tops = table["upper"].to_numpy()[named]
            _name_above(
                ax, np.asarray(ax.convert_xunits(x[named])), tops, [names[i] for i in named], room
            )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure


def _name_above(ax: Axes, x: np.ndarray, y: np.ndarray, names: list[str], room: int) -> None:
    """Name points along the top edge, moved apart where they would touch, with a line to each."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    offsets = np.arange(len(x)) * 1.2 * (right - left) / room
    # Push crowded names to the right, then pull those that pass the edge back.
    places = np.minimum(np.maximum.accumulate(x - offsets), right - offsets[-1]) + offsets
    edge = top + 0.1 * (top - bottom)
    ax.plot([x, x, places], [y, np.full(len(x), top), np.full(len(x), edge)], "0.7", linewidth=0.5)
    ax.set(xlim=(left, right), ylim=(bottom, edge))
    above = ax.secondary_xaxis("top")
    above.set_xticks(places, names, rotation=90, fontsize="x-small", color=COLORS[1])
