"""Small fits that the tests of inference share, and the same algebra done densely."""

import numpy as np
import pytest
from scipy.optimize import minimize

import stvcm
from stvcm.datasets import simulate_panel

TERMS = "(s(t, k=5) + s(x, y, k=8) + ti(t, x, y))"


class Dense:
    """A Gaussian fit's mixed model, by n by n matrices. Variances are relative to the scale."""

    def __init__(self, fit):
        model = fit.mixed_model()
        self.y, self.X, self.Z = model.y - model.offset, model.X, model.Z
        self.offset = model.offset
        self.variances = {label: v / fit.scale for label, v in model.variances.items()}
        self.dof = len(self.y) - self.X.shape[1]

    def projection(self, variances):
        """P, which takes y to its generalised residual, and the log determinants of REML."""
        V = np.eye(len(self.y)) + sum(v * self.Z[k] @ self.Z[k].T for k, v in variances.items())
        inverse = np.linalg.inv(V)
        information = self.X.T @ inverse @ self.X
        P = inverse - inverse @ self.X @ np.linalg.solve(information, self.X.T @ inverse)
        return P, np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]

    def criterion(self, variances):
        P, logdet = self.projection(variances)
        return self.dof * np.log(self.y @ P @ self.y) + logdet

    def best(self, labels):
        """The lowest criterion when only these terms have a variance."""
        if not labels:
            return self.criterion({})
        start = [max(np.sqrt(self.variances[label]), 0.05) for label in labels]
        return minimize(lambda sd: self.criterion(dict(zip(labels, sd**2, strict=True))), start).fun

    def posterior(self, variances):
        """The mean and covariance of every row's expected response."""
        P, _ = self.projection(variances)
        scale = self.y @ P @ self.y / self.dof
        return self.offset + self.y - P @ self.y, scale * (np.eye(len(P)) - P)


@pytest.fixture(scope="session")
def dense():
    return Dense


@pytest.fixture(scope="session")
def data():
    return simulate_panel(24, 7, seed=1)


@pytest.fixture(scope="session")
def fit(data):
    return stvcm.fit(f"access ~ black + income * {TERMS}", data)


@pytest.fixture(scope="session")
def grouped_data():
    return simulate_panel(14, 6, 3, seed=2)


@pytest.fixture(scope="session")
def grouped(grouped_data):
    return stvcm.fit(f"access ~ black + income * {TERMS} | provider", grouped_data)
