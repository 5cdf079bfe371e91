"""Bayesian selection of space- and time-varying coefficients for areal counts (Cai et al. 2013)."""

from stvcm.bayes.fit import fit_bayes
from stvcm.bayes.priors import BayesPriors
from stvcm.bayes.result import BayesFit

__all__ = ["BayesFit", "BayesPriors", "fit_bayes"]
