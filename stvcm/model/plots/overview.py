"""`Fit.plot`: the curves, maps and interactions of coefficients or terms, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from stvcm.design.design import Design
from stvcm.design.factors import RandomTerm
from stvcm.errors import DataError
from stvcm.model.coefficients.functions import covariate_of, term_named
from stvcm.model.fitted import FittedModel
from stvcm.model.plots.band_plots import draw_sheets
from stvcm.model.plots.captions import link_scale
from stvcm.model.plots.curves import draw_intervals
from stvcm.model.plots.evaluation import Evaluator
from stvcm.model.plots.layout import PanelGroup, arrange, drop_repeated_keys, under_one_heading
from stvcm.model.plots.pictures import Picture
from stvcm.model.plots.planes import Plane, draw_surfaces, large_outlines
from stvcm.model.results.tables import random_table
from stvcm.plotting.figures import draw_key, draw_zero, set_title, wrapped_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 4  # for which interactions are mapped unasked


def plot_fit(
    evaluator: Evaluator,
    pictures: Sequence[Picture],
    random: Sequence[RandomTerm],
    polygons: Any,
    ax: Any,
) -> Figure:
    groups = len(evaluator.views)
    needed = groups * sum(picture.panels for picture in pictures) + len(random)
    if (groups > _MOST_GROUPS) if ax is None else (np.size(ax) < needed):
        pictures = [picture for picture in pictures if not picture.extra]
    if not pictures and not random:
        raise DataError("No coefficient has a curve or a map to draw. See summary() and band().")
    alike = _alike(evaluator.model.design, pictures, groups)
    blocks = [
        PanelGroup(
            groups * sum(picture.panels for picture in like), Plane(like[0].domains).ratio(polygons)
        )
        for like in alike
    ]
    lone = [like[0].name for like, block in zip(alike, blocks, strict=True) if block.panels == 1]
    each = {lone.count(name) for name in lone}  # a row for each coefficient, if they are alike
    columns = each.pop() if len(each) == 1 and 1 < max(each) <= 4 else None
    figure, axes = arrange(blocks + [PanelGroup(1)] * len(random), ax, columns)
    for like, own in zip(alike, axes, strict=False):
        _draw_block(own, evaluator, like, polygons, ax is None)
    for term, (one,) in zip(random, axes[len(blocks) :], strict=True):
        _draw_random(one, evaluator.model, term, evaluator.level)
    drop_repeated_keys([one for own in axes for one in own])
    return figure


def _alike(design: Design, pictures: Sequence[Picture], groups: int) -> list[list[Picture]]:
    """The pictures that share a scale: those of one smooth, for successive levels of a factor."""

    def kind(picture: Picture) -> object:
        covariate = covariate_of(design, picture.name)
        if covariate.factor is None or picture.slices or groups > 1:
            return id(picture)
        is_term = covariate.name != picture.name
        return covariate.factor, covariate.variables, picture.domains, is_term

    return [list(block) for _, block in groupby(pictures, kind)]


def _draw_block(
    axes: Sequence[Axes], evaluator: Evaluator, block: Sequence[Picture], polygons: Any, ours: bool
) -> None:
    plane, first = Plane(block[0].domains), block[0].domains[0]
    clipped = polygons is None or not first.spatial or large_outlines(first, polygons) is not None
    if len(plane.axes) == 2 and clipped:
        found = [evaluator.surfaces(picture, polygons) for picture in block]
        sheets, bases, nodes = (
            [x for part in parts for x in part] for parts in zip(*found, strict=True)
        )
        sheets = under_one_heading(axes, sheets) if ours else sheets
        # A term is centred, and so is grey over much of its range, however clear its shape.
        contours = term_named(evaluator.model.design, block[0].name) is not None
        draw_surfaces(axes, plane, sheets, bases, nodes, contours)
    else:
        evaluate = evaluator.curves if len(plane.axes) == 1 else evaluator.places
        sheets = [sheet for picture in block for sheet in evaluate(picture)]
        draw_sheets(axes, under_one_heading(axes, sheets) if ours else sheets, polygons)


def _draw_random(ax: Axes, model: FittedModel, term: RandomTerm, level: float) -> None:
    table = random_table(model)
    table = table[table["term"] == term.label].set_index("level").rename_axis(term.factor.name)
    reach = ndtri((1 + level) / 2) * table["se"]
    table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
    key = draw_intervals(ax, table, f"{100 * level:g}% pointwise interval", 0.0)
    unit = "" if term.slope is None else f"\nper unit of {term.slope.source.name}"
    ax.set_ylabel(wrapped_label(f"random effect on {link_scale(model.design)}{unit}"))
    set_title(ax, term.label + "\nits variance is estimated as 0" * (not reach.any()))
    draw_zero(ax)
    draw_key([ax], key)
