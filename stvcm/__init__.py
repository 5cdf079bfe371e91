"""Regression with coefficients that vary over space and time."""

from stvcm.access import Accessibility, Network, accessibility, reapportion
from stvcm.errors import DataError, FormulaError, ModelWarning
from stvcm.local import LocalFit, fit_local

__all__ = [
    "Accessibility",
    "DataError",
    "FormulaError",
    "LocalFit",
    "ModelWarning",
    "Network",
    "accessibility",
    "fit_local",
    "reapportion",
]
