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
from stvcm.plotting.basemaps import Areas, Basemap, Dots
from stvcm.plotting.maps import Layer, draw_maps, map_panels, scale_bar

if TYPE_CHECKING:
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
    base = _basemap(access, polygons)
    figure, axes = map_panels(base, len(measures) * len(cells), ax, columns)
    for i, name in enumerate(measures):
        means = access._means[:, list(_NAMES).index(name)]
        layers = []
        for group, time in cells:
            values, title = means[group, :, time], _title(access, name, group, time)
            if missing := np.isnan(values).sum():
                title += f"\n({missing:,} of {len(values):,} without a value)"
            layers.append(Layer(base, values, title))
        own = axes[i * len(cells) : (i + 1) * len(cells)]
        draw_maps(own, layers, _label(access, name), diverging=False, log=log)
    scale_bar(axes[-1], access._settings.get("Unit of the map", "map units"))
    return figure


def _basemap(access: Accessibility, polygons: Any) -> Basemap:
    if polygons is not None:
        return Areas.holding(polygons, access._centres, ("x", "y"))
    if access._outlines is None:
        return Dots(access._centres)
    own = pd.DataFrame({"wkt": access._outlines}, access._communities.rename("community"))
    return Areas.named(own, own.index)


def _title(access: Accessibility, name: str, group: int, time: int) -> str:
    whose = f" to {access._providers[group]}" if access._providers else ""
    dated = list(access._times) != [0]  # data without times get t = 0
    return _NAMES[name] + whose + (f", {access._times.astype(str)[time]}" if dated else "")


def _label(access: Accessibility, name: str) -> str:
    if name == "access":
        cost = "Travel cost" if access.beta == 1 else f"(Travel cost)^{access.beta:.2g}"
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
