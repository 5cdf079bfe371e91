"""The families of a hurdle's amounts, against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from stvcm.families.lognormal import Lognormal
from stvcm.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson

N = 4000


def negative_binomial(theta):
    family = TruncatedNegativeBinomial("Log", theta)
    return family, lambda rate, _: stats.nbinom(theta, theta / (theta + rate))


# Each with SciPy's distribution before any truncation.
FAMILIES = {
    "poisson": (TruncatedPoisson("Log"), lambda rate, _: stats.poisson(rate)),
    **{f"theta {theta}": negative_binomial(theta) for theta in (0.05, 1.5, 1e4)},
    "lognormal": (
        Lognormal("Log", 0.6),
        lambda mean, w: stats.lognorm(0.6 / w**0.5, scale=mean * np.exp(-0.18 / w)),
    ),
}


@pytest.fixture(params=FAMILIES)
def case(request):
    (family, law), rng = FAMILIES[request.param], np.random.default_rng(0)
    eta = rng.normal(0, 2, N)
    weights = np.ones(N) if family.discrete else rng.uniform(0.5, 2, N)
    return family, family.draw(rng, eta, weights, 1.0), weights, eta, law(np.exp(eta), weights)


def test_the_likelihood_and_the_moments_are_scipys(case):
    family, y, weights, eta, law = case
    density, kept = law.logpmf(y) if family.discrete else law.logpdf(y), law.sf(0)
    ours = family.saturated(y, weights)(1.0) - family.deviance(y, weights, eta) / 2
    assert ours == pytest.approx((density - np.log(kept)).sum())
    mean = law.mean() / kept
    assert_allclose(family.mean(eta), mean, rtol=1e-7)
    variance = (law.var() + law.mean() ** 2) / kept - mean**2
    assert_allclose(1 / family.row_precision(family.mean(eta), weights), variance, rtol=1e-4)
    several = family.row_deviances(y, weights, np.array([eta, eta + 1]))
    assert_allclose(several[1], family.unit_deviance(y, weights, eta + 1))


def test_the_derivatives_are_finite_differences(case):
    family, y, weights, eta, _ = case

    def slope(function):
        return (function(eta + 1e-5) - function(eta - 1e-5)) / 2e-5

    score = slope(lambda at: -family.unit_deviance(y, weights, at) / 2)
    assert_allclose(family.score(y, weights, eta), score, rtol=1e-5, atol=1e-6)
    bend = slope(lambda at: -family.score(y, weights, at))
    assert_allclose(family.observed_weights(y, weights, eta), bend, rtol=1e-5, atol=1e-7)
    assert_allclose(family.slope(eta), slope(family.mean), rtol=1e-5)
    excess = family.observed_weights(y, weights, eta) - family.expected_weights(weights, eta)
    assert abs(excess.mean()) <= 4 * stats.sem(excess) + 1e-9


def test_draws_and_the_cdf_are_scipys(case):
    family, y, weights, eta, law = case
    below, upto = (1 - law.sf(at) / law.sf(0) for at in (y - family.discrete, y))
    assert_allclose(family.cdf(y, family.mean(eta), weights, 1.0), [below, upto], atol=1e-6)
    shares = below + np.random.default_rng(1).uniform(size=N) * (upto - below)
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("theta", [1e-3, 0.1, 5, 1e6, 1e15])
def test_the_rate_is_found_from_any_mean(theta):
    family = TruncatedNegativeBinomial("Log", theta)
    means = 1 + np.append(0, np.logspace(-12, 12, 200))
    assert_allclose(family.mean(np.log(family._rate_for(means))) - 1, means - 1, 1e-6, 1e-14)
