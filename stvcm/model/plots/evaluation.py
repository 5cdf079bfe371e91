"""A picture's numbers: its band, on a grid that keeps to the rows it was estimated from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.families.links import POWERS, link_function
from stvcm.model.coefficients.bands import make_band
from stvcm.model.coefficients.coverage import own_points, rows_of
from stvcm.model.coefficients.functions import GroupContrast, covariate_of
from stvcm.model.coefficients.grids import Grid, default_points
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.captions import caption_of, is_level
from stvcm.model.plots.pictures import Picture
from stvcm.model.plots.planes import Plane, large_outlines
from stvcm.model.plots.sheets import Sheet
from stvcm.plotting.basemaps import Surface
from stvcm.plotting.outlines import Outlines

_POINTS = 100, 400  # along a curve: the fewest and the most


@dataclass(frozen=True)
class Evaluator:
    """Gives a picture's sheets: for each group in `views`, one for each slice."""

    model: FittedModel
    views: Sequence[GroupContrast]
    level: float
    mean: bool  # whether to leave the link scale
    residuals: bool
    # The outlines and fine grids so far, by domains and places. Most pictures have the same.
    _grounds: dict[object, tuple[list[Outlines], Surface]] = field(default_factory=dict)

    def curves(self, picture: Picture) -> list[Sheet]:
        domain, *factor = picture.domains
        places = self._places(picture)
        ends = [[own[domain].min(), own[domain].max()] for own in places if len(own[domain])]
        columns = sum(
            t.span.stop - t.start for t in self.model.design.terms if t.domains == {domain}
        )
        count = _POINTS[0] if factor else int(np.clip(4 * columns, *_POINTS))
        along = np.union1d(np.linspace(np.min(ends), np.max(ends), count), ends)
        if domain.axes[0].kind == "period":
            along = np.unique(np.rint(along))
        points = {domain: along[:, None]}
        if factor:
            points = _crossed({factor[0]: factor[0].points}, points)
        sheets = []
        for view, own, row in zip(self.views, places, self._sheets(picture, points), strict=True):
            for sheet in row:
                inside = _in_range(points, own)
                sheet = sheet.take(inside) if inside.any() else sheet.blank(~inside)
                if self.residuals and not factor and not picture.slices:
                    sheet = sheet._replace(residuals=self._partial(picture.name, view, sheet))
                sheets.append(self._rescaled(picture, view, sheet))
        return sheets

    def places(self, picture: Picture) -> list[Sheet]:
        """At the data's own places or areas. A level's or a group's is blank far from its own."""
        (domain,), plane = picture.domains, Plane(picture.domains)
        points = {domain: default_points(domain, True)}
        rows, sheets = self._sheets(picture, points), []
        for view, own, row in zip(self.views, self._places(picture), rows, strict=True):
            hidden = np.full(len(points[domain]), bool(domain.axes))
            if domain.axes and len(own[domain]):
                hidden[plane.footprint(plane.drawn(own)).locate(plane.drawn(points))[0]] = False
            sheets += [self._rescaled(picture, view, sheet.blank(hidden)) for sheet in row]
        return sheets

    def surfaces(
        self, picture: Picture, polygons: Any
    ) -> tuple[list[Sheet], list[Surface], list[np.ndarray]]:
        """On a fine grid; with each sheet's basemap, and its nodes nearest to the data."""
        plane = Plane(picture.domains)
        places = [plane.drawn(own) for own in self._places(picture)]
        key = picture.domains, tuple(own.tobytes() for own in places)
        if key not in self._grounds:
            borders, everywhere = large_outlines(picture.domains[0], polygons), np.vstack(places)
            regions = [region_of(plane, own if len(own) else everywhere, borders) for own in places]
            whole = replace(regions[0], shapes=[shape for one in regions for shape in one.shapes])
            surface = replace(Surface.within(whole, plane.aspect), borders=borders)
            self._grounds[key] = regions, surface
        regions, surface = self._grounds[key]
        rows = self._sheets(picture, plane.points(surface.points))
        sheets, bases, nodes = [], [], []
        for view, own, region, row in zip(self.views, places, regions, rows, strict=True):
            for sheet in row:
                sheet = self._rescaled(picture, view, sheet.blank(np.array(not len(own))))
                sheets.append(sheet)
                bases.append(replace(surface, outlines=region))
                nodes.append(surface.nearest(own))
        return sheets, bases, nodes

    def _places(self, picture: Picture) -> list[dict[Domain, np.ndarray]]:
        return [own_points(self.model, picture.name, v.group, picture.domains) for v in self.views]

    def _sheets(self, picture: Picture, points: Mapping[Domain, np.ndarray]) -> list[list[Sheet]]:
        """By group and slice. One band holds for them all."""
        whole = _crossed(picture.slices, points)
        grid = Grid(tuple(whole), tuple(whole.values()))
        # Several fine maps are slow, and 1,500 draws give a 95% band's width to about 1%.
        few = picture.panels > 1 and len(grid) > 5000 and self.level <= 0.95
        options: dict[str, Any] = {"level": self.level, "n_sim": 1500 if few else 5000}
        band = make_band(self.model, picture.name, grid, self.views, **options)
        parts = np.split(np.arange(len(grid)), picture.panels)
        return [[s.take(rows, list(picture.slices)) for rows in parts] for s in band._sheets()]

    def _partial(self, name: str, view: GroupContrast, sheet: Sheet) -> np.ndarray | None:
        """The curve plus the working residuals, (y - mean) g'(mean) for the link g.

        A covariate's coefficient has none: they would be divided by the covariate.
        """
        model, domain = self.model, sheet.domain
        if covariate_of(model.design, name).variables:
            return None
        observed, fitted, standardised = model.fitted
        rows = rows_of(model, name, view.group) & ~np.isnan(standardised)
        working = (observed - fitted) * link_function(model.solution.family.link).deriv(fitted)
        x = domain.read(model.kept())[rows, 0]
        curve = np.interp(x, sheet.grid.points[domain][:, 0], sheet.estimate)
        return np.array([x, curve + working[rows]])

    def _rescaled(self, picture: Picture, view: GroupContrast, sheet: Sheet) -> Sheet:
        """On the response's scale, a level becomes a mean and a change becomes a ratio."""
        design, link = self.model.design, self.model.solution.family.link
        if not self.mean or link == "Identity":
            return sheet
        level = is_level(design, picture.name, view)
        if not level and link not in ("Log", "Logit"):
            raise DataError(
                f"Under the {link.lower()} link, what {picture.name} does to the mean depends on "
                'the other terms. Leave out which="mean", or draw the results of get_prediction().'
            )
        function = link_function(link if level else "Log")
        eta = np.array([sheet.estimate, sheet.lower, sheet.upper])
        residuals = sheet.residuals
        with np.errstate(over="ignore", invalid="ignore"):
            estimate, *limits = function.inverse(
                np.where((eta > 0) | (link not in POWERS), eta, np.nan)
            )
            if residuals is not None:  # along the tangent, which gives a lone curve its data back
                x, height = residuals
                curve = np.interp(x, sheet.grid.points[sheet.domain][:, 0], sheet.estimate)
                step = function.inverse_deriv(curve) * (height - curve)
                residuals = np.array([x, function.inverse(curve) + step])
        return sheet._replace(
            caption=caption_of(design, picture.name, sheet.grid.domains, view, mean=True),
            estimate=estimate,
            lower=np.minimum(*limits),
            upper=np.maximum(*limits),
            residuals=residuals,
        )


