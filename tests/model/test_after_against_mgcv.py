"""What follows a fit agrees with mgcv, in quantities that no choice of basis changes."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from after_cases import CASES
from gam_cases import checked_rows, data_of
from numpy.testing import assert_allclose

import stvcm
from stvcm.model.coefficients.labels import find_terms

ANSWERS = json.loads((Path(__file__).parent / "reference/after.json").read_text())

pytestmark = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    case, data = CASES[name][0], data_of(CASES[name][0])
    with warnings.catch_warnings(action="ignore", category=stvcm.ModelWarning):
        fit = stvcm.gam(case.formula, data, **case.options)
    return fit, data.iloc[checked_rows(len(data))[::2]], ANSWERS[name]


def assert_near(ours, theirs, within=1e-3):
    assert_allclose(ours, theirs, rtol=0, atol=within * np.abs(theirs).max())


def test_posterior(name):
    fit, new, theirs = fitted(name)
    posterior = fit.posterior()
    X = posterior.matrix(new)
    assert X.shape == (len(new), theirs["size"])
    assert_near(X @ posterior.mean, theirs["Xb"])
    assert_near(X @ posterior.cov @ X.T, theirs["XVX"])


def test_terms(name):
    fit, new, theirs = fitted(name)
    labels = [label for text in theirs["labels"] for label in find_terms(fit._model.design, text)]
    terms = fit.terms(new)
    assert sorted(terms) == sorted(labels)
    assert_near(terms[labels], theirs["terms"])


def test_a_term_left_out(name):
    fit, new, theirs = fitted(name)
    ours = fit.get_prediction(new, which="linear", exclude=CASES[name][1])
    assert_near(ours["mean"], theirs["without"])
    assert_near(ours["se"], theirs["without_se"])


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
def test_bands_of_single_terms(name):
    fit, new, theirs = fitted(name)
    smooths = {term.label for term in fit._model.design.terms if term.coefficient == "Intercept"}
    for j, label in enumerate(theirs["labels"]):
        if label in smooths:
            band = fit.band(label, at=new, method="plugin", n_sim=100).table
            assert_near(band["estimate"], np.array(theirs["terms"])[:, j])
            assert_near(band["se"], np.array(theirs["term_se"])[:, j])


def test_deviance_and_residuals(name):
    fit, new, theirs = fitted(name)
    ours = fit.deviance, fit.deviance_explained, fit.df_resid
    assert_allclose(ours, [theirs[k] for k in ("deviance", "explained", "df_resid")], rtol=1e-4)
    assert_near(fit.resid_deviance[new.index], theirs["resid_deviance"])
    assert_near(fit.resid_pearson[new.index], theirs["resid_pearson"])
    facts = fit.summary().sections[0].facts
    assert facts["Adjusted R-squared"] == pytest.approx(theirs["r2"], rel=1e-4)


def test_corrected_aic(name):
    """Part of mgcv's correction depends on its choice of basis, so that agrees only roughly."""
    fit, _, theirs = fitted(name)
    extra = (fit.aic_corrected - fit.aic) / 2
    assert extra == pytest.approx(theirs["extra_edf"], abs=0.01, rel=0.25)
    if name != "gamma":  # whose likelihood mgcv takes at another estimate of the scale
        assert fit.aic == pytest.approx(theirs["aic"] - 2 * theirs["extra_edf"], abs=0.01)
