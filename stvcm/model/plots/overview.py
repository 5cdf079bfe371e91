"""`Fit.plot`: each coefficient's curve and map, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.inputs.columns import distinct_rows
from stvcm.model.bands import make_band
from stvcm.model.coefficients import CoefficientFunction, GroupContrast
from stvcm.model.fitted import FittedModel
from stvcm.model.grids import Grid, build_grid, read_over
from stvcm.model.plots import band_plots
from stvcm.plotting.maps import draw_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CELLS = 120  # along the longer side of a map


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
                _only(sheet, _Plane(domain).near(domain.points, _places(model, name, domain, v)))
                for sheet, v in zip(sheets, views, strict=True)
            ]
        band_plots.draw_sheets(own, sheets, polygons)
    return figure


def _domains(model: FittedModel, name: str, names: Sequence[str], over: Any) -> list[Domain]:
    """What to draw a coefficient over. A factor's levels do not repeat what they all share."""
    chosen = []
    for domain in read_over(model.design, name, over):
        owners = {term.coefficient for term in CoefficientFunction(model, name, [domain]).terms}
        if len(domain.names) <= 2 and (name in owners or owners - set(names)):
            chosen.append(domain)
    return chosen


def _suits(model: FittedModel, name: str, over: Any) -> bool:
    try:
        return bool(read_over(model.design, name, over))
    except DataError:
        return False


def _places(model: FittedModel, name: str, domain: Domain, view: GroupContrast) -> np.ndarray:
    """The places with data on this coefficient: a group's own, or a level's."""
    covariate = model.design.covariates[name]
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
    plane = _Plane(domain)
    xs, ys, near, points = plane.cells()
    band = make_band(model, name, Grid((domain,), (points,)), views, level=level)
    sheets, at_data = [], []
    for sheet, view in zip(band._sheets(), views, strict=True):
        places = _places(model, name, domain, view)
        sheets.append(_only(sheet, plane.near(points, places)))
        at_data.append(sheet.estimate[plane.nearest(places, points)[1]])
    # The values at the data set the colours, which extrapolation at the rim would wash out.
    style: dict[str, Any] = {"limits": band_plots.value_range(at_data), "aspect": plane.aspect}
    style["label"] = band_plots.bar_label(sheets, "hatched")
    for ax, sheet in zip(axes, sheets, strict=True):
        surface, unsure = np.full(near.shape, np.nan), np.zeros(near.shape, dtype=bool)
        surface[near], unsure[near] = sheet.estimate, sheet.unsure
        bar = band_plots.ends_row(ax, axes)
        draw_surface(ax, xs, ys, surface, muted=unsure, colorbar=bar, **style)
        band_plots.label_map(ax, domain)
        band_plots.set_title(ax, sheet.title)


class _Plane:
    """A two-variable domain as it is drawn, and what counts there as near the data."""

    def __init__(self, domain: Domain) -> None:
        from scipy.spatial import KDTree

        self.domain = domain
        east, north, self.aspect = band_plots.map_axes(domain, domain.points)
        ratio = np.ptp(east) / np.ptp(north) if self.aspect == "auto" else self.aspect
        self.stretch = np.array([1, ratio])
        self.places = self._drawn(domain.points)
        self.tree, self.extent = KDTree(self.places), np.ptp(self.places, axis=0).max()
        # Far enough to close the gaps between neighbours, and no further.
        spacing = np.quantile(self.tree.query(self.places, k=4)[0][:, -1], 0.9)
        self.reach = np.clip(0.7 * spacing, self.extent / 40, self.extent / 8)

    def _drawn(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack(band_plots.map_axes(self.domain, points)[:2]) * self.stretch

    def nearest(self, points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance to the nearest of `among`, and which that is."""
        from scipy.spatial import KDTree

        return KDTree(self._drawn(among)).query(self._drawn(points))

    def near(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.nearest(points, places)[0] <= self.reach * (1 + 1e-9)

    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A grid's two axes, which of its cells are near data, and those cells as points."""
        xs, ys = (
            np.arange(low - self.reach, high + self.reach, self.extent / _CELLS)
            for low, high in zip(self.places.min(axis=0), self.places.max(axis=0), strict=True)
        )
        cells = np.stack(np.meshgrid(xs, ys), axis=-1)
        near = self.tree.query(cells)[0] <= self.reach
        points, projection = cells[near] / self.stretch, self.domain.projection
        assert projection is not None
        if projection.active:
            points = np.column_stack([(points[:, 0] + 180) % 360 - 180, points[:, 1].clip(-90, 90)])
        return xs, ys / self.stretch[1], near, points[:, :: -1 if projection.swapped else 1]
