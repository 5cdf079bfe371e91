"""The same variances from statsmodels' MixedLM, on explicit matrices."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np


def mixedlm_variances(
    y: np.ndarray, X: np.ndarray, Z: Sequence[np.ndarray], start: np.ndarray, restricted: bool
) -> tuple[np.ndarray, bool]:
    """Each Z's variance over the error variance, and whether MixedLM converged."""
    from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

    if not Z:
        return start, True
    # MixedLM starts every variance at that of the errors, so scale the columns to suit it.
    spec = VCSpec(
        [f"{a:05d}" for a in range(len(Z))],
        [[list(map(str, range(block.shape[1])))] for block in Z],
        [[block * np.sqrt(v)] for block, v in zip(Z, start, strict=True)],
    )
    X = X / np.sqrt((X**2).mean(axis=0))
    model = MixedLM(y / y.std(), X, groups=np.zeros(len(y)), exog_vc=spec)
    with warnings.catch_warnings():
        # It warns of every small variance; the fit reports zeros and non-convergence itself.
        warnings.simplefilter("ignore")
        result = model.fit(reml=restricted, method=["bfgs", "lbfgs"], gtol=1e-7, maxiter=500)
    return start * np.asarray(result.vcomp) / result.scale, bool(result.converged)
