"""Plots of a Bayesian fit, after Figures 2 to 5 of Cai et al. (2013)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.bayes import tables
from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws, own_scale
from stvcm.bayes.priors import EFFECTS, HAS
from stvcm.errors import check_level, listing
from stvcm.plotting.figures import COLORS, draw_zero, panels, plain
from stvcm.plotting.maps import draw_areas, draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_DRAWS = 20  # the atoms of fewer would pass for modes
_LEAST_SHARE = 0.25  # of the draws, for an effect to get a panel in an overview


def _draws_by(counts: Counts, draws: Draws, k: int, area: Any, time: Any) -> np.ndarray:
    """Coefficient k at some areas or at some times, averaged over the other: (draws, places)."""
    weights = np.tile(own_scale(counts)[k], (len(time if area is None else area), 1))
    return draws.combine(weights, area, time).reshape(draws.size, -1)


def _has(draws: Draws, effect: str) -> np.ndarray:
    """Whether each coefficient has an effect: (chains, draws, p)."""
    return HAS[draws.scenario, EFFECTS.index(effect)] == 1


def _title(counts: Counts, draws: Draws, k: int, effect: str) -> str:
    if k == 0:
        return "Baseline (intercept)"
    over, share = "space" if effect == "spatial" else "time", _has(draws, effect)[..., k].mean()
    return f"Effect of {plain(counts.names[k])}\nP(varies over {over}) = {share:.2f}"


def _unit(counts: Counts, k: int) -> str:
    return "log relative risk" + (f" per unit\nof {plain(counts.names[k])}" if k else "")


def _footnote(figure: Figure, ax: Any, counts: Counts, left_out: Iterable[int], why: str) -> None:
    """Name what has no panel, unless the figure is the caller's own."""
    if (names := [counts.names[k] for k in left_out]) and ax is None:
        figure.supxlabel(plain(f"{why}: {listing(names, 4)}"), fontsize="small", wrap=True)


def densities(counts: Counts, draws: Draws, ax: Any) -> Figure:
    """See `BayesFit.plot_densities`. Draws without the effect would only add a spike at zero."""
    from scipy.ndimage import gaussian_filter1d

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
        panel.set(title=_title(counts, draws, k, "spatial"), ylabel="density", ylim=(0, None))
        panel.locator_params(axis="x", nbins=5)
    _footnote(figure, ax, counts, np.flatnonzero(~enough), "Unlikely to vary over space")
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
    draw_zero(ax)


def _intervals(level: float) -> str:
    return f"(50% and {100 * level:g}% pointwise intervals)"


