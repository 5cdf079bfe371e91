"""Each family's likelihood, derivatives and draws agree with one another and with SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.genmod import families as sm

from stvcm.families import Family
from stvcm.inference.residuals import quantile_residuals

FAMILIES = [
    *("gaussian", "poisson", "binomial", "probit", "gamma", "Tweedie(2)"),
    *("betar(6)", "betar(6, cloglog)", "scat(c(6, 0.5))", "scat(c(6, 0.5), log)"),
    sm.NegativeBinomial(alpha=0.4),
    sm.InverseGaussian(sm.links.Log()),
]


@pytest.fixture(params=FAMILIES, ids=lambda f: f if isinstance(f, str) else type(f).__name__)
def case(request):
    family, rng = Family.read(request.param), np.random.default_rng(0)
    eta, scale = rng.normal(0.3, 0.5, 4000), 1.0 if family.known_scale else 0.4
    weights = np.ones(4000) if family.discrete else rng.uniform(0.5, 2, 4000)
    weights = rng.integers(1, 9, 4000).astype(float) if family.counts_trials else weights
    return family, family.draw(rng, eta, weights, scale), weights, eta, scale


def test_the_likelihood_is_scipys_density(case):
    family, y, weights, eta, scale = case
    law = family.distribution(family.mean(eta), weights, scale)
    expected = law.logpmf(np.rint(y * weights)) if family.discrete else law.logpdf(y)
    ours = family.saturated(y, weights)(scale) - family.deviance(y, weights, eta) / (2 * scale)
    assert ours == pytest.approx(expected.sum())


def test_the_score_and_the_weights_are_derivatives_of_the_deviance(case):
    family, y, weights, eta, _ = case
    step = 1e-5 * np.cos(np.arange(len(y)))
    change = family.deviance(y, weights, eta + step) - family.deviance(y, weights, eta - step)
    assert -change / 4 == pytest.approx(family.score(y, weights, eta) @ step, rel=1e-5)
    bend = (family.score(y, weights, eta - 1e-5) - family.score(y, weights, eta + 1e-5)) / 2e-5
    assert_allclose(family.observed_weights(y, weights, eta), bend, rtol=1e-4, atol=1e-6)


def test_the_expected_weights_are_the_variance_of_the_score(case):
    family, y, weights, eta, scale = case
    squares = family.score(y, weights, eta) ** 2 / (scale * family.expected_weights(weights, eta))
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


@pytest.mark.parametrize("phi", [0.1, 3, 1e4])
def test_the_beta_deviance_is_measured_from_the_likeliest_mean(phi):
    family, y = Family.read(f"betar({phi})"), np.array([1e-200, 1e-9, 0.02, 0.6, 1 - 1e-12])
    means = expit(np.linspace(-18, 18, 72_001))[:, None]
    best = stats.beta.logpdf(y, phi * means, phi * (1 - means)).max(axis=0)
    expected = 2 * (best - stats.beta.logpdf(y, phi / 2, phi / 2))
    assert_allclose(family.unit_deviance(y, np.ones(5), np.zeros(5)), expected, atol=1e-3)


def test_draws_have_the_familys_variance_and_normal_quantile_residuals(case):
    family, y, weights, eta, scale = case
    mean = family.mean(eta)
    squares = (y - mean) ** 2 * family.row_precision(mean, weights) / scale
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)
    residuals = quantile_residuals(family, y, mean, weights, scale, np.random.default_rng(1))
    assert stats.kstest(residuals, "norm").pvalue > 1e-4
