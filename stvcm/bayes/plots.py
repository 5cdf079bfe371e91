"""Plots of a Bayesian fit, after Figures 2 to 5 of Cai et al. (2013)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.bayes import tables
from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws, own_scale
from stvcm.bayes.posterior import Posterior
from stvcm.bayes.priors import EFFECTS, HAS
from stvcm.errors import check_level, listing
from stvcm.plotting.basemaps import Areas, Basemap, Dots
from stvcm.plotting.figures import COLORS, draw_zero, panels, plain, set_title
from stvcm.plotting.maps import Layer, draw_maps, map_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_DRAWS = 20  # the atoms of fewer would pass for modes
_MOST_NAMES = 60
_LEAST_SHARE = 0.25  # of the draws, for an effect to get a panel in an overview


def _draws_by(counts: Counts, draws: Draws, k: int, area: Any, time: Any) -> np.ndarray:
    """Coefficient k at some areas or at some times, averaged over the other: (draws, places)."""
    weights = np.tile(own_scale(counts)[k], (len(time if area is None else area), 1))
    return draws.combine(weights, area, time).reshape(draws.size, -1)


def _has(draws: Draws, effect: str) -> np.ndarray:
    """Whether each coefficient has an effect: (chains, draws, p)."""
    return HAS[draws.scenario, EFFECTS.index(effect)] == 1


def _title(fit: Posterior, k: int, effect: str) -> str:
    if k == 0:
        return f"Baseline risk of {_response(fit)} (intercept)"
    over = "space" if effect == "spatial" else "time"
    share = _has(fit._draws, effect)[..., k].mean()
    # The draws cannot show that anything is certain.
    chance = "> 0.99" if share > 0.99 else "< 0.01" if share < 0.01 else f"= {share:.2f}"
    return f"Effect of {fit._counts.names[k]} on {_response(fit)}\nP(varies over {over}) {chance}"


def _response(fit: Posterior) -> str:
    return fit.formula.partition("~")[0].strip()


def _unit(counts: Counts, k: int) -> str:
    return "log relative risk" + f"\nper unit of {counts.names[k]}" * (k > 0)


def _left_out(counts: Counts, flags: np.ndarray, why: str) -> list[str]:
    """A note that names the coefficients without a panel, if there are any."""
    names = [counts.names[k] for k in np.flatnonzero(flags)]
    return [f"{why}: {listing(names, 4)}"] if names else []


def _footnote(figure: Figure, notes: list[str]) -> None:
    if notes:
        figure.supxlabel(plain("\n".join(notes)), fontsize="small", wrap=True)


def densities(fit: Posterior, ax: Any) -> Figure:
    """See `BayesFit.plot_densities`. Draws without the effect would only add a spike at zero."""
    from scipy.ndimage import gaussian_filter1d

    counts, draws = fit._counts, fit._draws
    has = _has(draws, "spatial")
    enough = has.sum(axis=(0, 1)) >= max(_LEAST_DRAWS, _LEAST_SHARE * draws.size)
    figure, axes = panels(enough.sum(), ax)
    for k, panel in zip(np.flatnonzero(enough).tolist(), axes, strict=True):
        values = draws.spatial[:, :, k][has[..., k]][:, np.unique(counts.area)] / counts.scale[k]
        reach = max(1.3 * np.quantile(np.abs(values), 0.995), 1e-6 / counts.scale[k])
        heights, edges = np.histogram(values, 200, (-reach, reach), density=True)
        middles, heights = (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, 2)
        panel.fill_between(middles, heights, color=COLORS[0], alpha=0.25, linewidth=0)
        panel.plot(middles, heights, color=COLORS[0])
        unit = " per unit" if k else ", at the mean covariates" * bool(counts.centre.any())
        panel.set_xlabel(f"area's departure from the average\n(log relative risk{unit})")
        panel.set(ylabel="posterior density", ylim=(0, None))
        panel.locator_params(nbins=5, steps=[1, 2, 5, 10])
        set_title(panel, _title(fit, k, "spatial"))
    if ax is None:
        _footnote(figure, _left_out(counts, ~enough, "Unlikely to vary over space"))
    return figure


def _boxes(ax: Axes, values: np.ndarray, at: np.ndarray, level: float) -> None:
    """A box for each column of `values`."""
    check_level(level)
    shares = [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2]
    keys = ("whislo", "q1", "med", "q3", "whishi")
    ax.bxp(
        [dict(zip(keys, row, strict=True)) for row in np.quantile(values, shares, axis=0).T],
        positions=at,
        widths=0.6,
        showfliers=False,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": COLORS[5], "linewidth": 0.6},
        medianprops={"color": "black"},
        whiskerprops={"linewidth": 0.6},
        capprops={"linewidth": 0.6},
    )
    ax.locator_params(axis="y", steps=[1, 2, 5, 10])
    draw_zero(ax)


def _intervals(level: float) -> str:
    return f"boxes: 50%, whiskers: {100 * level:g}% pointwise credible intervals"


def area_boxes(fit: Posterior, name: str, level: float, labels: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_areas`."""
    counts, draws = fit._counts, fit._draws
    k, graph = tables.position(counts, name), counts.graph
    names = list(graph.labels)
    if labels is not None:
        known = dict(labels) if hasattr(labels, "keys") else {}
        if not known.keys() & set(names):
            raise ValueError(
                f"labels= takes a dict or Series from areas, such as {names[0]!r}, to their names."
            )
        names = [known.get(area, area) for area in names]
    at = np.arange(len(names))
    values = _draws_by(counts, draws, k, at, None)
    order = np.argsort(values.mean(axis=0), kind="stable")
    figure, (panel,) = panels(1, ax, size=(9.0, 4.2))
    _boxes(panel, values[:, order], at, level)
    along = f"{len(at):,} areas" if labels is not None else f"{graph.name}: {len(at):,} areas"
    if len(at) <= _MOST_NAMES:
        panel.set_xticks(at, [plain(names[i]) for i in order], rotation=90, fontsize="small")
    else:  # a name at every few boxes could not be told to its own
        panel.set_xticks([])
    panel.set(xlim=(-1, len(at)), ylabel=plain(_unit(counts, k)))
    panel.set_xlabel(plain(f"{along}, from the lowest to the highest\n({_intervals(level)})"))
    set_title(panel, _title(fit, k, "spatial"))
    return figure


