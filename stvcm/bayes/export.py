"""What is asked of ArviZ, in either of its major versions."""

from __future__ import annotations

import os
import tempfile
import warnings
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from stvcm.bayes.counts import Counts
from stvcm.bayes.draws import Draws, own_scale
from stvcm.bayes.priors import SCENARIOS
from stvcm.runtime import require


def arviz() -> ModuleType:
    """ArviZ. On import, version 0 gives a notice, and fails if it cannot note that in a cache."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        with suppress(OSError):
            return require("arviz", "bayes")
        from unittest.mock import patch

        with tempfile.TemporaryDirectory() as spare, patch.dict(os.environ, XDG_CACHE_HOME=spare):
            return require("arviz", "bayes")


def _is_version_0() -> bool:
    return arviz().__version__.startswith("0.")


def smoothed_weights(loglik: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed leave-one-out log weights and their shapes, for (rows, draws).

    A row whose tail cannot be fitted gets NaN.
    """
    with np.errstate(all="ignore"):
        if _is_version_0():
            return arviz().psislw(-loglik)
        smooth = require("arviz_stats.base", "bayes").array_stats.psislw  # changes the sign itself
        weights, shapes = np.full(loglik.shape, np.nan), np.full(len(loglik), np.nan)
        for row, values in enumerate(loglik):
            with suppress(ValueError):
                weights[row], shapes[row] = smooth(values)
    return weights, shapes


def inference_data(counts: Counts, draws: Draws, select: bool, log_likelihood: bool) -> Any:
    """See `BayesFit.to_arviz`. Effects are on the covariates' own scale."""
    change, varying = own_scale(counts), draws.spatial.shape[2]
    spatial = np.einsum("jk,cdkit->cdjit", change[:varying, :varying], draws.spatial)
    by_time = spatial.shape[-1] > 1
    variables = {
        "fixed": (draws.fixed @ change.T, ["coefficient"]),
        "spatial": (
            spatial if by_time else spatial[..., 0],
            ["varying", "area", "time"] if by_time else ["varying", "area"],
        ),
        "temporal": (change @ draws.temporal, ["coefficient", "time"]),
    }
    if draws.interaction is not None:
        variables["interaction"] = (draws.interaction.copy(), ["area", "time"])
    if select:
        variables["scenario"] = (draws.scenario[:, :, 1:].copy(), ["covariate"])
    for name, values in draws.hyperparameters.items():
        if name not in ("spatial_sd", "temporal_sd", "concentration"):
            variables[name] = (values[:, :, 0].copy(), [])
        elif name == "temporal_sd":
            variables[name] = (values.copy(), ["coefficient"])
        else:
            variables[name] = (values[:, :, :varying].copy(), ["varying"])
    groups = {
        "posterior": {name: values for name, (values, _) in variables.items()},
        "observed_data": {"count": counts.y.astype(np.int64)},
    }
    if log_likelihood:
        parts = [draws.log_likelihood(counts, rows) for rows in draws.chunks(len(counts.y))]
        groups["log_likelihood"] = {"count": np.concatenate(parts, axis=-1)}
    labels = {
        "dims": {name: dims for name, (_, dims) in variables.items()} | {"count": ["row"]},
        "coords": {
            "coefficient": list(counts.names),
            "covariate": list(counts.names[1:]),
            "varying": list(counts.names[:varying]),
            "area": list(counts.graph.labels),
            "time": counts.axis.plottable(counts.times),
        },
    }
    from_dict = arviz().from_dict
    data = from_dict(**groups, **labels) if _is_version_0() else from_dict(groups, **labels)
    data.posterior.attrs["scenarios"] = ", ".join(SCENARIOS)
    return data
