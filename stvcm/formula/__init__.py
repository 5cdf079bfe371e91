"""From the text of a formula to its terms. Nothing here sees data or evaluates anything."""

from stvcm.formula.parser import parse
from stvcm.formula.syntax import display_name
from stvcm.formula.terms import MarginSpec, ParsedFormula, RandomEffect, Smooth, Smoothing

__all__ = [
    "MarginSpec",
    "ParsedFormula",
    "RandomEffect",
    "Smooth",
    "Smoothing",
    "display_name",
    "parse",
]
