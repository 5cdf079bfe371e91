"""The estimate of a summed smooth on a grid, with its simultaneous band."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from stvcm.errors import DataError, check_level
from stvcm.inference.bands import Mixed, simultaneous_limits
from stvcm.inputs.columns import numeric
from stvcm.inputs.tables import as_frame
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.joint import PanelEstimate
from stvcm.plotting.figures import draw_curve, panels
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SmoothBand(Saveable):
    """What one sub-period's reading adds to the response, relative to the average reading.

    The band is the estimate plus or minus `critical_value` standard errors, and covers the whole
    curve with probability `level`. After backfitting there is only the estimate; the rest is NaN.
    """

    label: str
    level: float
    critical_value: float
    _table: pd.DataFrame
    _response: str
    _rug: np.ndarray

    def __repr__(self) -> str:
        return f"SmoothBand({self.label}, {len(self._table)} points, level={self.level})"

    @property
    def table(self) -> pd.DataFrame:
        """The variable, estimate, se, lower and upper."""
        return self._table.copy()

    def plot(self, ax: Any = None) -> Figure:
        """Draw the curve and its band, over a rug of the readings' quantiles."""
        figure, (ax,) = panels(1, ax)
        x, estimate, _, lower, upper = self._table.to_numpy().T
        band = "" if np.isnan(self.critical_value) else f", {100 * self.level:g}% simultaneous band"
        draw_curve(
            ax, x, estimate, lower, upper, zero=True, xlabel=self._table.columns[0],
            ylabel=f"effect on {self._response}, per sub-period", title=self.label + band,
        )  # fmt: skip
        rug = self._rug[(self._rug >= x.min()) & (self._rug <= x.max())]
        ax.vlines(rug, 0, 0.025, color="0.3", linewidth=0.4, transform=ax.get_xaxis_transform())
        return figure


def smooth_band(
    design: SummedDesign,
    estimate: PanelEstimate,
    term: int,
    at: Any,
    level: float,
    n_sim: int,
    seed: Any,
) -> SmoothBand:
    """The band of one smooth, with its smoothing parameter integrated out."""
    check_level(level)
    smooth, block = design.smooths[term], design.blocks[term]
    if at is None:
        x = np.linspace(smooth.quantiles[0], smooth.quantiles[-1], 100)
    elif hasattr(at, "columns") or isinstance(at, Mapping):
        x = smooth.readings(as_frame(at, "at"))
    else:
        x = numeric(at, "at")
    if not x.size or np.isnan(x).any():
        raise DataError(f"at= needs values of {smooth.variable.name!r}, none of them missing.")
    smooth.check_range(x)
    basis = smooth.basis(x)
    curve, se, critical = basis @ estimate.coefficients[block], np.full(len(x), np.nan), np.nan
    if estimate.solution is not None and estimate.covariance is not None:
        solution, contrast = estimate.solution, np.eye(len(estimate.coefficients))[:, block]
        limits = simultaneous_limits(
            solution, [contrast], basis.__getitem__, len(x), mixed=[Mixed((term,))],
            level=level, n_sim=n_sim, seed=seed,
        )  # fmt: skip
        # Clustering adds variance to the model's, and has fewer degrees of freedom.
        added = estimate.covariance[block, block] - solution.covariance(contrast)
        se = np.sqrt(limits.se[0] ** 2 + np.maximum(np.einsum("ij,ij->i", basis @ added, basis), 0))
        tail = special.stdtr(solution.residual_dof, limits.critical[0])
        critical = float(special.stdtrit(estimate.dof, tail))
    table = pd.DataFrame(
        np.column_stack([x, curve, se, curve - critical * se, curve + critical * se]),
        columns=[smooth.variable.name, "estimate", "se", "lower", "upper"],
    )
    return SmoothBand(smooth.label, level, critical, table, design.response, smooth.quantiles)
