"""The pieces of the search, against SciPy and finite differences."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import approx_fprime

from stvcm.local import regression
from stvcm.local.families import FAMILIES
from stvcm.local.variance.likelihood import Distances, LocalLikelihood


@pytest.mark.parametrize(
    ("family", "distribution"), [("probit", stats.norm), ("logit", stats.logistic)]
)
def test_tables_agree_with_scipy(family, distribution):
    t = np.random.default_rng(0).uniform(-60, 60, 100_000)
    value, slope, _ = FAMILIES[family].terms(t)
    np.testing.assert_allclose(value, distribution.logcdf(t), rtol=1e-14, atol=1e-12)
    expected = np.exp(distribution.logpdf(t) - distribution.logcdf(t))
    np.testing.assert_allclose(slope, expected, rtol=1e-9, atol=1e-9)


def test_far_tails_stay_finite():
    t = np.array([-1e8, -1e3, 1e3, 1e300])
    value, slope, curvature = FAMILIES["probit"].terms(t)
    np.testing.assert_allclose(value, special.log_ndtr(t))
    assert np.isfinite(slope).all() and ((curvature >= 0) & (curvature <= 1)).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("most_products", [0, 10**7])
def test_derivatives_agree_with_finite_differences(family, most_products, monkeypatch):
    monkeypatch.setattr(regression, "_MOST_PRODUCTS", most_products)
    rng = np.random.default_rng(1)
    points = rng.random((80, 2))
    problem = LocalLikelihood.build(rng.normal(size=(80, 3)), rng.integers(0, 2, 80) * 1.0, family)
    distances, theta = Distances.between(points[:1], points), np.array([0.3, -0.5, 0.8, 1.5])

    def part(which):
        return lambda at: problem.evaluate(at[None], distances)[which][0]

    np.testing.assert_allclose(part(1)(theta), approx_fprime(theta, part(0), 1e-7), atol=1e-4)
    np.testing.assert_allclose(part(2)(theta), -approx_fprime(theta, part(1), 1e-7), atol=1e-3)
