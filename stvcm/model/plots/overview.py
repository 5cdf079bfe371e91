"""`Fit.plot`: each coefficient's curve and map, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.inputs.columns import distinct_rows
from stvcm.model.bands import make_band
from stvcm.model.coefficients import CoefficientFunction, GroupContrast, covariate_of
from stvcm.model.fitted import FittedModel
from stvcm.model.grids import Grid, build_grid, read_over
from stvcm.model.plots import band_plots
from stvcm.plotting.basemaps import Surface
from stvcm.plotting.footprint import footprint
from stvcm.plotting.outlines import Outlines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_fit(
    model: FittedModel,
    names: Sequence[str],
    over: Any,
    views: Sequence[GroupContrast],
    level: float,
    polygons: Any,
    ax: Any,
) -> Figure:
    if over is not None:  # it picks out the coefficients that vary over it, if there are any
        names = [name for name in names if _suits(model, name, over)] or names
    pictures = [(name, domain) for name in names for domain in _domains(model, name, names, over)]
    if not pictures:
        raise DataError("No coefficient has a curve or a map to draw. See summary() and band().")
    # A row for each coefficient; with several groups, whole rows for each picture.
    columns = slots = len(views)
    if len(views) == 1:
        each = len(pictures) // len(names)
        columns = each if each > 1 else band_plots.row_length(len(pictures))
    elif ax is None and len(views) > 5:
        columns = band_plots.row_length(len(views))
        slots += -len(views) % columns
    figure, axes = band_plots.small_multiples(len(pictures) * slots, ax, columns)
    for number, (name, domain) in enumerate(pictures):
        own = axes[number * slots : (number + 1) * slots]
        for spare in own[len(views) :]:
            spare.remove()
        own = own[: len(views)]
        if len(domain.names) == 2 and polygons is None:
            _draw_surfaces(own, model, name, domain, views, level)
            continue
        band = make_band(model, name, build_grid(model, name, [domain], None), views, level=level)
        sheets = band._sheets()
        if len(domain.names) == 2:
            sheets = [
                _only(sheet, _inside(domain, domain.points, _places(model, name, domain, v)))
                for sheet, v in zip(sheets, views, strict=True)
            ]
        band_plots.draw_sheets(own, sheets, polygons)
    return figure


def _domains(model: FittedModel, name: str, names: Sequence[str], over: Any) -> list[Domain]:
    """What to draw a coefficient over. A factor's levels do not repeat what they all share."""
    chosen = []
    for domain in read_over(model.design, name, over):
        owners = {term.coefficient for term in CoefficientFunction(model, name, [domain]).terms}
        if (
            domain.levels is None
            and len(domain.names) <= 2
            and (name in owners or owners - set(names))
        ):
            chosen.append(domain)
    return chosen


def _suits(model: FittedModel, name: str, over: Any) -> bool:
    try:
        return bool(read_over(model.design, name, over))
    except DataError:
        return False


def _places(model: FittedModel, name: str, domain: Domain, view: GroupContrast) -> np.ndarray:
    """The places with data on this coefficient: a group's own, or a level's."""
    covariate = covariate_of(model.design, name)
    if model.frame is None or (view.group is None and covariate.factor is None):
        return domain.points
    frame = model.kept()
    rows = np.ones(len(frame), dtype=bool)
    if covariate.factor is not None:
        rows &= covariate.read(frame) != 0
    if view.group is not None:
        rows &= model.design.groups(frame) == view.group
    return distinct_rows(domain.read(frame[rows]))[0] if rows.any() else domain.points[:0]


def _only(sheet: band_plots.Sheet, shown: np.ndarray) -> band_plots.Sheet:
    estimate, lower, upper = np.where(shown, [sheet.estimate, sheet.lower, sheet.upper], np.nan)
    return sheet._replace(estimate=estimate, lower=lower, upper=upper)


def _draw_surfaces(
    axes: Sequence[Axes],
    model: FittedModel,
    name: str,
    domain: Domain,
    views: Sequence[GroupContrast],
    level: float,
) -> None:
    places = [_places(model, name, domain, view) for view in views]
    regions = [_footprint(domain, own if len(own) else domain.points) for own in places]
    whole = replace(regions[0], shapes=[shape for one in regions for shape in one.shapes])
    surface = Surface.within(whole, band_plots.map_axes(domain, domain.points)[2])
    points, projection = surface.points, domain.projection
    assert projection is not None
    if projection.active:
        points = np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1].clip(-90, 90)])
    points = points[:, :: -1 if projection.swapped else 1]
    sheets = make_band(model, name, Grid((domain,), (points,)), views, level=level)._sheets()
    sheets = [
        _only(sheet, np.array(len(own) > 0)) for sheet, own in zip(sheets, places, strict=True)
    ]
    # The values at the data set the colours, which extrapolation at the rim would wash out.
    span = [
        np.where(sheet.unsure, np.nan, sheet.estimate)[surface.nearest(_drawn(domain, own))]
        for sheet, own in zip(sheets, places, strict=True)
    ]
    bases = [replace(surface, outlines=region) for region in regions]
    band_plots.draw_layers(axes, sheets, bases, np.concatenate(span))


def _drawn(domain: Domain, points: np.ndarray) -> np.ndarray:
    return np.column_stack(band_plots.map_axes(domain, points)[:2])


def _footprint(domain: Domain, places: np.ndarray) -> Outlines:
    """The region round some of a two-variable domain's places, as it is drawn."""
    east, north, aspect = band_plots.map_axes(domain, domain.points)
    ratio = np.ptp(east) / np.ptp(north) if aspect == "auto" else aspect
    return footprint(_drawn(domain, places), ratio)


def _inside(domain: Domain, points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which `points` lie in the region round `places`."""
    inside = np.zeros(len(points), dtype=bool)
    if len(places):
        inside[_footprint(domain, places).locate(_drawn(domain, points))[0]] = True
    return inside
