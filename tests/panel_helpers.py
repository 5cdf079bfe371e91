"""Small panels and a short way to fit them."""

import numpy as np

import stvcm
from stvcm.datasets import simulate_mixed_frequency


def wave(x):
    return np.sin(2 * np.pi * x)


def small(units=10, periods=24, subperiods=4, **options):
    low, high = simulate_mixed_frequency(units, periods, subperiods, **options)
    return low, high.drop(columns="f")


def fit(low, high, formula="y ~ s(x) + z + w", **options):
    return stvcm.fit_mixed_frequency(formula, low, high, **{"unit": "unit", "time": "t"} | options)
