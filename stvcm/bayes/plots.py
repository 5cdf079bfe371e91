"""Plots of a Bayesian fit, after Figures 2 to 5 of Cai et al. (2013)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.bayes.draws import own_scale
from stvcm.bayes.priors import HAS
from stvcm.errors import check_level, listing
from stvcm.plotting.figures import COLORS, panels, plain
from stvcm.plotting.maps import draw_areas, draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from stvcm.bayes.result import BayesFit

_LEAST_DRAWS = 20  # the atoms of fewer would pass for modes


def _draws_by(fit: BayesFit, k: int, area: Any, time: Any) -> np.ndarray:
    """Coefficient k at some areas or at some times, averaged over the other: (draws, places)."""
    weights = np.tile(own_scale(fit._counts)[k], (len(time if area is None else area), 1))
    return fit._draws.combine(weights, area, time).reshape(fit._draws.size, -1)


def densities(fit: BayesFit, ax: Any) -> Figure:
    """See `BayesFit.plot_densities`. Draws without the effect would only add a spike at zero."""
    from scipy.ndimage import gaussian_filter1d

    counts, draws = fit._counts, fit._draws
    figure, axes = panels(draws.spatial.shape[2], ax)
    for k, panel in enumerate(axes):
        included = HAS[draws.scenario[:, :, k], 1] == 1
        values = draws.spatial[:, :, k][included].ravel() / counts.scale[k]
        panel.set_title(
            f"{plain(counts.names[k])}\n(if it varies: probability {included.mean():.2f})"
        )
        centred = k == 0 and counts.centre.any()
        panel.set_xlabel("spatial effect" + (" at the mean covariates" if centred else ""))
        panel.set_ylabel("density")
        reach = 1.3 * np.quantile(np.abs(values), 0.995) if len(values) else 0.0
        if included.sum() < _LEAST_DRAWS or reach < 1e-12 / counts.scale[k]:
            panel.text(0.5, 0.5, "varies in too few draws", ha="center", transform=panel.transAxes)
            panel.set(xticks=[], yticks=[])
            continue
        heights, edges = np.histogram(values, 200, (-reach, reach), density=True)
        middles, heights = (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, 2)
        panel.fill_between(middles, heights, color=COLORS[0], alpha=0.25, linewidth=0)
        panel.plot(middles, heights, color=COLORS[0])
        panel.set_ylim(bottom=0)
        panel.locator_params(axis="x", nbins=5)
    return figure


def _boxes(
    ax: Axes, values: np.ndarray, at: np.ndarray, labels: Any, level: float, most: int
) -> None:
    """A box for each column of `values`, with at most `most` labels."""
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
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
    every = -(-len(at) // most)
    ax.set_xticks(at[::every], [plain(label) for label in labels[::every]], rotation=90)


def area_boxes(fit: BayesFit, name: str, level: float, ax: Any) -> Figure:
    """See `BayesFit.plot_areas`."""
    k, graph = fit._position(name), fit._counts.graph
    at = np.arange(len(graph.labels))
    values = _draws_by(fit, k, at, None)
    order = np.argsort(values.mean(axis=0), kind="stable")
    figure, (panel,) = panels(1, ax, size=(9.0, 3.8))
    _boxes(panel, values[:, order], at, [graph.labels[i] for i in order], level, 50)
    panel.tick_params(axis="x", labelsize="small")
    panel.set(xlabel=plain(graph.name), ylabel=f"coefficient of {plain(fit._counts.names[k])}")
    return figure


def _time_labels(fit: BayesFit) -> list[str]:
    return fit._keys(None, np.arange(len(fit._counts.times))).iloc[:, 0].astype(str).tolist()


def time_boxes(fit: BayesFit, name: str | None, level: float, ax: Any) -> Figure:
    """See `BayesFit.plot_times`."""
    counts = fit._counts
    shown = range(len(counts.names)) if name is None else [fit._position(name)]
    figure, axes = panels(len(shown), ax)
    for k, panel in zip(shown, axes, strict=True):
        values = _draws_by(fit, k, None, np.arange(len(counts.times)))
        _boxes(panel, values, counts.steps, _time_labels(fit), level, 12)
        panel.set(title=plain(counts.names[k]), xlabel=plain(counts.axis.name))
        panel.set_ylabel("coefficient")
    return figure


def _check_mappable(fit: BayesFit, polygons: Any) -> None:
    if polygons is None and fit._counts.points is None:
        raise ValueError(
            "A map needs to know where the areas are. Pass polygons=, a GeoDataFrame with the "
            "areas' labels, or fit with coords= naming two columns."
        )


def _map(fit: BayesFit, ax: Axes, values: np.ndarray, polygons: Any, **options: Any) -> Any:
    counts = fit._counts
    if polygons is not None:
        return draw_areas(ax, list(counts.graph.labels), values, polygons, **options)
    assert counts.points is not None
    x, y = counts.points.T
    return draw_map(ax, x, y, values, aspect=counts.aspect, **options)


def coefficient_map(fit: BayesFit, name: str, polygons: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_map`."""
    _check_mappable(fit, polygons)
    values = _draws_by(fit, fit._position(name), np.arange(len(fit._counts.graph.labels)), None)
    figure, (panel,) = panels(1, ax, size=(6.0, 4.0))
    _map(fit, panel, values.mean(axis=0), polygons, label=f"coefficient of {name}")
    return figure


def risk_maps(fit: BayesFit, times: Any, polygons: Any, ax: Any) -> Figure:
    """See `BayesFit.plot_risk`. One logarithmic scale, centred on 1, serves every panel."""
    _check_mappable(fit, polygons)
    counts, labels = fit._counts, _time_labels(fit)
    shown = sorted({0, len(labels) // 2, len(labels) - 1})
    if times is not None:
        if not np.size(times):
            raise ValueError(f"times is empty: give some of {listing(labels)}.")
        wanted = counts.axis.encode(times if np.ndim(times) else [times])
        if not np.isin(wanted, counts.times).all():
            raise ValueError(f"times={times!r} are not all in the data: {listing(labels)}.")
        shown = np.searchsorted(counts.times, wanted).tolist()
    ratios = fit.relative_risk()[["smr", "estimate"]].to_numpy()
    reach = max(np.abs(np.log(ratios[np.isin(counts.time, shown), 1])).max(), 0.05)
    grid = np.full((2, len(counts.times), len(counts.graph.labels)), np.nan)
    grid[:, counts.time, counts.area] = np.log(ratios.clip(np.exp(-reach), np.exp(reach))).T

    figure, axes = panels(2 * len(shown), ax, columns=len(shown), size=(3.8, 2.8))
    cells = [(kind, t) for kind in range(2) for t in shown]
    options = {"label": "", "limits": (-reach, reach), "colorbar": False}
    for (kind, t), panel in zip(cells, axes, strict=True):
        scale = _map(fit, panel, grid[kind, t], polygons, **options)
        panel.set_title(f"{('Observed / expected', 'Estimated')[kind]}, {plain(labels[t])}")
    bar = figure.colorbar(scale, ax=axes, label="relative risk", extend="both", shrink=0.8)
    ticks = np.linspace(-reach, reach, 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{value:.3g}" for value in np.exp(ticks)])
    return figure
