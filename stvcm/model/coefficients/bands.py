"""Simultaneous bands for a coefficient, and the shape and signs that can be read from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.design.domains import Domain
from stvcm.errors import DataError, check_choice, check_level, listing
from stvcm.inference.bands import Mixed, simultaneous_limits
from stvcm.inference.shapes import simplest_shape
from stvcm.linalg.blas import one_thread_pool
from stvcm.model.coefficients.coverage import own_points
from stvcm.model.coefficients.functions import CoefficientFunction, GroupContrast, term_named
from stvcm.model.coefficients.grids import Grid
from stvcm.model.coefficients.rivals import rival_fits
from stvcm.model.fitted import FittedModel
from stvcm.model.plots import band_plots
from stvcm.model.plots.captions import Caption, caption_of
from stvcm.model.plots.sheets import Sheet, spread
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS = 1000  # in a rug


@dataclass(frozen=True, eq=False, repr=False)
class Band(Saveable):
    """A band that holds the whole coefficient, at every point of its grid at once.

    Attributes
    ----------
    name : str
        The coefficient or term.
    level : float
        The probability that the band holds it.
    method : str
        "integrated" or "plugin".
    critical_value : float or Series
        The band is ``estimate`` plus or minus this many ``se``. A Bonferroni band has one for each
        group, as a Series.
    """

    name: str
    level: float
    method: str
    critical_value: Any
    _table: pd.DataFrame
    _grid: Grid
    _views: tuple[str, ...]  # whose coefficient each block of rows is
    # What it is a band of, for a figure to say. The file of an older band has none of this.
    _caption: tuple[Any, ...] = ()  # the fields of a Caption
    _rugs: tuple[np.ndarray, ...] = ()  # for each view, where a curve has data
    _minus: str | None = None  # the coefficient or term that is subtracted
    _per: str | None = None  # for a slope, its unit: "unit of t", or "day"

    @property
    def _title(self) -> str:
        what = self.name if self._minus is None else f"{self.name} minus {self._minus}"
        return what if self._per is None else f"slope of {what} per {self._per}"

    def __repr__(self) -> str:
        over = ", ".join(name for domain in self._grid.domains for name in domain.names)
        return f"<Band: {self._title} over {over}, {100 * self.level:g}% simultaneous>"

    @property
    def table(self) -> pd.DataFrame:
        """The grid, with estimate, se, lower, upper, pointwise_lower and pointwise_upper."""
        return self._table.copy()

    def plot(self, ax: Any = None, *, polygons: Any = None) -> Figure:
        """Draw a curve with its band, or map a surface at its places, or on their `polygons`."""
        return band_plots.plot_band(self._sheets(), ax, polygons)

    def _sheets(self) -> list[Sheet]:
        columns = self._table.iloc[:, [-6, -4, -3]].to_numpy().T  # estimate, lower, upper
        parts = np.split(columns, len(self._views), axis=1)
        caption = Caption(*self._caption or [self._title])
        kind = f"{100 * self.level:g}% simultaneous{' plug-in' * (self.method == 'plugin')} band"
        kind += ", joint over the groups" * (len(parts) > 1)
        rugs = self._rugs or [None] * len(parts)
        return [
            Sheet(caption, kind, view, self._grid, part[0], part[1], part[2], rug)
            for view, part, rug in zip(self._views, parts, rugs, strict=True)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class ShapeTest(Saveable):
    """The simplest function that fits inside a coefficient's band.

    Attributes
    ----------
    shape : str
        "constant", "linear" or "nonlinear". With several groups, the most complex of theirs.
    band : Band
        The band that decided it.
    """

    shape: str
    band: Band
    _shapes: tuple[str, ...]
    _lines: pd.DataFrame
    _values: np.ndarray

    def __repr__(self) -> str:
        return f"<ShapeTest: {self.band._title} is {self.shape} at level {self.band.level:g}>"

    @property
    def line(self) -> pd.Series | pd.DataFrame | None:
        """The intercept and slopes of the function inside the band; None if it is nonlinear.

        With several groups it is a table, with each one's shape. Dates count in days since 1970,
        and projected degrees in km east and north of the middle.
        """
        if len(self._shapes) > 1:
            return self._lines.assign(shape=self._shapes)
        return None if self.shape == "nonlinear" else self._lines.iloc[0].rename(None)

    @property
    def table(self) -> pd.DataFrame:
        """The band's table, with that function's values in ``line``."""
        return self.band.table.assign(line=self._values)

    def plot(self, ax: Any = None, *, polygons: Any = None) -> Figure:
        """Draw the band together with the line or plane that fits inside it."""
        lines = np.split(self._values, len(self._shapes))
        sheets = [
            sheet._replace(shape=shape, line=None if shape == "nonlinear" else line)
            for sheet, shape, line in zip(self.band._sheets(), self._shapes, lines, strict=True)
        ]
        return band_plots.plot_band(sheets, ax, polygons)


class SignificanceTable(pd.DataFrame):
    """A DataFrame whose ``plot()`` maps the places where the coefficient differs from zero."""

    _metadata = ["_band"]  # noqa: RUF012 (pandas reads this list)

    def plot(self, ax: Any = None, *, polygons: Any = None) -> Figure:
        """Map the signs; `polygons` makes it a choropleth."""
        return band_plots.plot_signs(self._band._sheets(), ax, polygons)


@one_thread_pool()
def make_band(
    model: FittedModel,
    name: str,
    grid: Grid,
    views: Sequence[GroupContrast],
    *,
    minus: str | None = None,
    along: Domain | None = None,
    level: float = 0.95,
    method: str = "integrated",
    joint: str = "simulation",
    n_sim: int = 5000,
    seed: int | None = 0,
) -> Band:
    check_level(level)
    check_choice("method", method, ("integrated", "plugin"))
    check_choice("joint", joint, ("simulation", "bonferroni"))
    design, target = model.design, CoefficientFunction(model, name, grid.domains, minus, along)
    term = term_named(design, name)
    if not target.terms and (term or along):
        raise DataError(
            f"That is zero throughout: {name} averages to zero over the variables that are not in "
            f"over=, which has {listing(n for d in grid.domains for n in d.names)}. Add them "
            "there, or fix them in at=."
        )
    own = [
        (model.effects.estimated(e), e.deviation and e.group is None) for e in target.effects(views)
    ]
    mixed = [Mixed(*term) for term in dict.fromkeys(own)]  # terms with one id count once
    mixed += [Mixed(effect.components) for effect in target.shrunk()]
    limits = simultaneous_limits(
        model.solution,
        [target.contrast(view) for view in views],
        partial(target.basis, grid.points),
        len(grid),
        mixed=mixed if method == "integrated" else (),
        rivals=rival_fits(model, name) if method == "integrated" and minus is None else (),
        level=level,
        bonferroni=joint == "bonferroni",
        n_sim=n_sim,
        seed=seed,
    )
    estimate = np.ravel([target.evaluate(v, grid.points, len(grid), False)[0] for v in views])
    table = pd.concat([grid.table()] * len(views))
    if grid.index is None:
        table = table.reset_index(drop=True)
    table = pd.concat([table, pd.DataFrame(limits.columns(estimate), table.index)], axis=1)
    critical_value = float(limits.critical[0])
    group = design.group
    if group is not None and len(views) > 1:
        labels = pd.Index([group.labels[view.group or 0] for view in views], name=group.name)
        table.insert(0, group.name, labels.repeat(len(grid)), allow_duplicates=True)
        if joint == "bonferroni":
            critical_value = pd.Series(limits.critical, labels)
    per = None if along is None else _unit(along)
    return Band(
        name,
        level,
        method,
        critical_value,
        table,
        grid,
        tuple(view.describe(design) for view in views),
        _caption=tuple(caption_of(design, name, grid.domains, views[0], minus, per)),
        _rugs=_rugs(model, [name, minus or name], grid, views),
        _minus=minus,
        _per=per,
    )


def _rugs(
    model: FittedModel, names: Sequence[str], grid: Grid, views: Sequence[GroupContrast]
) -> tuple[np.ndarray, ...]:
    if len(grid.free) != 1 or len(grid.free[0].axes) != 1:
        return ()
    domain, rugs = grid.free[0], []
    for view in views:
        own = [own_points(model, name, view.group, [domain])[domain] for name in set(names)]
        rug = np.unique(np.concatenate(own))
        rugs.append(rug[spread(len(rug), _MOST_TICKS)] if len(rug) else rug)
    return tuple(rugs)


def _unit(domain: Domain) -> str:
    units = {"number": f"unit of {domain.names[0]}", "period": "period"}
    return units.get(domain.axes[0].kind, "day")


def make_shape_test(band: Band) -> ShapeTest:
    grid = band._grid
    numeric = [domain for domain in grid.free if domain.axes]
    points = np.hstack([np.zeros((len(grid), 0)), *(d.planar(grid.points[d]) for d in numeric)])
    names = ["Intercept"]
    for domain in numeric:
        projected = domain.projection is not None and domain.projection.active
        names += ["km east", "km north"] if projected else domain.names
    found = [simplest_shape(points, sheet.lower, sheet.upper) for sheet in band._sheets()]
    shapes = tuple(shape for shape, _ in found)
    lines = np.array([np.full(len(names), np.nan) if line is None else line for _, line in found])
    return ShapeTest(
        max(shapes, key=["constant", "linear", "nonlinear"].index),
        band,
        shapes,
        pd.DataFrame(lines, list(band._views), names),
        (lines[:, :1] + lines[:, 1:] @ points.T).ravel(),
    )


def make_significance(band: Band) -> SignificanceTable:
    table = SignificanceTable(band.table.drop(columns=["se", "pointwise_lower", "pointwise_upper"]))
    table["sign"] = (table["lower"] > 0).astype(int) - (table["upper"] < 0).astype(int)
    table._band = band
    return table
