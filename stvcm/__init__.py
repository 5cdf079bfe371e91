"""Regression with coefficients that vary over space and time."""

from stvcm.access import Accessibility, Network, accessibility, reapportion
from stvcm.errors import DataError, FormulaError, ModelWarning

__all__ = [
    "Accessibility",
    "DataError",
    "FormulaError",
    "ModelWarning",
    "Network",
    "accessibility",
    "reapportion",
]
