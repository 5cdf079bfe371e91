"""The kriged errors of a fit with correlation=. They need no covariate, only a place and a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from stvcm.design.domains import Domain
from stvcm.errors import DataError
from stvcm.model.coefficients.grids import describe
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.captions import link_scale
from stvcm.model.plots.evaluation import region_of
from stvcm.model.plots.planes import Plane, basemap, large_outlines
from stvcm.model.plots.row_plots import Shown, check_drawable, draw_shown
from stvcm.model.plots.sheets import spread
from stvcm.model.predicting.kriged import kriged_errors
from stvcm.model.predicting.prediction import given_weights
from stvcm.model.predicting.predictor import LinearPredictor
from stvcm.plotting.basemaps import Basemap, Surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST = 4  # times, and groups, that are drawn unasked


def group_columns(model: FittedModel) -> list[str]:
    group = model.design.group
    return [] if group is None else [c for source in group.sources for c in source.columns]


def kriged_field(
    model: FittedModel, table: pd.DataFrame, over: Domain, level: float = 0.95, part: str = ""
) -> Shown:
    """On the link scale. A curve gets an interval, which takes the coefficients as known."""
    assert model.errors is not None
    points = np.hstack([domain.read(table) for domain in model.errors.domains])
    complete = np.isfinite(points).all(axis=1) & table[group_columns(model)].notna().all(axis=1)
    frame, depth = table[complete], int(not over.spatial)
    errors = kriged_errors(LinearPredictor(model), frame, given_weights(model, frame), depth)
    reach = ndtri((1 + level) / 2) * np.sqrt(errors.variance)
    values = [errors.mean, *[errors.mean - reach, errors.mean + reach] * depth]
    label = f"correlated error in {link_scale(model.design)}"
    return Shown.of(complete.to_numpy(), values, label, "error", level, part)


def plot_field(
    model: FittedModel, groups: Sequence[int | None], at: Any, level: float, polygons: Any, ax: Any
) -> Figure:
    """For `Fit.plot`: over the data's region at a few times, or along its one series."""
    assert model.errors is not None
    over = model.errors.domains[0]
    check_drawable(over, polygons)
    points, bases = _ground(over, polygons)
    kinds = _groups(model, groups)
    room = _MOST if ax is None else min(np.size(ax), _MOST * len(kinds))
    times = _times(model, at, max(room // len(kinds), 1))
    tables, panels = [], []
    for i, ((name, group), (when, time)) in enumerate(product(kinds, times)):
        tables.append(pd.DataFrame(over.table(points) | group | time))
        rows = i * len(points) + np.arange(len(points))
        panels.append((", ".join(filter(None, [name, when])), rows))
    shown = kriged_field(model, pd.concat(tables, ignore_index=True), over, level)
    points = np.tile(points, (len(panels), 1))
    return draw_shown([shown], over, points, panels, bases * len(panels), ax)


def _ground(over: Domain, polygons: Any) -> tuple[np.ndarray, list[Basemap]]:
    """Where to krige, and what then carries the colour; nothing for a curve."""
    if not over.spatial:
        return over.points, []
    plane, borders = Plane((over,)), large_outlines(over, polygons)
    if polygons is not None and borders is None:
        return over.points, [basemap(over, over.points, polygons, None)]
    region = region_of(plane, plane.drawn({over: over.points}), borders)
    surface = replace(Surface.within(region, plane.aspect), borders=borders)
    return plane.points(surface.points)[over], [surface]


Setting = tuple[str, dict[str, Any]]  # its words, and its value in each column


def _groups(model: FittedModel, chosen: Sequence[int | None]) -> list[Setting]:
    """Each group has errors of its own, so there is no global field to draw by default."""
    if (group := model.design.group) is None:
        return [("", {})]
    numbers = [g for g in chosen if g is not None] or range(len(group.labels))[:_MOST]
    kept = model.kept()
    first = np.unique(model.design.groups(kept), return_index=True)[1]
    rows = kept[group_columns(model)].iloc[first].to_dict("records")
    return [(f"{group.name} = {group.labels[g]}", rows[g]) for g in numbers]


def _times(model: FittedModel, at: Any, most: int) -> list[Setting]:
    assert model.errors is not None
    time = model.errors.time if model.errors.space else None
    if at is not None and not (time and isinstance(at, Mapping) and tuple(at) == time.names):
        remedy = f"at= takes only its times, as {{{time.names[0]!r}: [...]}}." if time else ""
        raise DataError(f"The plot is of the correlated errors. {remedy or 'Leave out at=.'}")
    if time is None:
        return [("", {})]
    points = time.points[spread(len(time.points), most)]
    if at is not None:
        points = time.axes[0].encode(pd.Series(at[time.names[0]]))[:, None]
        if not len(points) or np.isnan(points).any():
            raise DataError(f"at= has a missing value of {time.names[0]!r}, or none. Give times.")
    values = time.table(points)[time.names[0]]
    return [(describe(time, p), {time.names[0]: v}) for p, v in zip(points, values, strict=True)]
