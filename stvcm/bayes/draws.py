"""The kept draws, split into parts that the data identify."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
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
    three terms, so here the spatial part has mean zero over areas and the temporal part over times.
    """

    scenario: np.ndarray  # (chains, draws, p)
    fixed: np.ndarray  # (chains, draws, p)
    spatial: np.ndarray  # (chains, draws, m, n, 1 or T) for the first m coefficients
    temporal: np.ndarray  # (chains, draws, p, T)
    hyperparameters: dict[str, np.ndarray]  # each (chains, draws, at most p)

    @classmethod
    def from_trace(cls, trace: Trace, areas: int, gaussian: bool) -> Draws:
        """Centre a trace's effects, in place. `gaussian` says that its spatial part is a field."""
        spatial = trace.spatial.reshape(*trace.spatial.shape[:3], areas, -1)
        temporal, scenario, varying = trace.temporal, trace.scenario, spatial.shape[2]
        level = spatial.mean(axis=3)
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
        sd = HAS[scenario] / np.sqrt(trace.precision)
        hyperparameters = {
            "spatial_sd": sd[..., 1].copy(),
            "temporal_sd": sd[..., 2].copy(),
            "noise_sd": 1 / np.sqrt(trace.noise_precision),
            "concentration": trace.concentration,
        }
        present = {name: values for name, values in hyperparameters.items() if values.size}
        return cls(scenario, fixed, spatial, temporal, present)

    @property
    def size(self) -> int:
        """The number of draws in all chains."""
        return self.fixed.shape[0] * self.fixed.shape[1]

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
            total += weights[:, k] * value
        return total

    def log_risk(self, counts: Counts, rows: slice) -> np.ndarray:
        """Draws of the log relative risk of some rows."""
        return self.combine(counts.x[rows], counts.area[rows], counts.time[rows])

    def log_likelihood(self, counts: Counts, rows: slice) -> np.ndarray:
        """Draws of the Poisson log probability of some rows' counts."""
        y, eta = counts.y[rows], np.log(counts.expected[rows]) + self.log_risk(counts, rows)
        return y * eta - np.exp(eta) - gammaln(y + 1)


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
