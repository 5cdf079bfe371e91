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

    class Symmetric(MixedLM):
        """MixedLM searches over standard deviations, but its score is wrong at negative ones.

        The search crosses zero, and would stall there, whenever a variance belongs at zero.
        """

        def score(self, params: np.ndarray, profile_fe: bool = True) -> np.ndarray:
            return np.sign(params) * super().score(np.abs(params), profile_fe)

    # MixedLM starts every variance at that of the errors, so scale the columns to suit it.
    spec = VCSpec(
        [f"{a:05d}" for a in range(len(Z))],
        [[list(map(str, range(block.shape[1])))] for block in Z],
        [[block * np.sqrt(v)] for block, v in zip(Z, start, strict=True)],
    )
    X = X / np.sqrt((X**2).mean(axis=0))
    model = Symmetric(y / y.std(), X, groups=np.zeros(len(y)), exog_vc=spec)
    with warnings.catch_warnings():
        # It warns of every small variance; the fit reports zeros and non-convergence itself.
        warnings.simplefilter("ignore")
        result = model.fit(reml=restricted, method=["bfgs", "lbfgs"], gtol=1e-7, maxiter=500)
    return start * np.asarray(result.vcomp) / result.scale, bool(result.converged)
