"""Maps of travel cost and access, with one colour scale for each measure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.access.limits import check_size
from stvcm.access.timeline import StudyTimes
from stvcm.errors import check_choice, listing, suggestion
from stvcm.inputs.columns import as_series
from stvcm.inputs.labels import plain_label
from stvcm.inputs.times import Axis
from stvcm.plotting.figures import panels, plain
from stvcm.plotting.maps import draw_areas, draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

    from stvcm.access.result import Accessibility

_NAMES = {"travel_cost": "Travel cost", "access": "Access"}


def maps(
    access: Accessibility,
    measure: str | None,
    times: Any,
    provider: Any,
    log: bool,
    polygons: Any,
    ax: Any,
) -> Figure:
    """See `Accessibility.plot`."""
    check_choice("measure", measure, (None, *_NAMES))
    times, groups = _time_positions(access, times), _provider_positions(access, provider)
    measures = [measure] if measure else list(_NAMES)[len(groups) > 1 :]
    cells = [(group, time) for group in groups for time in times]
    check_size(len(measures) * len(cells), "maps in one figure")
    columns = len(times) if len(times) > 1 else None
    figure, axes = panels(len(measures) * len(cells), ax, columns, size=_panel_size(access))
    outlines = access.polygons if polygons is None else None

    for i, name in enumerate(measures):
        own = axes[i * len(cells) : (i + 1) * len(cells)]
        values = access._means[:, list(_NAMES).index(name)][groups][:, :, times]
        values = values.transpose(0, 2, 1).reshape(len(cells), -1)
        shown, limits, beyond = _colour_values(values, log)
        style: dict[str, Any] = {"label": "", "diverging": False, "colorbar": False}
        for axis, row, cell in zip(own, shown, cells, strict=True):
            if outlines is None:
                x, y = access._centres.T
                scale = draw_map(axis, x, y, row, polygons=polygons, limits=limits, **style)
            else:
                scale = draw_areas(axis, outlines.index, row, outlines, limits=limits, **style)
            title = plain(_title(access, name, *cell))
            if missing := np.isnan(row).sum():
                title += f"\n({missing:,} of {len(row):,} without a value)"
            axis.set(title=title, xticks=[], yticks=[], frame_on=False)
        _colour_bar(own, scale, _label(access, name), log, beyond)
    _scale_bar(axes[-1], access)
    return figure


def _panel_size(access: Accessibility) -> tuple[float, float]:
    """Inches, in the proportions of the region."""
    width, height = np.nanmax(access._centres, axis=0) - np.nanmin(access._centres, axis=0)
    return 4.2, 0.4 + 3.5 * float(np.clip(height / width if width else 1, 0.75, 1.3))


def _colour_values(values: np.ndarray, log: bool) -> tuple[np.ndarray, Any, bool]:
    """The values on the colour scale, its limits, and whether some lie below it."""
    known = values[values > 0] if log else values[~np.isnan(values)]
    if not known.size:
        return np.full(values.shape, np.nan), None, False
    if not log:
        return values, (known.min(), known.max()), False
    # A zero is the best access of all, so it takes the lowest colour rather than a blank.
    low = known[known > 1e-6 * np.median(known)].min()
    return np.log(np.maximum(values, low)), np.log([low, known.max()]), bool((values < low).any())


def _colour_bar(
    axes: list[Axes], scale: ScalarMappable, label: str, log: bool, beyond: bool
) -> None:
    """One bar for the maps of a measure, marked in the measure's own unit."""
    from matplotlib import ticker

    rows = len({axis.get_position(original=True).y0 for axis in axes})
    bar = axes[0].figure.colorbar(
        scale,
        ax=axes,
        label=label,
        extend="min" if beyond else "neither",
        shrink=0.9 / rows**0.5,
        aspect=22 * rows**0.5,
    )
    if log:
        low, high = np.exp(scale.get_clim())
        steps = (1, 2, 5) if high < 1000 * low else (1,)
        locator = ticker.LogLocator(subs=steps) if high > 8 * low else ticker.MaxNLocator(5)
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
        bar.set_ticks(np.log(ticks).tolist(), labels=[_number(tick) for tick in ticks])


def _number(value: float) -> str:
    return f"{value / 1e6:,.9g} million" if value >= 1e6 else f"{value:,.9g}"


def _scale_bar(axis: Axes, access: Accessibility) -> None:
    """A round distance under the map, which says more than ticks at raw coordinates."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    most = np.ptp(axis.dataLim.intervalx) / 3
    if not 0 < most < np.inf:
        return
    power = 10 ** np.floor(np.log10(most))
    size = power * max(step for step in (1, 2, 5) if step == 1 or step * power <= most)
    text = f"{_number(size)} {access._settings.get('Unit of the map', 'map units')}"
    below = {"bbox_to_anchor": (0.5, 0), "bbox_transform": axis.transAxes}
    axis.add_artist(
        AnchoredSizeBar(axis.transData, size, text, "upper center", frameon=False, **below)
    )


def _title(access: Accessibility, name: str, group: int, time: int) -> str:
    whose = f" to {access._providers[group]}" if access._providers else ""
    dated = list(access._times) != [0]  # data without times get t = 0
    return _NAMES[name] + whose + (f", {access._times.astype(str)[time]}" if dated else "")


def _label(access: Accessibility, name: str) -> str:
    if name == "access":
        cost = "Travel cost" if access.beta == 1 else f"Travel cost$^{{{access.beta:.2g}}}$"
        use = "" if access.bandwidth is None else " \N{MULTIPLICATION SIGN} people per site"
        return f"{cost}{use}\n(higher is worse)"
    k, unit = access._settings["Nearest sites (k)"], access._settings.get("Unit of travel")
    trip = "Travel to the nearest site" if k == 1 else f"Mean travel to the\n{k} nearest sites"
    return f"{trip} ({unit})" if unit else trip


def _time_positions(access: Accessibility, t: Any) -> list[int]:
    if t is None:
        return sorted({0, len(access._times) - 1})
    axis = Axis.of(access._times, "t")
    timeline = StudyTimes(access._times, axis.encode(access._times), axis)
    wanted = timeline.encode(as_series(t).rename("t"), "this call")
    positions = pd.Index(timeline.numbers).get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(f"{t!r} was not measured. The times are {listing(access._times, 20)}.")
    return list(positions)


def _provider_positions(access: Accessibility, provider: Any) -> list[int]:
    if provider is None:
        return list(range(len(access._means)))
    wanted = [plain_label(name) for name in as_series(provider).tolist()]
    if unknown := [name for name in wanted if name not in access._providers]:
        known = listing(access._providers) or "none, since accessibility() had no provider="
        raise ValueError(
            f"provider={unknown[0]!r} was not measured. The providers are {known}."
            + suggestion(unknown[0], access._providers)
        )
    return [access._providers.index(name) for name in wanted]
