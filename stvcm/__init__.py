"""Regression with coefficients that vary over space and time."""

from stvcm.errors import DataError, FormulaError, ModelWarning

__all__ = ["DataError", "FormulaError", "ModelWarning"]
