"""Regression with coefficients that vary over space and time."""

from stvcm import datasets
from stvcm.access import Accessibility, Network, accessibility, reapportion
from stvcm.basis.protocol import Basis
from stvcm.bayes import BayesFit, BayesPriors, fit_bayes
from stvcm.correlation.keyword import Correlation
from stvcm.errors import DataError, FormulaError, ModelWarning
from stvcm.local import LocalFit, fit_local
from stvcm.mixed_frequency import MixedFrequencyFit, fit_mixed_frequency, neighbour_mean
from stvcm.model.fitting.fit import fit
from stvcm.model.fitting.gam import gam
from stvcm.model.fitting.hurdle import fit_hurdle
from stvcm.model.results.hurdle import HurdleFit
from stvcm.model.results.result import Fit
from stvcm.report.compare import compare
from stvcm.storage.files import load

__version__ = "0.1.0"

__all__ = [
    "Accessibility",
    "Basis",
    "BayesFit",
    "BayesPriors",
    "Correlation",
    "DataError",
    "Fit",
    "FormulaError",
    "HurdleFit",
    "LocalFit",
    "MixedFrequencyFit",
    "ModelWarning",
    "Network",
    "accessibility",
    "compare",
    "datasets",
    "fit",
    "fit_bayes",
    "fit_hurdle",
    "fit_local",
    "fit_mixed_frequency",
    "gam",
    "load",
    "neighbour_mean",
    "reapportion",
]
