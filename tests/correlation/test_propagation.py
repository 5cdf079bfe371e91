"""Expectation propagation against Monte Carlo, and what keeps its fits sound."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from error_layouts import MAP
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp

import stvcm
from stvcm import Correlation, DataError, ModelWarning
from stvcm.engine import optimize as search


def points(seed, count, sd=1.0, reach=15):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["x", "y"])
    root = sd * np.linalg.cholesky(np.exp(-cdist(table, table) / reach))
    table["z"] = rng.standard_normal(count)
    return rng, table, root, root @ rng.standard_normal(count)


def tweedie_law(y, mean, power, scale):
    """As a Poisson number of gamma variables."""
    rate, shape = mean ** (2 - power) / (scale * (2 - power)), (2 - power) / (power - 1)
    size, j = scale * (power - 1) * mean ** (power - 1), np.arange(1, 300)[:, None]
    # The sum over j does not depend on the mean, once its exponential parts are taken out.
    at_one = stats.poisson.logpmf(j, 1 / (scale * (2 - power))) + stats.gamma.logpdf(
        y + (y == 0), j * shape, scale=scale * (power - 1)
    )
    rest = logsumexp(at_one, axis=0) + 1 / (scale * (2 - power)) + y / (scale * (power - 1))
    return -rate + (y > 0) * (rest - y / size)


# By family: a draw of the response, and its log density under a fit's own parameters.
LAWS = {
    "binomial": (
        lambda rng, eta: rng.binomial(1, expit(eta)),
        lambda y, eta, fit: -np.logaddexp(0, eta * (1 - 2 * y)),
    ),
    "poisson": (
        lambda rng, eta: rng.poisson(np.exp(eta - 1)),
        lambda y, eta, fit: stats.poisson.logpmf(y, np.exp(eta)),
    ),
    "negative_binomial": (
        lambda rng, eta: rng.poisson(rng.gamma(0.5, 2 * np.exp(eta + 1))),
        lambda y, eta, fit: stats.nbinom.logpmf(y, fit.theta, 1 / (1 + np.exp(eta) / fit.theta)),
    ),
    "gamma": (
        lambda rng, eta: rng.gamma(2, np.exp(eta)),
        lambda y, eta, fit: stats.gamma.logpdf(y, 1 / fit.scale, scale=np.exp(eta) * fit.scale),
    ),
    "tweedie": (
        lambda rng, eta: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
        lambda y, eta, fit: tweedie_law(y, np.exp(eta), fit.family_params["power"], fit.scale),
    ),
}


def monte_carlo(log_posterior, size, rng, chains=1000, steps=150):
    """The log of the posterior's integral by importance sampling, and draws by Metropolis."""
    mode = optimize.minimize(lambda u: -log_posterior(u[None])[0], np.zeros(size)).x
    units, h = np.eye(size), 1e-3
    corners = [
        log_posterior(mode + h * (a * units[:, None] + b * units).reshape(-1, size)) * a * b
        for a in (1, -1)
        for b in (1, -1)
    ]
    root = np.linalg.cholesky(np.linalg.inv(-sum(corners).reshape(size, size) / (4 * h**2)))

    def excess(w):  # over the normal approximation, in its own white coordinates
        return log_posterior(mode + w @ root.T) + (w**2).sum(axis=1) / 2

    w, kept = rng.standard_normal((chains, size)), []
    here = excess(w)
    for step in range(steps):
        trial = 0.8 * w + 0.6 * rng.standard_normal(w.shape)
        move = np.log(rng.uniform(size=chains)) < (there := excess(trial)) - here
        w[move], here[move] = trial[move], there[move]
        kept += [mode + w @ root.T] * (step >= steps // 3)
    draws = np.vstack(kept)
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=60, seed=rng)
    weights = log_posterior(u := proposal.rvs(40_000)) - proposal.logpdf(u)
    return logsumexp(weights) - np.log(len(weights)), draws


@pytest.mark.filterwarnings("ignore:.*far from its other values")
@pytest.mark.parametrize("family", LAWS)
def test_the_posterior_and_the_likelihood_are_those_of_monte_carlo(family):
    rng, table, root, field = points(0, 40, sd=1.5)
    respond, law = LAWS[family]
    y, X = respond(rng, field + table["z"].to_numpy()), np.column_stack([np.ones(40), table["z"]])
    held = {"lasting_field_sd": 1.5, "lasting_range": 15, "noise_sd": 0}
    errors = Correlation(("x", "y"), fixed=held)
    fit = stvcm.fit("v ~ z", table.assign(v=y), family=family, correlation=errors)
    columns = np.hstack([X, root])

    def log_posterior(u):  # the coefficients' prior is flat
        return law(y, u @ columns.T, fit).sum(axis=1) + stats.norm.logpdf(u[:, 2:]).sum(axis=1)

    log_integral, draws = monte_carlo(log_posterior, 42, rng)
    # The family's own parameters are taken as known here, so their uncertainty is left out.
    solution = fit._model.solution
    known = solution.amended(errors=replace(solution.errors, drift=None))
    fit = stvcm.Fit(replace(fit._model, solution=known))
    found, eta = fit.get_prediction(table, which="linear"), draws @ columns.T
    means = (found["mean"] - eta.mean(axis=0)) / eta.std(axis=0)
    assert abs(means).max() < 0.1
    assert_allclose(found["se"], eta.std(axis=0), rtol=0.1)
    assert_allclose((fit.params - draws[:, :2].mean(axis=0)) / fit.bse, 0, atol=0.1)
    assert_allclose(fit.llf, log_integral, atol=0.2)


