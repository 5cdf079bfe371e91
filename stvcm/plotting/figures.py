"""What every plot shares: panels, colours, literal labels and curves with bands."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.report.formatting import escape_latex

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The palette of Okabe and Ito, which readers with a colour-vision deficiency can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")


def panels(
    count: int,
    ax: Any = None,
    columns: int | None = None,
    size: tuple[float, float] = (4.4, 3.3),
) -> tuple[Figure, list[Axes]]:
    """A figure and `count` axes: the caller's own `ax` (one or several), or else a new grid.

    `size` is the width and height of one panel, in inches.
    """
    from matplotlib.axes import Axes

    if count < 1:
        raise ValueError("There is nothing to plot.")
    if ax is not None:
        given = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(one, Axes) for one in given):
            raise TypeError(f"ax= takes matplotlib Axes, or a list of them, not {ax!r}.")
        if len(given) < count:
            raise ValueError(
                f"This plot has {count} panels, but ax= holds {len(given)}. "
                f"Pass the axes from plt.subplots(1, {count}), or leave ax= out."
            )
        return given[0].figure.figure, given[:count]  # twice, to climb out of a subfigure

    import matplotlib.pyplot as plt

    columns = min(columns or (2 if count == 4 else 3), count)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain(text: object) -> str:
    r"""A name that matplotlib shows as it is written, never as mathematics.

    Examples
    --------
    >>> print(plain("cost in $ per $1000"))
    cost in \$ per \$1000
    """
    import matplotlib

    if matplotlib.rcParams["text.usetex"]:
        return escape_latex(str(text))
    escaped = re.sub(r"(?<!\\)\$", r"\\$", str(text))
    # A legend skips labels that begin with an underscore.
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped


def panel_inches(ax: Axes) -> float:
    return ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi


def wrapped(text: str, ax: Axes, per_inch: float) -> str:
    """Literal text, in lines no wider than the panel, at so many characters `per_inch`."""
    # "t = 2008" and "3 of 46" are not broken.
    tied = re.sub(r" = |\d of \d", lambda match: match[0].replace(" ", "\0"), text)
    width = max(int(per_inch * panel_inches(ax)), 32)
    lines = [textwrap.fill(line, width, break_long_words=False) for line in tied.split("\n")]
    return plain("\n".join(lines).replace("\0", " "))


def wrapped_label(text: str) -> str:
    """Literal text, in even lines that fit beside a panel."""
    lines = []
    for line in text.split("\n"):
        width = len(line) if len(line) <= 34 else len(line) // math.ceil(len(line) / 30) + 6
        lines.append(textwrap.fill(line, max(width, 1), break_long_words=False))
    return plain("\n".join(lines))


def set_title(ax: Axes, title: str, **options: Any) -> None:
    """Long names are kept from running into the next panel."""
    ax.set_title(wrapped(title, ax, 14), fontsize="medium", **options)


def as_floats(values: Any) -> np.ndarray:
    """Values as an array of floats, with NaN for those that are missing or masked."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def draw_zero(ax: Axes, into_view: bool = True, at: float = 0) -> None:
    """A line `at` no effect. Without `into_view`, it shows only if the limits come to hold it."""
    from matplotlib.lines import Line2D

    style: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
    if into_view:
        ax.axhline(at, **style)
    else:
        ax.add_artist(Line2D([0, 1], [at, at], transform=ax.get_yaxis_transform(), **style))


def draw_curve(
    ax: Axes,
    x: Any,
    estimate: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    label: object = None,
    color: str = COLORS[0],
    zero: bool = False,
    xlabel: object = None,
    ylabel: object = None,
    title: object = None,
    **style: Any,
) -> None:
    """Draw a curve over numbers, dates or periods, with its band if `lower` and `upper` are given.

    `zero` adds a reference line. Labels are escaped here, and `style` goes to `Axes.plot`.
    """
    from matplotlib import dates, ticker

    x = pd.Index(x)
    if isinstance(x, pd.PeriodIndex):
        x = x.to_timestamp()
    elif x.inferred_type in ("date", "datetime", "datetime64"):
        x = pd.DatetimeIndex(x).tz_localize(None)  # shown on the data's own clock
    numeric = pd.api.types.is_numeric_dtype(x)
    order = x.argsort() if numeric or isinstance(x, pd.DatetimeIndex) else np.arange(len(x))
    along = (as_floats(x) if numeric else x.to_numpy())[order]

    if zero:
        draw_zero(ax)
    if lower is not None and upper is not None:
        band = as_floats(lower)[order], as_floats(upper)[order]
        ax.fill_between(along, *band, color=color, alpha=0.2, linewidth=0)
    name = None if label is None else plain(label)
    ax.plot(along, as_floats(estimate)[order], color=color, label=name, **style)

    wide = panel_inches(ax) > 3
    if isinstance(x, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3 if wide else 2, maxticks=7 if wide else 5)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif numeric and ax.get_xscale() == "linear" and np.ptp(along) >= 3:
        # Years should not be marked 2002.5.
        steps = ticker.MaxNLocator(7 if wide else 5, integer=True, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(steps)
    texts = {"xlabel": xlabel, "ylabel": ylabel, "title": title}
    ax.set(**{part: plain(text) for part, text in texts.items() if text is not None})


def draw_key(axes: Sequence[Axes], entries: Sequence[Artist], columns: int = 1) -> None:
    """Under the bottom left panel, clear of its axis."""
    from matplotlib.transforms import offset_copy

    if entries:
        ax = min(axes, key=lambda ax: ax.get_position(original=True).bounds[1::-1])
        labels = [wrapped(str(entry.get_label()), ax, 12) for entry in entries]
        upright = [len(text.get_text()) for text in ax.get_xticklabels() if text.get_rotation()]
        drop = (34 + 5 * max(upright, default=0)) * ax.axison
        below = offset_copy(ax.transAxes, ax.figure.figure, y=-drop, units="points")
        ax.legend(
            entries,
            labels,
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=below,
            ncols=columns,
            frameon=False,
            fontsize="small",
            labelspacing=0.3,
            handlelength=1.4,
            borderaxespad=0.2,
        )
