"""The kept draws, split into parts that the data identify."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import gammaln

from stvcm.bayes.counts import Counts
from stvcm.bayes.priors import HAS, SCENARIOS

if TYPE_CHECKING:
    from stvcm.bayes.sampler.state import Trace

_CHUNK = 2_000_000  # numbers worked on at once


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws by chain and iteration, on the scale of `Counts.x`.

    A coefficient is fixed + spatial + temporal. A constant can pass freely between the model's own
    three terms, so here the spatial part has mean zero over the areas with data, and the temporal
    part over times. The intercept adds `interaction`, whose mean is zero both ways.
    """

    scenario: np.ndarray  # (chains, draws, p)
    fixed: np.ndarray  # (chains, draws, p)
    spatial: np.ndarray  # (chains, draws, m, n, 1 or T) for the first m coefficients
    temporal: np.ndarray  # (chains, draws, p, T)
    hyperparameters: dict[str, np.ndarray]  # each (chains, draws, at most p)
    interaction: np.ndarray | None = None  # (chains, draws, n, T) in single precision
    atoms: np.ndarray | None = None  # (chains, draws, n) the intercept's, if it has fields too

    @classmethod
    def from_trace(cls, trace: Trace, counts: Counts, gaussian: bool) -> Draws:
        """Centre a trace's effects, in place. `gaussian` says that its spatial part is a field."""
        areas = len(counts.graph.labels)
        share = np.bincount(counts.area, minlength=areas) > 0
        share = share / share.sum()
        spatial = trace.spatial.reshape(*trace.spatial.shape[:3], areas, -1)
        temporal, scenario, varying = trace.temporal, trace.scenario, spatial.shape[2]
        if (cells := trace.cells).size:
            level = cells.mean(axis=3, keepdims=True)
            cells -= level
            spatial[:, :, 0] += level
            level = share.astype(cells.dtype) @ cells
            cells -= level[:, :, None]
            temporal[:, :, 0] += level
        level = share @ spatial
        spatial -= level[:, :, :, None]
        fixed = trace.alpha.copy()
        if level.shape[-1] > 1:
            temporal[:, :, :varying] += level
        else:
            fixed[:, :, :varying] += level[..., 0]
        level = temporal.mean(axis=3)
        temporal -= level[..., None]
        fixed += level
        if gaussian:  # fixed becomes spatial, and temporal becomes both
            scenario[:, :, :varying] += SCENARIOS.index("spatial") - SCENARIOS.index("fixed")
        optional = (values if values.size else None for values in (cells, trace.atoms))
        return cls(scenario, fixed, spatial, temporal, _hyperparameters(trace), *optional)

    def followed_by(self, later: Draws) -> Draws:
        """Every second one of these draws, and then the later ones."""

        def join(old: Any, new: Any) -> Any:
            if isinstance(old, dict):
                return {name: join(old[name], new[name]) for name in old}
            return None if old is None else np.concatenate([old[:, 1::2], new], axis=1)

        return Draws(*(join(getattr(self, f.name), getattr(later, f.name)) for f in fields(self)))

    @property
    def size(self) -> int:
        """The number of draws in all chains."""
        return self.fixed.shape[0] * self.fixed.shape[1]

    def atom_values(self, k: int) -> np.ndarray:
        """(chains, draws, n) values that are equal within each cluster of coefficient k."""
        return self.atoms if k == 0 and self.atoms is not None else self.spatial[:, :, k, :, 0]

    def chunks(self, length: int) -> Iterator[slice]:
        """Slices of range(length), each small enough to hold all its draws."""
        step = max(_CHUNK // self.size, 1)
        return (slice(start, start + step) for start in range(0, length, step))

    def combine(self, weights: np.ndarray, area: Any, time: Any) -> np.ndarray:
        """Draws of the sum over k of weights[j, k] times coefficient k at (area[j], time[j]).

        The result has shape (chains, draws, j). An `area` or `time` of None averages over it.
        """
        total = np.zeros((*self.fixed.shape[:2], len(weights)))
        for k in np.flatnonzero(weights.any(axis=0)):
            value = self.fixed[:, :, k, None]
            if time is not None:
                value = value + self.temporal[:, :, k][:, :, time]
            if area is not None and k < self.spatial.shape[2]:
                spatial = self.spatial[:, :, k]
                if time is None or spatial.shape[-1] == 1:
                    value = value + spatial[:, :, area].mean(axis=-1)
                else:
                    value = value + spatial[:, :, area, time]
            if k == 0 and self.interaction is not None and area is not None and time is not None:
                value = value + self.interaction[:, :, area, time]
            total += weights[:, k] * value
        return total

    def log_risk(self, counts: Counts, rows: slice) -> np.ndarray:
        """Draws of the log relative risk of some rows."""
        return self.combine(counts.x[rows], counts.area[rows], counts.time[rows])

    def log_likelihood(self, counts: Counts, rows: slice) -> np.ndarray:
        """Draws of the Poisson log probability of some rows' counts."""
        y, eta = counts.y[rows], np.log(counts.expected[rows]) + self.log_risk(counts, rows)
        return y * eta - np.exp(eta) - gammaln(y + 1)


def _hyperparameters(trace: Trace) -> dict[str, np.ndarray]:
    """Those that the model has. A standard deviation is 0 while its effect is out."""
    sd = HAS[trace.scenario] / np.sqrt(trace.precision)
    found = {"spatial_sd": sd[..., 1].copy(), "temporal_sd": sd[..., 2].copy()}
    if trace.concentration.size:
        found["concentration"] = trace.concentration
    present = (trace.atoms.size, trace.field_precision[..., 1].any(), *[trace.cells.size] * 2)
    for j, name in enumerate(("car", "noise", "smooth", "rough")):
        if present[j]:
            found[f"{name}_sd"] = trace.field_precision[..., [j]] ** -0.5
    if trace.cells.size:
        found |= {"smooth_rho": trace.rho[..., [0]], "rough_rho": trace.rho[..., [1]]}
    return found


def own_scale(counts: Counts) -> np.ndarray:
    """The matrix that turns the model's coefficients into those of the covariates as given."""
    matrix = np.diag(1 / counts.scale)
    matrix[0] -= counts.centre / counts.scale
    return matrix


def describe(values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Posterior mean, standard deviation and equal-tailed interval, over chains and draws."""
    flat = values.reshape(-1, values.shape[-1])
    lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {"estimate": flat.mean(axis=0), "se": flat.std(axis=0), "lower": lower, "upper": upper}
