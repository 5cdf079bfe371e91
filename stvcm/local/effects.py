"""Average marginal effects at each focal point, with standard errors by the delta method."""

from __future__ import annotations

import numpy as np

from stvcm.local.families import FAMILIES, Array
from stvcm.local.regression import blocks


def average_effects(
    family: str, design: Array, beta: Array, covariance: Array
) -> tuple[Array, Array]:
    """mean_i f(x_i'beta) beta for each row of `beta`, and its standard errors.

    Every observation is imagined at the focal point, where the paper's sigma is 1.
    """
    effects, errors = np.full((2, *beta.shape), np.nan)
    fitted = np.flatnonzero(np.isfinite(beta).all(axis=1))
    for block in blocks(len(fitted), len(design)):
        at = fitted[block]
        density, slope = FAMILIES[family].density(beta[at] @ design.T)
        average = density.mean(axis=1)
        jacobian = average[:, None, None] * np.eye(beta.shape[1])
        jacobian += beta[at][:, :, None] * (slope @ design / len(design))[:, None, :]
        effects[at] = average[:, None] * beta[at]
        errors[at] = np.sqrt(((jacobian @ covariance[at]) * jacobian).sum(axis=2).clip(0))
    return effects, errors
