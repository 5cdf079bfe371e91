"""`plot_prediction`: a number for each new row, as maps on one scale or as curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from stvcm.design.domains import Domain
from stvcm.errors import DataError, check_choice, listing
from stvcm.inputs.columns import distinct_rows
from stvcm.inputs.coordinates import Projection, named_as_coordinates
from stvcm.inputs.tables import find_complete, is_partitioned, require_columns
from stvcm.model.coefficients.grids import describe
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.field_plots import group_columns, kriged_field
from stvcm.model.plots.planes import basemap, large_outlines
from stvcm.model.plots.row_plots import Shown, check_drawable, draw_shown
from stvcm.model.predicting.totals import complete_rows, joint_forecast, label_rows
from stvcm.plotting.basemaps import Basemap, Dots, Tiles
from stvcm.plotting.colors import number
from stvcm.report.formatting import format_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 36


class Panels(NamedTuple):
    number: np.ndarray  # of each row's panel
    titles: list[str]


def plot_prediction(
    models: Sequence[FittedModel],
    new: Any,
    by: Any,
    show: str,
    exceeds: float | None,
    polygons: Any,
    ax: Any,
) -> Figure:
    _check_choices(models, show, exceeds)
    over = _drawn_over(models)
    check_drawable(over, polygons)
    table = _placed_rows(models, new, over, by, show)
    points = over.read(table)
    panels = _panels(models, table, over, by)
    if show == "errors":
        parts = ["Presence", "Amount"] if len(models) > 1 else [""]
        shown = [kriged_field(m, table, over, part=p) for m, p in zip(models, parts, strict=True)]
    else:
        shown = [_predicted(models, table, over, show, exceeds)]
    members = [np.flatnonzero(panels.number == i) for i in range(len(panels.titles))]
    bases = _basemaps(over, [points[own] for own in members], polygons) if over.spatial else []
    rows = list(zip(panels.titles, members, strict=True))
    return draw_shown(shown, over, points, rows, bases, ax)


def _check_choices(models: Sequence[FittedModel], show: str, exceeds: Any) -> None:
    check_choice("show", show, ("mean", "se", "errors"))
    if exceeds is not None:
        if isinstance(exceeds, bool) or not isinstance(exceeds, Real) or not math.isfinite(exceeds):
            raise ValueError(f"exceeds= takes one number on the mean's scale, not {exceeds!r}.")
        if show != "mean":
            raise ValueError(f'exceeds= is about the mean. Leave out show="{show}", or exceeds=.')
    if show == "errors" and any(model.errors is None for model in models):
        raise DataError(
            'show="errors" draws the correlated errors, and this model has none. Fit it with '
            "correlation=, or draw its smooths with plot()."
        )


def _domains(models: Sequence[FittedModel]) -> list[Domain]:
    """The error model's space and time, and then the smooths' variables."""
    every = [d for model in models if model.errors for d in model.errors.domains]
    every += [d for model in models for d in model.design.domains if d.levels is None]
    first = {domain.names: domain for domain in reversed(every)}
    return [first[names] for names in dict.fromkeys(domain.names for domain in every)]


def _drawn_over(models: Sequence[FittedModel]) -> Domain:
    """The model's places, or else the one variable that a curve can run along."""
    errors, domains = models[0].errors, _domains(models)
    if errors is not None and errors.space is not None:
        return errors.space
    places = [domain for domain in domains if domain.spatial]
    for a, b in combinations([domain for domain in domains if not domain.spatial], 2):
        if named_as_coordinates(names := a.names + b.names):  # as in te(x, y)
            both = a.sources + b.sources, a.axes + b.axes, Projection(names)
            corners = np.hstack([a.points[[0, -1]], b.points[[0, -1]]])
            places.append(Domain(names, *both, None, corners))
    if places:  # s(x, y) before s(depth, salinity)
        return max(places, key=lambda d: len(d.names) == 1 or named_as_coordinates(d.names[:2]))
    if errors is not None or len(domains) == 1:
        return domains[0]
    raise DataError(
        "The model has no places to map, and no single time to draw along. Give it s(x, y) or "
        "correlation=, or draw the table from get_prediction() yourself."
    )


