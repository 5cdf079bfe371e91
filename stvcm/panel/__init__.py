"""Panels with a high-frequency covariate, and the bootstrap test of a constant effect."""

from stvcm.panel.curves import SmoothBand
from stvcm.panel.fitting import fit_mixed_frequency
from stvcm.panel.homogeneity import HomogeneityTest
from stvcm.panel.neighbours import neighbour_mean
from stvcm.panel.result import MixedFrequencyFit

__all__ = [
    "HomogeneityTest",
    "MixedFrequencyFit",
    "SmoothBand",
    "fit_mixed_frequency",
    "neighbour_mean",
]
