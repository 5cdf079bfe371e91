"""Regression with coefficients that vary over space and time."""

from stvcm.access import Accessibility, Network, accessibility, reapportion
from stvcm.bayes import BayesFit, BayesPriors, fit_bayes
from stvcm.errors import DataError, FormulaError, ModelWarning
from stvcm.local import LocalFit, fit_local
from stvcm.panel import MixedFrequencyFit, fit_mixed_frequency, neighbour_mean

__all__ = [
    "Accessibility",
    "BayesFit",
    "BayesPriors",
    "DataError",
    "FormulaError",
    "LocalFit",
    "MixedFrequencyFit",
    "ModelWarning",
    "Network",
    "accessibility",
    "fit_bayes",
    "fit_local",
    "fit_mixed_frequency",
    "neighbour_mean",
    "reapportion",
]