def area_boxes(
    counts: Counts, draws: Draws, name: str, level: float, labels: Any, ax: Any
) -> Figure:
    """See `BayesFit.plot_areas`."""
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
    every = -(-len(at) // 50)
    ticks = [plain(names[i]) for i in order[::every]]
    panel.set_xticks(at[::every], ticks, rotation=90, fontsize="small")
    panel.set(title=_title(counts, draws, k, "spatial"), ylabel=_unit(counts, k))
    panel.set_xlabel(f"{plain(graph.name)}, from the lowest to the highest {_intervals(level)}")
    return figure


def time_boxes(counts: Counts, draws: Draws, name: str | None, level: float, ax: Any) -> Figure:
    """See `BayesFit.plot_times`."""
    likely = _has(draws, "fixed").mean(axis=(0, 1)) >= _LEAST_SHARE
    shown = np.flatnonzero(likely).tolist() if name is None else [tables.position(counts, name)]
    labels = [plain(label) for label in tables.time_labels(counts).astype(str)]
    # A panel has room for about 36 characters of labels.
    every = -(-(counts.steps[-1] + 1) * (max(map(len, labels)) + 2) // 36)
    ticks = np.flatnonzero(counts.steps % every == 0)
    figure, axes = panels(len(shown), ax)
    for k, panel in zip(shown, axes, strict=True):
        values = _draws_by(counts, draws, k, None, np.arange(len(labels)))
        _boxes(panel, values, counts.steps, level)
        panel.set_xticks(counts.steps[ticks], [labels[t] for t in ticks])
        panel.set(title=_title(counts, draws, k, "temporal"), ylabel=_unit(counts, k))
        panel.set_xlabel(f"{plain(counts.axis.name)}\n{_intervals(level)}")
    if name is None:
        _footnote(figure, ax, counts, np.flatnonzero(~likely), "Unlikely to have any effect")
    return figure


def _check_mappable(counts: Counts, polygons: Any) -> None:
    if polygons is None and counts.points is None:
        raise ValueError(
            "A map needs to know where the areas are. Pass polygons=, a GeoDataFrame with the "
            "areas' labels, or fit with coords= naming two columns."
        )


def _map(counts: Counts, ax: Axes, values: np.ndarray, polygons: Any, **options: Any) -> Any:
    ax.set_axis_off()  # the model does not use the coordinates
    if polygons is not None:
        return draw_areas(ax, list(counts.graph.labels), values, polygons, **options)
    assert counts.points is not None
    placed = np.isfinite(counts.points).all(axis=1)
    x, y = counts.points[placed].T
    return draw_map(ax, x, y, values[placed], aspect=counts.aspect, **options)


def coefficient_map(counts: Counts, draws: Draws, name: str, polygons: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_map`."""
    _check_mappable(counts, polygons)
    k = tables.position(counts, name)
    values = _draws_by(counts, draws, k, np.arange(len(counts.graph.labels)), None)
    # The scale spans the uncertainty too, so that differences well within it look alike.
    means, error = values.mean(axis=0), values.mean(axis=1).std()
    limits = min(means.min(), means.mean() - 2 * error), max(means.max(), means.mean() + 2 * error)
    figure, (panel,) = panels(1, ax, size=(6.0, 4.4))
    label = _unit(counts, 0) + " per unit" * (k > 0)
    _map(counts, panel, means, polygons, label=label, limits=limits, colorbar=bool(means.any()))
    title = _title(counts, draws, k, "spatial")
    panel.set_title(title if means.any() else f"{plain(name)} has no effect in any draw")
    return figure


def risk_maps(counts: Counts, draws: Draws, times: Any, polygons: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_risk`. One logarithmic scale, centred on 1, serves every panel."""
    _check_mappable(counts, polygons)
    labels = tables.time_labels(counts).astype(str).tolist()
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
    ratios = tables.relative_risk(counts, draws, 0.95)[["smr", "estimate"]].to_numpy()
    reach = max(np.abs(np.log(ratios[np.isin(time, shown), 1])).max(), 0.06)
    grid = np.full((2, len(counts.times), len(counts.graph.labels)), np.nan)
    grid[:, time, area] = np.log(ratios.clip(np.exp(-reach), np.exp(reach))).T

    figure, axes = panels(2 * len(shown), ax, columns=max(len(shown), 2), size=(3.8, 2.8))
    options = {"label": "", "limits": (-reach, reach), "colorbar": False}
    for (kind, t), panel in zip([(kind, t) for kind in (0, 1) for t in shown], axes, strict=True):
        scale = _map(counts, panel, grid[kind, t], polygons, **options)
        when = f", {plain(labels[t])}" if counts.axis.name else ""
        panel.set_title(("Observed / expected", "Estimated")[kind] + when)
    bar = figure.colorbar(scale, ax=axes, label="relative risk", extend="both", shrink=0.8)
    ticks = _round_ratios(reach)
    bar.set_ticks(np.log(ticks).tolist(), labels=[f"{value:g}" for value in ticks])
    return figure


def _round_ratios(reach: float) -> list[float]:
    """Up to five round numbers that lie about evenly between exp(-reach) and exp(reach)."""
    ladder = np.outer(10.0 ** np.arange(-9, 9), [1, 1.05, 1.1, 1.2, 1.5, *range(2, 10), 9.5])
    ladder = ladder[np.abs(np.log(ladder)) <= reach]
    gaps = np.abs(np.log(ladder)[:, None] - np.linspace(-0.8, 0.8, 5) * reach)
    return np.unique(ladder[gaps.argmin(axis=0)]).tolist()
