"""Fits that several tests read."""

import pytest
from bayes_cases import quick_fit

from stvcm.datasets import simulate_counts


@pytest.fixture(scope="session")
def study():
    return simulate_counts(seed=11)


@pytest.fixture(scope="session")
def post(study):
    return quick_fit(
        *study, "cases ~ x2 + x3 + x4 + x5", draws=500, tune=200, coords=("x_km", "y_km")
    )