def test_a_binary_slopes_error_allows_for_that_of_the_field():
    """Against the delta method, with the derivatives of whole fits at held parameters."""
    rng, table, _, field = points(1, 300, sd=1.8)
    table["v"] = rng.binomial(1, expit(2 * table["z"] + field))

    def fitted(**held):
        errors = Correlation(("x", "y"), fixed=held)
        return stvcm.fit("v ~ z", table, family="binomial", correlation=errors)

    fit = fitted(lasting_range=15)
    sd, step = fit.correlation["lasting_field_sd"], 0.3
    low, at, high = (fitted(lasting_range=15, lasting_field_sd=sd + j * step) for j in (-1, 0, 1))
    variance = step**2 / (2 * at.llf - low.llf - high.llf)
    added = ((high.params["z"] - low.params["z"]) / (2 * step)) ** 2 * variance
    assert added > at.bse["z"] ** 2 / 4
    assert_allclose(fit.bse["z"], np.sqrt(at.bse["z"] ** 2 + added), rtol=0.1)
    with pytest.warns(ModelWarning, match="leaves out"):
        assert_allclose(fit.posterior().cov, fit.cov_params())
    assert_allclose(fit.coefficient("z")["se"], fit.bse["z"])


@pytest.mark.parametrize("seed", range(4))
def test_a_field_does_not_take_the_place_of_a_familys_variance(seed):
    """Lognormal amounts and sharp presences are both likelier with no variance but the field's."""
    _, table, _, field = points(seed, 120, reach=4)
    amounts = stvcm.fit("v ~ z", table.assign(v=np.exp(field)), family="gamma", correlation=MAP)
    assert amounts.converged and amounts.scale > 0.01
    assert "weak prior" in " ".join(str(amounts.summary()).split())
    table["v"] = 1 * (field + table["z"] > 0)
    sharp = stvcm.fit("v ~ z", table, family="binomial", correlation=MAP)
    assert sharp.converged and sharp.correlation["lasting_field_sd"] < 6


@pytest.mark.parametrize("level", [-1, 2])
def test_a_quasi_family_finds_the_scale_of_overdispersed_counts(level):
    rng, table, _, field = points(2, 400)
    table["v"] = 3 * rng.poisson(np.exp(level + field + table["z"] / 2))
    quasi = stvcm.fit("v ~ z", table, family="quasi_poisson", correlation=MAP)
    errors = Correlation(("x", "y"), fixed={"noise_sd": 0})
    plain = stvcm.fit("I(v / 3) ~ z", table, family="poisson", correlation=errors)
    assert quasi.converged and 2 < quasi.scale < 4.5
    assert abs(quasi.params["z"] - plain.params["z"]) < plain.bse["z"] / 2


def test_zeros_and_ones_have_no_scale_of_their_own():
    rng, table, _, field = points(3, 200)
    table["v"] = rng.binomial(1, expit(field + table["z"]))
    quasi, plain = (
        stvcm.fit("v ~ z", table, family=family, correlation=MAP)
        for family in ("quasi_binomial", "binomial")
    )
    assert quasi.scale == 1
    assert_allclose(quasi.params, plain.params, atol=0.01)


def test_a_quasi_family_whose_scale_has_no_estimate_is_refused_with_one_that_fits():
    rng, table, _, field = points(4, 200, sd=2.5, reach=6)
    table["v"] = np.exp(field + 3) * (field + rng.standard_normal(200) > 0)
    with pytest.raises(DataError, match='"tweedie" for amounts with zeros'):
        stvcm.fit("v ~ z", table, family="quasi_poisson", correlation=MAP)
    assert stvcm.fit("v ~ z", table, family="tweedie", correlation=MAP).converged


def test_an_unsettled_error_model_is_not_blamed_on_smooths(monkeypatch):
    rng, table, _, field = points(5, 100)
    monkeypatch.setattr(search, "MOST_STEPS", 1)
    with pytest.warns(ModelWarning, match=r"did not settle.*fixed=") as seen:
        fit = stvcm.fit("v ~ z", table.assign(v=field + rng.normal(size=100)), correlation=MAP)
    assert not fit.converged and "Lower k" not in str(seen[0].message)
