"""Where the panels go: rows of unlike panels, and sections of like ones under one heading."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stvcm.model.plots.sheets import Sheet
from stvcm.plotting.figures import panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def row_length(count: int) -> int:
    """Up to four panels a row, with as few gaps in the last row as can be."""
    if count <= 4:
        return 2 if count == 4 else count
    return 4 if count > 12 else min((3, 4), key=lambda columns: -count % columns)


class PanelGroup(NamedTuple):
    """Panels that belong together."""

    panels: int
    ratio: float | None = None  # the height of a map over its width; None for a curve


def arrange(
    blocks: Sequence[PanelGroup], ax: Any, columns: int | None = None
) -> tuple[Figure, list[list[Axes]]]:
    """Axes for each block: the caller's own, or else those of a new figure."""
    counts = [block.panels for block in blocks]
    figure, axes = _new_figure(blocks, columns) if ax is None else panels(sum(counts), ax)
    return figure, [axes[end - n : end] for n, end in zip(counts, np.cumsum(counts), strict=True)]


def _new_figure(blocks: Sequence[PanelGroup], columns: int | None) -> tuple[Figure, list[Axes]]:
    """A block of several has a subfigure to itself. Single panels run on, `columns` to a row."""
    import matplotlib.pyplot as plt

    sections = []  # each one's blocks and columns
    for single, run in groupby(blocks, lambda block: block.panels == 1):
        own = list(run)
        if single:  # maps bring a bar each, and need the room
            mapped = any(block.ratio for block in own) and len(own) < 6
            sections.append(
                (own, min(columns or (2 if mapped else row_length(len(own))), len(own)))
            )
        else:
            sections += [([block], row_length(block.panels)) for block in own]
    widest = max(across for _, across in sections)
    width, shapes, heights = {1: 6.2, 2: 9.6, 3: 10.5}.get(widest, 3.0 * widest), [], []
    if widest == 1 and blocks[0].ratio:  # a lone map, with its bar
        width = min(width, 3.2 / blocks[0].ratio + 1.6)
    for own, across in sections:
        count, across = sum(block.panels for block in own), max(across, min(widest, 2))
        inches = min((width - 1.4 * len(own[:across])) / across, 4.6)  # beside the bars
        curve = 3.2 if own[0].panels == 1 else 2.6
        tallest = max(curve if b.ratio is None else min(b.ratio * inches, 3.2) + 0.7 for b in own)
        shapes.append((count, math.ceil(count / across), across))
        heights.append(shapes[-1][1] * tallest + 0.6)

    figure, axes = plt.figure(figsize=(width, sum(heights)), layout="constrained"), []
    parts: Any = figure.subfigures(len(shapes), height_ratios=heights) if shapes[1:] else [figure]
    for part, (count, rows, across) in zip(parts, shapes, strict=True):
        grid = part.add_gridspec(rows, across)
        axes += [part.add_subplot(grid[i]) for i in range(count)]
    return figure, axes


def under_one_heading(axes: Sequence[Axes], sheets: Sequence[Sheet]) -> list[Sheet]:
    """Write what the sheets have in common once, above a block from `arrange`."""
    caption = sheets[0].caption
    if len(axes) == 1 or any(sheet.caption != caption for sheet in sheets):
        return list(sheets)
    axes[0].figure.suptitle(plain(", ".join(filter(None, [caption.heading, caption.averaged]))))
    return [s._replace(caption=caption._replace(heading="", averaged="")) for s in sheets]


def drop_repeated_keys(axes: Sequence[Axes]) -> None:
    """Of keys that say the same, keep the one in the lowest row."""
    seen = set()
    for ax in reversed(axes):
        if (key := ax.get_legend()) is not None:
            texts = tuple(text.get_text() for text in key.get_texts())
            if texts in seen:
                key.remove()
            seen.add(texts)
