"""The coefficients at a given bandwidth, their standard errors, and the columns at fault.

Kernel weights are not inverse variances, so the covariance is a sandwich. With A each row's
expected information under the window's own fit (1 in the linear model),

    Cov(b) = variance * (X'WAX)^-1 X'W^2AX (X'WAX)^-1.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from stvcm.local.families import Array
from stvcm.local.kernel.model import KernelModel
from stvcm.local.kernel.scores import BandwidthScore
from stvcm.local.kernel.weights import Neighbourhood
from stvcm.local.kernel.windows import Windows, fit_windows, invert
from stvcm.local.regression import Standardised
from stvcm.local.status import Status


@dataclass(frozen=True, eq=False)
class KernelEstimates:
    """Arrays with one row per focal point."""

    beta: Array  # (points, k)
    covariance: Array  # (points, k, k)
    status: np.ndarray
    radius: Array
    effective_rows: Array  # (sum of w)^2 / sum of w^2
    at_fault: np.ndarray  # (points, k + 1) flags: the design's columns, then the outcome

    def culprits(self, names: Sequence[str]) -> tuple[str, ...]:
        """Those of the `names`, one for each flag, that are at fault anywhere: worst first."""
        counts = self.at_fault.sum(axis=0)
        return tuple(names[i] for i in np.argsort(-counts, kind="stable") if counts[i])


def estimate(
    model: KernelModel,
    chosen: BandwidthScore,
    focal: Array,
    executor: Executor | None = None,
    progress: bool | None = False,
) -> KernelEstimates:
    """Fit the window at each row of `focal`."""
    describe = partial(_describe, chosen.variance)
    parts, positions = model.visit(describe, focal, [chosen.bandwidth], executor, progress)
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return KernelEstimates(*(np.concatenate(field)[positions] for field in fields))


def sandwich(problem: Standardised, weights: Array, b: Array) -> tuple[Array, Array]:
    """The bread R (X'WAX)^-1, as (windows, k, k), and w sqrt(A), as (windows, width).

    A row's standardised error moves beta by the bread, times its x, times its w sqrt(A).
    """
    information = problem.family.information(b @ problem.rows[: weights.shape[1]].T)
    bread = problem.rotation @ invert(problem.gram(weights * information))
    return bread, weights * np.sqrt(information)


def _describe(variance: float, model: KernelModel, near: Neighbourhood) -> KernelEstimates:
    problem, (weights,) = model.problem.subset(near.rows), near.weights()
    found = fit_windows(problem, weights, model.start)
    sound = found.status == Status.CONVERGED
    beta = problem.origin + found.b @ problem.rotation.T
    beta[~sound & (found.status != Status.SEPARATED)] = np.nan

    covariance = np.full_like(found.inverse, np.nan)
    if sound.any():
        bread, pull = sandwich(problem, weights[sound], found.b[sound])
        covariance[sound] = variance * bread @ problem.gram(pull**2) @ bread.transpose(0, 2, 1)
    size = weights.sum(axis=1) ** 2 / np.einsum("ij,ij->i", weights, weights).clip(1e-300)
    at_fault = _at_fault(model, near.rows[: weights.shape[1]], weights, found)
    return KernelEstimates(
        beta, covariance, found.status, np.sqrt(near.squared_radii[0]), size, at_fault
    )


def _at_fault(model: KernelModel, rows: np.ndarray, weights: Array, found: Windows) -> np.ndarray:
    """Which columns make each window collinear or separated."""
    flags = np.zeros((len(weights), model.design.shape[1] + 1), dtype=bool)
    troubled = np.flatnonzero(np.isin(found.status, [Status.COLLINEAR, Status.SEPARATED]))
    spread = model.design.std(axis=0) if len(troubled) else np.empty(0)
    for window in troubled:
        inside = rows[weights[window] > 1e-6 * weights[window].max(initial=0)]
        if found.status[window] == Status.SEPARATED:
            flags[window] = _separators(model.design[inside], model.outcome[inside] == 1)
        if len(inside) and not flags[window].any():
            # The columns whose standardised coefficients are least determined.
            rotation = model.problem.rotation
            doubt = np.abs(np.diag(rotation @ found.inverse[window] @ rotation.T)) * spread**2
            flags[window, :-1] = doubt > 1e-3 * doubt.max()
    return flags


def _separators(design: Array, event: np.ndarray) -> np.ndarray:
    """Flags for the columns that alone divide the classes, then for an outcome of one class."""
    if event.all() or not event.any():
        return np.append(np.zeros(design.shape[1], dtype=bool), True)
    yes, no = design[event], design[~event]
    divides = (yes.min(axis=0) >= no.max(axis=0)) | (no.min(axis=0) >= yes.max(axis=0))
    return np.append(divides & (np.ptp(design, axis=0) > 0), False)
