"""Predictions under correlated errors, against universal kriging with one dense matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense_errors import correlated_panel, covariance, place_sds
from error_layouts import force
from numpy.testing import assert_allclose
from scipy import stats

import stvcm

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the data's range")
BOTH = stvcm.Correlation(("x", "y"), "t")


def split(data):
    """New places, a later time, and gaps."""
    new = (data["tract"] < 4) | (data["t"] == data["t"].max()) | (data.index % 17 == 0)
    return data[~new], data[new]


def universal_kriging(fit, old, new, X, weights=None):
    both, n = pd.concat([old, new]), len(old)
    V = covariance(fit.correlation, both)
    V = V if weights is None else V / np.sqrt(np.outer(both[weights], both[weights]))
    X = np.asarray(X(both), dtype=float)
    system = np.block([[V[:n, :n], X[:n]], [X[:n].T, np.zeros((X.shape[1],) * 2)]])
    right = np.vstack([V[:n, n:], X[n:].T])
    solved = np.linalg.solve(system, right)
    return solved[:n].T @ old["v"], np.sqrt(np.diag(V)[n:] - (solved * right).sum(axis=0))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("groups", [1, 2])
def test_new_places_times_and_gaps(groups, weights):
    data = correlated_panel(24, 6, groups)
    data["v"] = data["income"] + data["error"] / np.sqrt(data["w"] if weights else 1)
    old, new = split(data)
    formula = "v ~ income" + " | provider" * (groups > 1)
    fit = stvcm.fit(formula, old, correlation=BOTH, weights=weights)

    def X(table):
        labels = pd.get_dummies(table.get("provider", table["t"] * 0)).to_numpy()
        return np.hstack([labels, labels * table[["income"]].to_numpy()])

    mean, se = universal_kriging(fit, old, new, X, weights)
    found = fit.get_prediction(new, observation=True)
    assert_allclose(found[["mean", "se"]].T, [mean, se], rtol=1e-5, atol=1e-6)
    assert_allclose(fit.predict(new), mean, atol=1e-6)
    assert (fit.get_prediction(new)["se"] < found["se"]).all()
    assert_allclose(fit.predict(old, exclude="errors"), fit.fittedvalues)
    assert_allclose(fit.predict(), fit.fittedvalues)


def test_neighbourhoods_are_nearly_exact_and_ignore_the_other_new_rows(monkeypatch):
    old, new = split(correlated_panel(70, 5))
    fit = stvcm.fit("v ~ income + s(t, k=4)", old, correlation=BOTH)
    exact, fit = fit.get_prediction(new, observation=True), pickle.loads(pickle.dumps(fit))
    monkeypatch.setattr("stvcm.correlation.solvers.choice.Solvers.exact", lambda *given: None)
    monkeypatch.setattr("stvcm.correlation.solvers.choice._BLOCK", 32)
    near = fit.get_prediction(new, observation=True)
    assert 0 < ((near["mean"] - exact["mean"]).abs() / exact["se"]).max() < 0.15
    assert_allclose(near["se"], exact["se"], rtol=0.01)
    assert_allclose(fit.get_prediction(new[::-7], observation=True), near[::-7], rtol=1e-8)


def test_a_long_series_is_carried_forward_and_fades(monkeypatch):
    force(monkeypatch, "state space")
    data = correlated_panel(2, 150).query("tract == 0")
    fit = stvcm.fit(
        "error ~ 1", data, correlation=stvcm.Correlation(time="t", fixed={"noise_sd": 0})
    )
    ahead, last = np.array([1, 2, 5, 200]), data.iloc[-1]
    found = fit.predict({"t": last["t"] + ahead}) - fit.params["Intercept"]
    assert_allclose(found, fit.rho**ahead * fit.resid.iloc[-1], atol=1e-6)


def test_a_new_count_gets_the_quantiles_of_its_mixture():
    data = correlated_panel(30, 5)
    data["count"] = np.random.default_rng(0).poisson(np.exp(2 + data["error"] / 2))
    old, new = split(data)
    fit = stvcm.fit("count ~ income", old, family="poisson", correlation=BOTH)
    far = new.assign(x=1e6, t=3000)[:1]
    ours = fit.get_prediction(far, observation=True).iloc[0]
    regression = fit.get_prediction(far, exclude="errors").iloc[0]
    # A new place's shocks are as large as those of its six nearest, on average.
    places = old.assign(sd=place_sds(fit)).drop_duplicates("tract")
    size = stats.gmean(places.nlargest(6, "x")["sd"])
    variance = covariance(fit.correlation, far, size).item()
    assert ours["mean"] == pytest.approx(regression["mean"] * np.exp(variance / 2))
    sd = np.sqrt((regression["se"] / regression["mean"]) ** 2 + variance)
    means = regression["mean"] * np.exp(sd * stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    cdf = stats.poisson.cdf(np.arange(200)[:, None], means).mean(axis=1)
    assert [ours["lower"], ours["upper"]] == np.searchsorted(cdf, [0.025, 0.975]).tolist()
    assert ours["se"] == pytest.approx(np.sqrt(means.mean() + means.var()), rel=0.01)


def test_without_correlation_a_new_observation_is_least_squares():
    import statsmodels.formula.api as smf

    data = correlated_panel(20, 4)
    ours = stvcm.fit("v ~ income", data, weights="w").get_prediction(data, observation=True)
    theirs = (
        smf.wls("v ~ income", data, weights=data["w"]).fit().get_prediction(data, weights=data["w"])
    )
    assert_allclose(ours[["lower", "upper"]], theirs.conf_int(obs=True))
