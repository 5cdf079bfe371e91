"""Panels with a high-frequency covariate, and the bootstrap test of a constant effect."""

from stvcm.mixed_frequency.bands import SmoothBand
from stvcm.mixed_frequency.fit import fit_mixed_frequency
from stvcm.mixed_frequency.homogeneity import PanelHomogeneityTest
from stvcm.mixed_frequency.neighbours import neighbour_mean
from stvcm.mixed_frequency.result import MixedFrequencyFit

__all__ = [
    "MixedFrequencyFit",
    "PanelHomogeneityTest",
    "SmoothBand",
    "fit_mixed_frequency",
    "neighbour_mean",
]