def _crossed(
    outer: Mapping[Domain, np.ndarray], inner: Mapping[Domain, np.ndarray]
) -> dict[Domain, np.ndarray]:
    """All the rows of `inner` for each row of `outer`."""
    times, count = (max(map(len, part.values()), default=1) for part in (outer, inner))
    tiled = {domain: np.tile(points, (times, 1)) for domain, points in inner.items()}
    return tiled | {domain: points.repeat(count, axis=0) for domain, points in outer.items()}


def _in_range(points: Mapping[Domain, np.ndarray], own: Mapping[Domain, np.ndarray]) -> np.ndarray:
    """Which points of a curve, or of a curve for each level, lie within the range of its data."""
    (x, *level), (seen, *seen_level) = ([part[d][:, 0] for d in own] for part in (points, own))
    by_level = pd.Series(seen).groupby(seen_level[0] if level else np.zeros(len(seen)))
    ends = by_level.agg(["min", "max"]).reindex(level[0] if level else np.zeros(len(x)))
    return (ends["min"].to_numpy() <= x) & (x <= ends["max"].to_numpy())


def region_of(plane: Plane, places: np.ndarray, borders: Outlines | None) -> Outlines:
    """Where to colour a surface: in the polygons that hold data, or else round the places."""
    if borders is not None and len(held := np.unique(borders.locate(places)[1])):
        return replace(borders, shapes=[borders.shapes[i] for i in held])
    return plane.footprint(places)
