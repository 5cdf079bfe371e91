"""The colour scale that like maps share, and its bar. Both scales suit colour-blind readers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stvcm.plotting.figures import wrapped_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# Zero is pale yellow, which cannot be taken for white (no data) or grey (not significant).
DIVERGING, SEQUENTIAL = "RdYlBu_r", "viridis"
SIGNS = {"positive": "#F46D43", "negative": "#313695"}  # light and dark, for print without colour

_BAR_INCHES = 0.9  # with its ticks and label
_PALEST = 0.15  # of the way from zero's colour to the deepest, on a scale that does not reach zero


def color_scale(values: np.ndarray, diverging: bool, noise: float = 0.0) -> ScalarMappable:
    """A scale for `values` that is at least four times as long as their `noise`.

    With the half-width of a typical interval as `noise`, differences that the data cannot tell
    apart get like colours. On a diverging scale red is always positive and blue negative. Values
    of one sign take their own half of it, from zero unless that is so far as to hide the pattern.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    known = values[np.isfinite(values)]
    least, most = (known.min(), known.max()) if known.size else (0.0, 0.0)
    middle, reach = (least + most) / 2, 2 * noise
    if max(most - least, reach) <= 1e-10 * abs(middle):
        reach = 0.1 * abs(middle) or 1.0
    low, high = min(least, middle - reach), max(most, middle + reach)
    if not diverging:
        return ScalarMappable(Normalize(low, high), SEQUENTIAL)
    far = max(-low, high)
    if least < 0 < most or middle == 0:
        return ScalarMappable(Normalize(-far, far), DIVERGING)
    sign, near = np.sign(middle), low if middle > 0 else -high
    near *= near > far / 2
    half = 0.5 + sign * np.linspace(min(near / far, _PALEST), 1, 128) / 2
    colors = ListedColormap(colormaps[DIVERGING](np.sort(half)))
    return ScalarMappable(Normalize(*sorted([sign * near, sign * far])), colors)


def color_bar(
    axes: Sequence[Axes], scale: ScalarMappable, values: np.ndarray, label: str, log: bool
) -> None:
    """One bar beside `axes`, with an arrow where `values` pass its end.

    With `log`, the scale is of logarithms, and the bar is marked with the numbers themselves.
    """
    figure, (low, high) = axes[0].figure, scale.get_clim()
    beyond = int(np.any(values < low)) + 2 * int(np.any(values > high))
    rows = len({round(ax.get_position(original=True).y0, 2) for ax in axes})
    place: dict[str, Any]
    if rows == 1 and figure.figure.get_layout_engine() is not None:
        place = {"cax": axes[-1].inset_axes((1.03, 0.05, 0.04, 0.9))}
    else:  # the bar takes its room from the maps
        inches = np.ptp([ax.bbox.intervalx for ax in axes]) / figure.dpi
        place = {"ax": list(axes), "fraction": min(_BAR_INCHES / inches, 0.5), "pad": 0.03}
        place |= {"shrink": 0.9 / rows**0.5, "aspect": 22 * rows**0.5}
    bar = figure.colorbar(scale, extend=("neither", "min", "max", "both")[beyond], **place)
    bar.outline.set_linewidth(0.5)
    if log:
        ticks = _round_ratios(low, high)
        bar.set_ticks(np.log(ticks).tolist(), labels=[number(tick) for tick in ticks])
    else:
        # A power of ten goes in the label: atop the bar it would meet the title.
        power = int(np.floor(np.log10(max(-low, high))))
        power *= not -3 <= power < 6
        label += f" (\N{MULTIPLICATION SIGN} 1e{power})" * bool(power)
        bar.locator = round_steps()
        ticks = [tick for tick in bar.get_ticks() if low <= tick <= high]
        bar.set_ticks(ticks, labels=[number(round(tick / 10.0**power, 12)) for tick in ticks])
    bar.set_label(wrapped_label(label))


def number(value: float) -> str:
    """A round number as a reader would write it."""
    text = f"{value / 1e6:,.9g} million" if value >= 1e6 else f"{value + 0.0:,.9g}"
    return text.replace("-", "\N{MINUS SIGN}")


def round_steps() -> Any:
    """A locator of ticks at multiples of 1, 2 or 5."""
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3)


def _round_ratios(low: float, high: float) -> list[float]:
    """Round numbers whose logarithms lie between `low` and `high`."""
    from matplotlib.ticker import LogLocator

    low, high = np.exp([low, high])
    locator = round_steps()
    if high > 8 * low:
        locator = LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,), numticks=9)
    return [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
