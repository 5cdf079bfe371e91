"""The textbook mixed model on n by n matrices: slow, plain, and independent of the engine."""

from typing import NamedTuple

import numpy as np


class Dense(NamedTuple):
    loglik: float
    scale: float
    fitted: np.ndarray
    se: np.ndarray
    edf: float


def dense_fit(model, ratios, correlation=None, restricted=True):
    """Generalised least squares at given ratios of each variance to that of the errors."""
    y, X, n = model.y - model.offset, model.X / np.linalg.norm(model.X, axis=0), len(model.y)
    errors = np.eye(n) if correlation is None else correlation
    errors = errors / np.sqrt(np.outer(model.weights, model.weights))
    V = errors + sum(ratios[label] * Z @ Z.T for label, Z in model.Z.items())
    inverse = np.linalg.inv(V)
    information = X.T @ inverse @ X
    P = inverse - inverse @ X @ np.linalg.solve(information, X.T @ inverse)
    dof = n - X.shape[1] * restricted
    scale = y @ P @ y / dof
    deviance = dof * (1 + np.log(2 * np.pi * scale)) + np.linalg.slogdet(V)[1]
    if restricted:
        sizes = np.linalg.norm(model.X, axis=0)
        deviance += np.linalg.slogdet(information)[1] + 2 * np.log(sizes).sum()
    hat = np.eye(n) - errors @ P
    se = np.sqrt(scale * np.einsum("ij,ji->i", hat, errors))
    return Dense(-deviance / 2, scale, model.offset + hat @ y, se, np.trace(hat))


def check_against_dense(fit, correlation=None, restricted=True, same_loglik=True):
    """The fit equals the dense solve, and no nearby variances have a higher likelihood."""
    model = fit.mixed_model()
    ratios = {label: variance / fit.scale for label, variance in model.variances.items()}
    dense = dense_fit(model, ratios, correlation, restricted)
    prediction = fit.get_prediction().dropna()
    assert fit.converged
    np.testing.assert_allclose(prediction["mean"], dense.fitted, atol=1e-6 * model.y.std(), rtol=0)
    np.testing.assert_allclose(prediction["se"], dense.se, rtol=1e-6)
    np.testing.assert_allclose([fit.edf, fit.scale], [dense.edf, dense.scale], rtol=1e-6)
    if same_loglik:
        np.testing.assert_allclose(fit.llf, dense.loglik, atol=1e-5, rtol=0)
    for label, ratio in ratios.items():
        nudge = 0.02 * ratio or 0.02 / (model.Z[label] ** 2).sum()
        for moved in {ratio + nudge, max(ratio - nudge, 0)}:
            nearby = dense_fit(model, ratios | {label: moved}, correlation, restricted)
            assert nearby.loglik <= dense.loglik + 1e-7, label