def time_boxes(fit: Posterior, name: str | None, level: float, ax: Any) -> Figure:
    """See `BayesFit.plot_times`."""
    counts, draws = fit._counts, fit._draws
    likely = _has(draws, "fixed").mean(axis=(0, 1)) >= _LEAST_SHARE
    shown = np.flatnonzero(likely).tolist() if name is None else [tables.position(counts, name)]
    labels = [plain(label) for label in tables.time_labels(counts).astype(str)]
    ticks = _time_ticks(counts, max(map(len, labels)))
    figure, axes = panels(len(shown), ax)
    for k, panel in zip(shown, axes, strict=True):
        values = _draws_by(counts, draws, k, None, np.arange(len(labels)))
        _boxes(panel, values, counts.steps, level)
        panel.set_xticks(counts.steps[ticks], [labels[t] for t in ticks])
        panel.set(xlabel=plain(counts.axis.name or ""), ylabel=plain(_unit(counts, k)))
        set_title(panel, _title(fit, k, "temporal"))
    notes = [f"Averages over the areas; {_intervals(level)}."]
    if name is None:
        notes += _left_out(counts, ~likely, "Unlikely to have any effect")
    if ax is None:
        _footnote(figure, notes)
    else:  # the figure is the caller's own
        axes[-1].set_xlabel(f"{axes[-1].get_xlabel()}\n({_intervals(level)})")
    return figure


def _time_ticks(counts: Counts, characters: int) -> np.ndarray:
    """The times to mark: as many as fit, and round ones if they are whole numbers, like years."""
    least = (counts.steps[-1] + 1) * (characters + 2) / 42  # a panel holds about 42 characters
    if counts.axis.kind == "number" and (np.diff(counts.times) == np.diff(counts.steps)).all():
        every = next(e for e in np.outer(10 ** np.arange(9), [1, 2, 5]).flat if e >= least)
        if len(ticks := np.flatnonzero(counts.times % every == 0)) > 1:
            return ticks
    return np.flatnonzero(counts.steps % np.ceil(least) == 0)


def _basemap(counts: Counts, polygons: Any) -> Basemap:
    if polygons is not None:
        return Areas.named(polygons, pd.Index(list(counts.graph.labels), name=counts.graph.name))
    if counts.points is None:
        raise ValueError(
            "A map needs to know where the areas are. Pass polygons=, a GeoDataFrame with the "
            "areas' labels, or fit with coords= naming two columns."
        )
    return Dots(counts.points, counts.aspect)


def coefficient_map(fit: Posterior, name: str, level: float, polygons: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_map`."""
    check_level(level)
    counts = fit._counts
    base, k = _basemap(counts, polygons), tables.position(counts, name)
    values = _draws_by(counts, fit._draws, k, np.arange(len(counts.graph.labels)), None)
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    title = _title(fit, k, "spatial") if values.any() else f"{name} has no effect in any draw"
    figure, axes = map_panels(base, 1, ax)
    draw_maps(
        axes,
        [Layer(base, values.mean(axis=0), title, (lower <= 0) & (upper >= 0))],
        _unit(counts, k).replace("\n", " "),
        unsure=f"{100 * level:g}% pointwise credible interval includes 0",
        noise=(upper - lower) / 2,
    )
    return figure


def risk_maps(fit: Posterior, times: Any, polygons: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_risk`. One logarithmic scale, centred on 1, serves every panel."""
    counts = fit._counts
    base, labels = _basemap(counts, polygons), tables.time_labels(counts).astype(str).tolist()
    shown = sorted({0, len(labels) // 2, len(labels) - 1})
    if times is not None:
        if not np.size(times):
            raise ValueError(f"times is empty: give some of {listing(labels)}.")
        wanted = counts.axis.encode(times if np.ndim(times) else [times])
        if not np.isin(wanted, counts.times).all():
            raise ValueError(f"times={times!r} are not all in the data: {listing(labels)}.")
        shown = np.searchsorted(counts.times, wanted).tolist()
    cells = [part for part in (counts, counts.unobserved) if part is not None]
    time, area = np.hstack([(part.time, part.area) for part in cells])
    table = tables.relative_risk(counts, fit._draws, 0.95)
    grid = np.full((2, len(counts.times), len(counts.graph.labels)), np.nan)
    grid[:, time, area] = table[["smr", "estimate"]].to_numpy().T
    layers = [
        Layer(base, ratios[t], kind + f", {labels[t]}" * bool(counts.axis.name))
        for kind, ratios in zip(("Observed / expected", "Posterior mean"), grid, strict=True)
        for t in shown
    ]
    figure, axes = map_panels(base, len(layers), ax, max(len(shown), 2))
    # The estimates set the scale: the raw ratios of small areas would wash them out.
    drawn = table[np.isin(time, shown)]
    span = [*drawn["estimate"], *1 / drawn["estimate"]]
    noise = np.log(drawn["upper"] / drawn["lower"]) / 2
    draw_maps(axes, layers, f"relative risk of {_response(fit)}", log=True, noise=noise, span=span)
    return figure
