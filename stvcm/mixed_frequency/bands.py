"""The effect of a reading on a grid, with the simultaneous band of `stvcm.inference.bands`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stvcm.errors import DataError, check_level, listing, suggestion
from stvcm.inference.bands import FactoredBasis, Limits, Mixed, simultaneous_limits
from stvcm.inputs.columns import numeric
from stvcm.inputs.tables import as_frame
from stvcm.mixed_frequency import plots
from stvcm.mixed_frequency.design import SummedDesign
from stvcm.mixed_frequency.joint import PanelEstimate
from stvcm.mixed_frequency.smooths import SummedSmooth
from stvcm.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID = 100


@dataclass(frozen=True, eq=False, repr=False)
class SmoothBand(Saveable):
    """What one sub-period's reading adds to the response, relative to the average reading.

    In ``te(rain, month)``, that is the average reading of the same month. The band is the estimate
    plus or minus `critical_value` standard errors, and covers all its curves at once with
    probability `level`. After backfitting there is only the estimate; the rest is NaN.
    """

    label: str
    level: float
    critical_value: float
    _table: pd.DataFrame
    _response: str
    _rug: np.ndarray
    _sliced: bool = False  # whether the table's second column is the other variable of te()

    def __repr__(self) -> str:
        return f"SmoothBand({self.label}, {len(self._table)} points, level={self.level})"

    @property
    def table(self) -> pd.DataFrame:
        """The grid, with estimate, se, lower, upper, pointwise_lower and pointwise_upper."""
        return self._table.copy()

    def plot(self, ax: Any = None) -> Figure:
        """Draw the curve and its band; for te(), a panel for each value of the other variable."""
        return plots.plot_curves([self._curves()], ax)

    def _curves(self) -> list[plots.Curve]:
        level = None if np.isnan(self.critical_value) else self.level
        return plots.curves(self._table, self._sliced, self._response, level, self._rug)


def find_effect(design: SummedDesign, name: str | None) -> tuple[int, int]:
    """The term and the variable that a name means. A term's label means its first effect."""
    smooths, key = design.smooths, "".join(str(name).split())
    for term, smooth in enumerate(smooths):
        if key == "".join(smooth.label.split()) or (name is None and len(smooths) == 1):
            return term, 0 if smooth.has_effect(0) else 1
    named = [
        (term, j)
        for term, smooth in enumerate(smooths)
        for j, reading in enumerate(smooth.readings)
        if key == "".join(reading.name.split())
    ]
    if known := [(term, j) for term, j in named if smooths[term].has_effect(j)]:
        return known[0]
    if named:
        smooth, j = smooths[named[0][0]], named[0][1]
        raise DataError(
            f"The sums do not reveal what {name!r} adds in itself, as when every period has the "
            f"same values of it. Ask for {smooth.readings[1 - j].name!r}, whose effect it modifies."
        )
    labels = [smooth.label for smooth in smooths]
    raise ValueError(f"Name one of the smooths: {listing(labels)}.{suggestion(name, labels)}")


def smooth_band(
    design: SummedDesign,
    estimate: PanelEstimate,
    name: str | None,
    at: Any,
    level: float,
    n_sim: int,
    seed: Any,
) -> SmoothBand:
    """The band of one effect, with its term's variances integrated out."""
    check_level(level)
    term, j = find_effect(design, name)
    smooth, block = design.smooths[term], design.blocks[term]
    points = _points(smooth, j, at)
    names = [reading.name for reading in smooth.readings]
    if not points.size or np.isnan(points).any():
        raise DataError(f"at= needs values of {listing(names)}, none of them missing.")
    smooth.check_range(points)
    basis = smooth.effect(j, points)
    limits = Limits(np.full((1, len(points)), np.nan), np.full(1, np.nan), np.nan)
    if estimate.solution is not None and estimate.covariance is not None:
        solution = estimate.solution
        contrast = np.eye(len(estimate.coefficients), block.stop)[:, block]
        limits = simultaneous_limits(
            solution,
            [contrast],
            lambda rows: FactoredBasis.of(basis[rows]),
            len(points),
            mixed=[Mixed(design.components(term))],
            level=level,
            n_sim=n_sim,
            seed=seed,
        )
        # Clustering adds variance to the model's, and has fewer degrees of freedom.
        added = estimate.covariance[block, block] - solution.covariance(contrast)
        variance = np.maximum(np.einsum("ij,ij->i", basis @ added, basis), 0)
        limits = limits.widened(variance, solution.residual_dof, estimate.dof)
    order = [j, 1 - j][: len(names)]
    grid = pd.DataFrame(points[:, order], columns=[names[i] for i in order])
    values = pd.DataFrame(limits.columns(basis @ estimate.coefficients[block]))
    return SmoothBand(
        smooth.label, level, float(limits.critical[0]), pd.concat([grid, values], axis=1),
        design.response, smooth.readings[j].quantiles, len(names) > 1,
    )  # fmt: skip


def _points(smooth: SummedSmooth, j: int, at: Any) -> np.ndarray:
    """A table's rows; or the given values of some variables, crossed with the others' defaults."""
    if hasattr(at, "columns"):
        return smooth.read(as_frame(at, "at"))
    given = {} if at is None else _given(smooth, j, at)
    if not smooth.slices:
        low, high = smooth.readings[0].quantiles[[0, -1]]
        return given.get(0, np.linspace(low, high, _GRID))[:, None]
    slices = smooth.slices[j]
    pairs: list[tuple[float, float]] = []
    for value in given.get(1 - j, slices.values):
        # Each curve stays within the readings that were seen beside it.
        ends = [np.interp(value, slices.values, end) for end in (slices.low, slices.high)]
        pairs += product(given.get(j, np.linspace(ends[0], ends[1], _GRID)), [value])
    return np.reshape(pairs, (-1, 2))[:, [j, 1 - j]]


def _given(smooth: SummedSmooth, j: int, at: Any) -> dict[int, np.ndarray]:
    """The values that `at` gives each variable. Bare numbers belong to variable j."""
    if not isinstance(at, Mapping):
        return {j: numeric(at, "at")}
    given = {}
    for i, reading in enumerate(smooth.readings):
        if set(columns := reading.variable.columns) <= set(at):
            table = {c: at[c] if np.ndim(at[c]) else [at[c]] for c in columns}
            given[i] = reading.read(as_frame(table, "at"))
    known = [column for reading in smooth.readings for column in reading.variable.columns]
    if len(given) < len(smooth.readings) and (set(at) - set(known) or not given):
        raise DataError(f"at= takes values of {listing(known)}, and has {listing(at)}.")
    return given
