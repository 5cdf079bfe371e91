"""Draw a number for each row of a table: maps on one scale, or curves along a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.model.plots.layout import PanelGroup, arrange
from stvcm.model.plots.planes import Plane, is_mapped
from stvcm.plotting.basemaps import Basemap
from stvcm.plotting.figures import COLORS, draw_curve, draw_key, set_title, wrapped_label
from stvcm.plotting.maps import Layer, draw_maps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SKEWED = 6  # the largest value over the median, from which colours follow the logarithm
_DEPTH = 1000  # the most that a logarithmic scale reaches below its bulk's top, as a ratio

Panel = tuple[str, np.ndarray]  # its title, and the positions of its rows


class Shown(NamedTuple):
    """What one scale is for."""

    values: np.ndarray  # (1, rows); for a curve with an interval, (3, rows)
    label: str
    kind: str  # "amount", "chance", or "error", whose sign matters
    level: float = 0.95  # of the interval
    part: str = ""  # of a hurdle

    @classmethod
    def of(cls, complete: np.ndarray, values: Sequence[np.ndarray], *words: Any) -> Shown:
        """From the values of the `complete` rows."""
        full = np.full((len(values), len(complete)), np.nan)
        full[:, complete] = values
        return cls(full, *words)


def check_drawable(over: Domain, polygons: Any) -> None:
    names = ", ".join(over.names)
    if over.graph is not None and polygons is None:
        raise DataError(f"The places are areas, named by {names}. Pass their shapes as polygons=.")
    if over.spatial and not is_mapped(over, polygons):
        raise DataError(f"Places in {names} do not fit on a map. Use get_prediction().")
    if not over.spatial and polygons is not None:
        raise DataError(f"The model runs along {names} and has no map. Leave out polygons=.")


def draw_shown(
    shown: Sequence[Shown],
    over: Domain,
    points: np.ndarray,
    panels: Sequence[Panel],
    bases: Sequence[Basemap],
    ax: Any,
) -> Figure:
    """A block of panels for each of `shown`. `points` are the rows', and `bases` the panels'."""
    ratio = _ratio(bases[0]) if bases else None
    figure, blocks = arrange([PanelGroup(len(panels), ratio)] * len(shown), ax)
    for one, axes in zip(shown, blocks, strict=True):
        titled = [(", ".join(filter(None, [one.part, title])), rows) for title, rows in panels]
        if bases:
            _draw_maps(axes, one, Plane((over,)), titled, bases)
        else:
            _draw_curves(axes, one, over, points, titled)
        if ax is None and len(axes) > 1:
            for own in axes:
                own.label_outer()
    return figure


def _ratio(base: Basemap) -> float:
    width, height = np.ptp(base.corners, axis=0)
    if isinstance(base.aspect, str) or not width:
        return 0.75
    return float(np.clip(base.aspect * height / width, 0.45, 1.3))


def _draw_maps(
    axes: Sequence[Axes],
    shown: Shown,
    plane: Plane,
    panels: Sequence[Panel],
    bases: Sequence[Basemap],
) -> None:
    values = shown.values[0]
    layers = [Layer(b, values[rows], title) for b, (title, rows) in zip(bases, panels, strict=True)]
    known, span = values[np.isfinite(values)], [0, 1] if shown.kind == "chance" else None
    log = shown.kind == "amount" and known.size > 0 and known.min() >= 0
    if log := bool(log and known.max() > _SKEWED * np.median(known)):
        # Where a species is absent its mean can be 1e-12, which would take most of the colours.
        span = [max(known.min(), np.quantile(known, 0.99) / _DEPTH), known.max()]
    names = None if plane.domains[0].graph else plane.axis_names(bases[0])
    diverging = shown.kind == "error"
    draw_maps(axes, layers, shown.label, diverging=diverging, log=log, span=span, names=names)
    plane.mark_times(axes)


def _draw_curves(
    axes: Sequence[Axes], shown: Shown, over: Domain, points: np.ndarray, panels: Sequence[Panel]
) -> None:
    from matplotlib.patches import Patch

    for ax, (title, rows) in zip(axes, panels, strict=True):
        along, values = over.axes[0].plottable(points[rows, 0]), shown.values[:, rows]
        style: dict[str, Any] = {"marker": "o" * (len(rows) <= 30), "markersize": 3}
        draw_curve(ax, along, *values, zero=shown.kind == "error", xlabel=over.names[0], **style)
        ax.set_ylabel(wrapped_label(shown.label))
        set_title(ax, title)
    limits = np.array([(-0.02, 1.02) if shown.kind == "chance" else ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(limits.min(), limits.max())
    label = f"{100 * shown.level:g}% pointwise interval"
    draw_key(axes, [Patch(facecolor=COLORS[0], alpha=0.2, label=label)] * (len(shown.values) > 1))
