"""The homogeneity test's picture: an interval for each unit or period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.mixed_frequency.keys import show
from stvcm.plotting.figures import COLORS, draw_curve, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS, _MOST_NAMES = 60, 12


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
        ax, x, np.full(len(x), median), color="0.4", linestyle="--", linewidth=0.8, label="median",
        xlabel=", ".join(table.index.names), ylabel=label, title=title,
    )  # fmt: skip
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
    if not in_time and len(x) <= _MOST_TICKS:
        ax.set_xticks(x, names, rotation=90, fontsize="x-small")
        for tick, stands_out in zip(ax.get_xticklabels(), marked, strict=True):
            if stands_out:
                tick.set(color=COLORS[1], fontweight="bold")
    else:
        if not in_time:
            ax.set_xticks([])
        farthest = np.argsort(-np.abs(table["estimate"].to_numpy() - median))
        for row in farthest[marked[farthest]][:_MOST_NAMES]:
            ax.annotate(
                names[row], (x[row], table["estimate"].iloc[row]), xytext=(4, 0),
                textcoords="offset points", fontsize="x-small", va="center",
            )  # fmt: skip
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return figure