def _placed_rows(
    models: Sequence[FittedModel], new: Any, over: Domain, by: Any, show: str
) -> pd.DataFrame:
    """The rows that have a place and a time, less those that repeat another in all that is read."""
    if new is None or is_partitioned(new):
        raise DataError("new= must be a table in memory, of the places to draw, such as a grid.")
    table, columns = models[0].coordinates.table(new, "new"), []
    for model in models:
        columns += group_columns(model) if show == "errors" else model.design.columns
        columns += model.errors.columns if model.errors else []
        columns += [c for c in model.design.response.weight_columns if c in table]
    require_columns(table, columns, table="new")
    keys = table[list(dict.fromkeys(columns))].reset_index(drop=True)
    panel = 0 if by is None else label_rows(table, by, "new")[0]
    fresh = ~keys.set_axis(range(keys.shape[1]), axis=1).assign(panel=panel).duplicated()
    if not find_complete(table, columns).keep.any():
        raise DataError(f"No row of new has a value for each of {listing(keys.columns)}.")
    where = models[0].errors.domains if models[0].errors else []
    placed = np.isfinite(np.hstack([d.read(table) for d in [over, *where]])).all(axis=1)
    return table[fresh.to_numpy() & placed]


def _panels(models: Sequence[FittedModel], table: pd.DataFrame, over: Domain, by: Any) -> Panels:
    """Such that none holds a place twice. Without `by`, the model's time may see to that."""
    place = distinct_rows(over.read(table))[1]

    def repeats(panel: Any) -> bool:
        return bool(pd.DataFrame({"place": place, "panel": panel}).duplicated().any())

    panels = Panels(np.zeros(len(table), dtype=np.intp), [""])
    if by is not None:
        panel, labels = label_rows(table, by, "new")
        cells = labels.to_frame().astype(object).to_dict("records")
        titles = [", ".join(f"{k} = {format_label(v)}" for k, v in c.items()) for c in cells]
        panels = Panels(panel, titles)
    elif repeats(0):
        # Of the variables that would do, the time has fewer values than a covariate.
        lines = [d for d in _domains(models) if not d.spatial and d.found_in(table)]
        for time in sorted(lines, key=lambda domain: len(domain.points)):
            times, panel = distinct_rows(time.read(table))
            if np.isfinite(times).all() and not repeats(panel):
                panels = Panels(panel, [describe(time, one) for one in times])
                break
    if repeats(panels.number):
        raise DataError(
            f"new has several rows at one value of {', '.join(over.names)}"
            f"{f' and by={by!r}' * (by is not None)}, and they would hide each other. Name in "
            "by= the column or columns that tell them apart, or keep one row for each."
        )
    if len(panels.titles) > _MOST_PANELS:
        raise DataError(
            f"This would take {len(panels.titles):,} panels ({listing(panels.titles, 2)}), and "
            f"at most {_MOST_PANELS} can be read. Keep only the rows of new that you want to see, "
            "or name another column in by=."
        )
    return panels


def _predicted(
    models: Sequence[FittedModel], table: pd.DataFrame, over: Domain, show: str, exceeds: Any
) -> Shown:
    frames, complete, _ = complete_rows(models, table)
    plain = show == "mean" and exceeds is None
    found = joint_forecast(models, frames, None if plain and over.spatial else 0.95)
    response = models[-1].design.response
    counted = response.source.parts  # the two of cbind(successes, failures)
    label = f"proportion {counted[0]}" if counted else f"mean {response.name}"
    if exceeds is not None:
        label, values = f"chance that {label} exceeds {number(exceeds)}", found.exceeds(exceeds)
        return Shown.of(complete, [values], label, "chance")
    if show == "se":
        return Shown.of(complete, [found.se], f"standard error of {label}", "amount")
    limits = () if over.spatial else found.limits(0.95)
    return Shown.of(complete, [found.mean, *limits], label, "amount")


def _basemaps(over: Domain, places: Sequence[np.ndarray], polygons: Any) -> list[Basemap]:
    """For each panel's places: areas, the cells of a grid, or dots."""
    borders = large_outlines(replace(over, points=max(places, key=len)), polygons)
    found: dict[bytes, Basemap] = {}  # matching polygons is slow, and may warn
    for key, own in {own.tobytes(): own for own in places}.items():
        base = basemap(over, own, polygons, borders)
        found[key] = (Tiles.under(base) or base) if isinstance(base, Dots) else base
    return [found[own.tobytes()] for own in places]
