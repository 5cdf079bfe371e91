"""The error model written out as one matrix, from its description in the manual."""

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import stvcm

TRUTH = pd.Series(
    {
        "lasting_field_sd": 0.8,
        "lasting_range": 90.0,
        "lasting_own_sd": 0.4,
        "passing_field_sd": 0.7,
        "passing_range": 60.0,
        "passing_own_sd": 0.5,
        "common_sd": 0.3,
        "rho": 0.6,
        "time_step": 1.0,
        "lasting_shared": 0.5,
        "passing_shared": 0.3,
    }
)


def covariance(estimates, data, sd=1.0, space=("x", "y"), time="t", group="provider"):
    """`estimates` is like fit.correlation, and `sd` is sd(s) for each row."""
    get = estimates.fillna(1.0).get  # a field without variance has no range
    distance = cdist(data[list(space)], data[list(space)])
    times = data[time].to_numpy(float) if time in data else np.zeros(len(data))
    labels = data[group].to_numpy(str) if group in data else np.zeros(len(data))

    def part(name):
        field = get(f"{name}_field_sd", 0) ** 2 * np.exp(-distance / get(f"{name}_range", 1))
        return field + get(f"{name}_own_sd", 0) ** 2 * (distance == 0)

    def shared(name):
        return np.where(labels[:, None] == labels, 1, get(f"{name}_shared", 1))

    shocks = np.outer(sd, sd) * part("passing") + part("broad") + get("common_sd", 0) ** 2
    dates = get("date_sd", 0) ** 2 * (times[:, None] == times)
    persistence = get("rho", 0) ** (np.abs(times[:, None] - times) / get("time_step", 1))
    return (
        part("lasting") * shared("lasting")
        + (shocks * persistence + dates) * shared("passing")
        + get("noise_sd", 0) ** 2 * np.eye(len(data))
    )


def place_sds(fit):
    """sd(s) for each row of the table."""
    model = fit._model
    sd = model.solution.errors.covariance.sd
    errors = model.error_model()
    return 1.0 if sd is None else model.rows().in_table_order(sd[errors.cells.place[errors.cell]])


def marginal(model, errors, variances=None):
    """The response's covariance, for the result of fit.mixed_model()."""
    V = errors / np.sqrt(np.outer(model.weights, model.weights))
    return V + sum((variances or model.variances)[label] * Z @ Z.T for label, Z in model.Z.items())


def gls(model, V, restricted=True):
    """The fixed effects, their covariance, and the log likelihood up to a constant."""
    factor, y = cho_factor(V), model.y - model.offset
    information = model.X.T @ cho_solve(factor, model.X)
    beta = np.linalg.solve(information, model.X.T @ cho_solve(factor, y))
    residuals = y - model.X @ beta
    deviance = 2 * np.log(np.diag(factor[0])).sum() + residuals @ cho_solve(factor, residuals)
    deviance += restricted * np.linalg.slogdet(information)[1]
    return beta, np.linalg.inv(information), -deviance / 2


def correlated_panel(places, times, groups=1, seed=0, truth=TRUTH):
    """The response v is income + a curve in time + errors from the model."""
    data, rng = (
        stvcm.datasets.simulate_panel(places, times, groups, seed=seed),
        np.random.default_rng(seed),
    )
    errors = np.linalg.cholesky(covariance(truth, data)) @ rng.standard_normal(len(data))
    data["v"] = data["income"] + np.sin(data["t"] - 1996) + errors
    return data.assign(error=errors, w=rng.uniform(0.5, 2, len(data)))
