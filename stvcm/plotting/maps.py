"""Maps that belong together: one frame, one colour scale with one bar, and one key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stvcm.plotting.basemaps import BORDER, GREY, UNSURE, Areas, Basemap, Dots
from stvcm.plotting.colors import SIGNS, color_bar, color_scale, number
from stvcm.plotting.figures import as_floats, draw_key, panel_inches, panels, plain, set_title

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure


class Layer(NamedTuple):
    """One map: a value for each place of its basemap, and flags on those not significant."""

    base: Basemap
    values: Any
    title: str = ""
    unsure: Any = None


def map_panels(
    base: Basemap, count: int, ax: Any = None, columns: int | None = None, apart: bool = False
) -> tuple[Figure, list[Axes]]:
    """As `panels`, in the region's proportions. `apart` leaves room for a bar and a key on each."""
    width, height = np.ptp(base.corners[np.isfinite(base.corners).all(axis=1)], axis=0)
    ratio = 0.8 if isinstance(base.aspect, str) or not width else base.aspect * height / width
    ratio = float(np.clip(ratio, 0.4, 1.4))
    inches = (4.4 if count == 1 else 3.2) / ratio**0.4
    beside, below = (1.5, 1.3) if apart else (1.0 / min(count, columns or 2), 0.5 + 0.3 / count)
    return panels(count, ax, columns, (inches + beside, inches * ratio + below))


def draw_maps(
    axes: Sequence[Axes],
    layers: Sequence[Layer],
    label: str,
    *,
    unsure: str = "not significant",
    diverging: bool = True,
    log: bool = False,
    noise: Any = (),
    span: Any = None,
    names: Sequence[str] | None = None,
    key: Sequence[Artist] = (),
) -> ScalarMappable:
    """Draw a layer on each of `axes`, and return their scale.

    Parameters
    ----------
    label
        Of the colour bar, which is left out if nothing has a colour.
    unsure
        What grey means, for the key: "95% simultaneous band includes 0".
    diverging
        Whether the sign matters: red above zero and blue below.
    log
        Whether the colours follow the logarithm, and so diverge about 1. Zero takes the lowest.
    noise
        The half-widths of the values' intervals, in logarithms if `log`. See `color_scale`.
    span
        The values that the scale must cover; by default all that have a colour.
    names
        Of the horizontal and vertical axes. Without them, no axes are drawn.
    key
        Further entries for the key, for what the caller draws.
    """
    cells = [_gather(layer) for layer in layers]
    colored = np.concatenate([values[~flags & ~np.isnan(values)] for values, flags in cells])
    span = colored if span is None else as_floats(span)
    if log:
        span = span[span > 0]
        # A zero that was rounded to 1e-17 must not stretch the scale.
        span = span[span > 1e-6 * np.median(span)] if span.size else span
        colored, span = _logarithm(colored), np.log(span)
    noise = as_floats(noise)
    noise = noise[np.isfinite(noise)]
    scale = color_scale(span, diverging, np.median(noise) if noise.size else 0.0)
    if log:
        cells = [(_logarithm(values).clip(*scale.get_clim()), flags) for values, flags in cells]
    _draw(axes, layers, cells, scale, names)
    draw_key(axes, [*_entries(layers, cells, unsure), *key])
    if colored.size:
        color_bar(axes, scale, colored, label, log)
    return scale


def draw_signs(
    axes: Sequence[Axes],
    layers: Sequence[Layer],
    *,
    unsure: str = "not significant",
    names: Sequence[str] | None = None,
) -> None:
    """As `draw_maps`, but show only where the values are positive, negative or unsure."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize
    from matplotlib.patches import Patch

    cells = [(np.sign(values), flags) for values, flags in map(_gather, layers)]
    colors = ListedColormap([SIGNS["negative"], GREY, SIGNS["positive"]])
    _draw(axes, layers, cells, ScalarMappable(Normalize(-1, 1), colors), names)
    found = np.concatenate([values[~flags] for values, flags in cells])
    signs = [
        Patch(facecolor=SIGNS[name], label=name)
        for name, sign in [("positive", 1), ("negative", -1)]
        if sign in found
    ]
    draw_key(axes, [*signs, *_entries(layers, cells, unsure)])


def scale_bar(ax: Axes, unit: str) -> None:
    """A round distance under the map, which says more than ticks at raw coordinates."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    most = np.ptp(ax.dataLim.intervalx) / 3
    if not 0 < most < np.inf:
        return
    power = 10 ** np.floor(np.log10(most))
    size = power * max(step for step in (1, 2, 5) if step == 1 or step * power <= most)
    below = {"bbox_to_anchor": (0.95, 0), "bbox_transform": ax.transAxes, "frameon": False}
    ax.add_artist(
        AnchoredSizeBar(ax.transData, size, f"{number(size)} {unit}", "upper right", **below)
    )


Cells = tuple[np.ndarray, np.ndarray]  # the value of each thing drawn, and whether it is unsure


def _gather(layer: Layer) -> Cells:
    values = as_floats(layer.values).ravel()
    values = np.where(np.isfinite(values), values, np.nan)
    flags = np.zeros(len(values)) if layer.unsure is None else np.ravel(layer.unsure)
    return layer.base.gather(values, flags.astype(bool) & ~np.isnan(values))


def _logarithm(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, np.finfo(float).tiny))


def _draw(
    axes: Sequence[Axes],
    layers: Sequence[Layer],
    cells: Sequence[Cells],
    scale: ScalarMappable,
    names: Sequence[str] | None,
) -> None:
    corners = np.vstack([base.corners for base in {layer.base for layer in layers}])
    for ax, layer, (values, flags) in zip(axes, layers, cells, strict=True):
        layer.base.paint(ax, values, flags, scale)
        ax.update_datalim(corners)
        ax.margins(0.05 if isinstance(layer.base, Dots) else 0.03)
        ax.autoscale()
        # The frame keeps its size and the limits give way: a layout cannot allow for the labels of
        # a frame that shrinks afterwards. Shared limits are not ours to change.
        shared = ax.get_shared_x_axes().get_siblings(ax) + ax.get_shared_y_axes().get_siblings(ax)
        ax.set_aspect(layer.base.aspect, "box" if len(shared) > 2 else "datalim")  # type: ignore[arg-type]
        if names is None:
            ax.set_axis_off()
        else:
            ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
            ticks = 5 if panel_inches(ax) > 3 else 4  # coordinates are long numbers
            ax.locator_params(nbins=ticks, steps=[1, 2, 5, 10])
            ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        set_title(ax, layer.title)


def _entries(layers: Sequence[Layer], cells: Sequence[Cells], unsure: str) -> list[Artist]:
    """The key's entries for what has no colour."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    base = layers[0].base
    entries: list[Artist] = []
    dot: dict[str, Any] = {"linestyle": "", "color": GREY, "markersize": 5}
    if any(flags.any() for _, flags in cells):
        grey = Line2D([], [], marker="o", **dot) if isinstance(base, Dots) else Patch(**UNSURE)
        grey.set_label(unsure)
        entries.append(grey)
    missing = any(np.isnan(values).any() for values, _ in cells)
    if isinstance(base, Dots):
        entries += [Line2D([], [], marker="x", label="no value", **dot)] * missing
    elif missing if isinstance(base, Areas) else base.has_blanks:
        entries.append(Patch(fc="white", ec=BORDER, linewidth=0.5, label="no value"))
    return entries
