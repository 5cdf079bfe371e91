"""`Check.plot`: the residuals' distribution, and what they still have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv, ndtr, ndtri

from stvcm.plotting.figures import COLORS, panels, plain, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NOT_NORMAL = "Pearson residual", "whitened working residual"  # even if the model is right
HELD_OUT = "held-out quantile residual"


def plot_residuals(
    residuals: pd.DataFrame, successive: np.ndarray, variogram: pd.DataFrame | None, ax: Any
) -> Figure:
    """`residuals` has the response, its fitted mean and the residual, each under its own name."""
    observed, fitted, residual = residuals.to_numpy().T
    response, _, kind = residuals.columns
    quantiles = ndtri((np.arange(len(residual)) + 0.5) / len(residual))
    mean = f"{'held-out mean of' if kind == HELD_OUT else 'fitted'} {response}"
    pictures: list[tuple[Any, ...]] = [
        ("Are the residuals normal?", quantiles, np.sort(residual), "normal quantile", kind, 1),
        ("Is their spread even?", fitted, residual, mean, kind, 0),
        ("How close is the fit?", fitted, observed, mean, response, 1),
    ]
    if successive.size:
        white = NOT_NORMAL[1] if kind == HELD_OUT else kind
        title = "Does one predict the next in time?"
        pictures.append((title, *successive, white, f"next {white}", 0))
    # A caller who passes only enough axes for the other panels gets only those.
    mapped = variogram is not None and (ax is None or np.size(ax) > len(pictures))
    figure, axes = panels(len(pictures) + mapped, ax, size=(3.7, 3.1))
    if mapped and variogram is not None:
        _draw_variogram(axes.pop(), variogram)
    dots = {"markersize": np.clip(200 / len(fitted) ** 0.5, 3.5, 7), "markeredgewidth": 0}
    for one, (title, x, y, xlabel, ylabel, slope) in zip(axes, pictures, strict=True):
        one.plot(x, y, ".", color=COLORS[0], alpha=0.5, rasterized=True, **dots)
        ends = np.array([x.min(), x.max()])
        one.plot(ends, slope * ends, color=COLORS[1], linewidth=1)
        one.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
        set_title(one, title)
    if len(np.unique(observed)) == 2:  # two rows of dots say little
        parts = np.array_split(np.argsort(fitted), min(10, len(fitted)))
        means = np.array([(fitted[part].mean(), observed[part].mean()) for part in parts])
        axes[2].plot(*means.T, "ko", markersize=4, label="mean of a tenth of the rows")
        axes[2].legend(loc="upper left", bbox_to_anchor=(0, 0.93), frameon=False, fontsize="small")
    if kind in NOT_NORMAL:
        set_title(axes[0], "The residuals' tails\n(this kind need not be normal)")
    else:
        ranks, lower, upper = normal_envelope(len(residual))
        label = "95% simultaneous envelope"
        axes[0].fill_between(quantiles[ranks - 1], lower, upper, color="0.85", lw=0, label=label)
        axes[0].legend(loc="upper left", frameon=False, fontsize="small")
    if fitted.min() > 0 and fitted.max() > 10 * np.median(fitted):  # as counts often are
        axes[1].set_xscale("log")
    return figure


def normal_envelope(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some ranks, and limits that a sorted normal sample keeps at all of them 95% of the time.

    The k-th of n sorted uniforms is Beta(k, n + 1 - k). Every rank gets the same tail probability,
    which simulation lowers until 5% of samples leave the limits anywhere.
    """
    edge = -ndtri(0.5 / count)
    ranks = np.unique(np.ceil(count * ndtr(np.linspace(-edge, edge, 150))).clip(1, count))
    # Sorted uniforms are the partial sums of exponentials, over their total.
    gaps = np.diff(ranks, prepend=0, append=count + 1)
    sums = np.random.default_rng(0).gamma(gaps, size=(2000, len(gaps))).cumsum(axis=1)
    below = betainc(ranks, count + 1 - ranks, sums[:, :-1] / sums[:, -1:])
    tail = np.quantile(np.minimum(below, 1 - below).min(axis=1), 0.05)
    lower, upper = (ndtri(betaincinv(ranks, count + 1 - ranks, p)) for p in (tail, 1 - tail))
    return ranks.astype(int), lower, upper


def _draw_variogram(ax: Axes, table: pd.DataFrame) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    distance, semivariance, _ = table.to_numpy().T
    ax.axhline(1, color=COLORS[1], linewidth=1)
    ax.plot(distance, semivariance, "o-", color=COLORS[0], markersize=4)
    ax.set(xscale="log", xlabel=plain(table.columns[0]), ylabel="semivariance over variance")
    ax.set_ylim(0, max(1.3, 1.1 * semivariance.max(initial=0)))
    decades = np.ptp(np.log10(distance))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    set_title(ax, "Are nearby residuals alike?\n(not if this is flat at 1)")
