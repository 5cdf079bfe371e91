"""Both estimators, against mgcv, nlme, plain loops and the simulated truth."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_helpers import fit, small, wave

import stvcm
from stvcm.datasets import simulate_mixed_frequency
from stvcm.mixed_frequency import backfit

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")
REFERENCE = json.loads((Path(__file__).parent / "reference" / "summation.json").read_text())
METHODS = ["reml", "backfit"]


@pytest.mark.parametrize("case", ["equal", "unequal"])
def test_reml_agrees_with_r(case):
    r = REFERENCE[case]
    low, x = pd.DataFrame(r["low"]), np.array(r["x"])
    low["count"] = low.get("count", x.shape[1])
    high = low.loc[low.index.repeat(low["count"]), ["unit", "t"]]
    high["x"] = x[np.arange(x.shape[1]) < low[["count"]].to_numpy()]
    found = fit(low, high, subperiods="count")
    assert_allclose(found.rho, r["rho"], atol=1e-4)
    assert_allclose(found.scale, r["scale"], rtol=1e-3)
    assert_allclose(found.params[["z", "w"]], r["params"], atol=1e-4)
    assert_allclose(found.bse[["z", "w"]], r["bse"], rtol=1e-3)
    assert_allclose(found.fittedvalues, r["fitted"], atol=1e-3)
    assert ("n_subperiods" in found.params) == (case == "unequal")
    if case == "equal":
        assert_allclose(found.edf, r["edf"], atol=0.01)
        difference = found.band(at=r["grid"]).table["estimate"] - r["curve"]
        assert np.ptp(difference) < 1e-5  # with equal periods, a constant in f is a convention


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rho", [-0.4, 0.5, 0.9])
def test_recovers_the_truth(method, rho):
    low, high = simulate_mixed_frequency(40, 80, 6, rho=rho, curve=wave, covariate_rho=0.5)
    found = fit(low, high, method=method)
    assert found.converged
    assert_allclose(found.params[["z", "w"]], low.loc[0, ["beta", "gamma"]], rtol=0.05)
    assert_allclose(found.rho, rho, atol=0.05)
    assert_allclose(found.scale * (1 - found.rho**2), 5, rtol=0.2)
    some = high.iloc[:300]
    error = found.band(at=some["x"], n_sim=200).table["estimate"] - some["f"]
    assert error.std() < 0.07 * some["f"].std()


def test_backfit_removes_covariates_that_follow_the_readings():
    low, high = simulate_mixed_frequency(40, 60, 6, rho=0.0)
    shared = 0.5 * (low["smooth"] - low["smooth"].mean())
    low = low.assign(z=low["z"] + shared, y=low["y"] + low["beta"] * shared)
    assert_allclose(fit(low, high, method="backfit").params["z"], low["beta"][0], rtol=0.05)


def test_backfit_rho_is_the_mean_of_the_units_own():
    low, high = small()
    found = fit(low, high, method="backfit")
    e = found.resid.to_numpy().reshape(10, 24)
    assert_allclose(found.rho, np.mean([u[1:] @ u[:-1] / (u[:-1] @ u[:-1]) for u in e]))
    assert found.bse.isna().all() and found.band().table["lower"].isna().all()


def test_backfit_slopes_are_the_mean_of_the_units_own():
    low, high = small()
    rows = fit(low, high)._rows
    averaging, _ = backfit._unit_regressions(rows, rows.X[:, 1:3], ("z", "w"))
    own = [
        np.linalg.lstsq(np.c_[np.ones(24), u[["z", "w"]]], u["y"], rcond=None)[0][1:]
        for _, u in low.groupby("unit")
    ]
    assert_allclose(averaging @ rows.y, np.mean(own, axis=0))


def test_backfit_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(backfit, "_MOST_PASSES", 1)
    with pytest.warns(stvcm.ModelWarning, match="did not converge"):
        assert not fit(*small(), method="backfit").converged


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
@pytest.mark.parametrize("method", METHODS)
def test_beats_period_averages_when_the_smooth_is_nonlinear(method):
    low, high = small(30, 30, 12, curve=wave)
    new_low, new_high = small(30, 30, 12, curve=wave, seed=1)

    def error(prepare):
        predicted = fit(low, prepare(high), method=method).predict(new_low, prepare(new_high))
        return np.mean((predicted - new_low["y"]) ** 2)

    averaged = error(lambda h: h.groupby(["unit", "t"], as_index=False)["x"].mean())
    assert error(lambda h: h) < 0.7 * averaged


@pytest.mark.parametrize("method", METHODS)
def test_order_units_offsets_and_names_change_nothing(method):
    low, high = small(curve=wave)
    base = fit(low, high, method=method)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * np.arange(25), "D")
    low2 = low.assign(y=1e3 * low["y"] + 1e9, z=low["z"] / 1e4 + 50, t=days[low["t"]])
    high2 = high.assign(x=300 * high["x"] - 7, t=days[high["t"]].strftime("%Y-%m-%d"))
    low2, high2 = (
        table.rename(columns={"x": "rain mm"}).sample(frac=1, random_state=0)
        for table in (low2, high2)
    )
    copies = low2.copy(), high2.copy()
    other = fit(low2, high2, "y ~ s(`rain mm`) + z + w", method=method)
    assert low2.equals(copies[0]) and high2.equals(copies[1])
    assert other.resid.index.equals(low2.index)
    assert_allclose(other.resid.sort_index() / 1e3, base.resid, atol=1e-4)
    assert_allclose(other.params["z"] / 1e7, base.params["z"], rtol=1e-6)
    assert_allclose(other.predict(low2, high2), other.fittedvalues, rtol=1e-12)
    one, two = (f.homogeneity_test("z", n_sim=39) for f in (base, other))
    assert_allclose(two.null_distribution / 1e7, one.null_distribution, atol=1e-6)


def test_offsets_factors_and_no_intercept():
    low, high = small()
    low["kind"] = np.where(low["unit"] % 2, "a", "b")
    with_offset = fit(low, high, "y ~ s(x) + z + kind + offset(2 * w)")
    by_hand = fit(low.assign(y=low["y"] - 2 * low["w"]), high, "y ~ s(x) + z + kind")
    assert_allclose(with_offset.predict(low, high), by_hand.fittedvalues + 2 * low["w"])
    # The constant in f stands in for an intercept that the formula removes.
    bare = fit(low, high, "y ~ s(x) + z + w - 1")
    assert_allclose(bare.fittedvalues, fit(low, high).fittedvalues, atol=1e-4)
    assert list(fit(low, high, "y ~ s(x)", method="backfit").params.index) == ["Intercept"]


def test_forecast_carries_the_latest_earlier_residual():
    low, high = small(rho=0.8)
    found = fit(low[(low["t"] <= 20) & (low["unit"] < 10)], high)
    new = low[low["t"].isin([1, 7, 21, 23])]
    added = (found.predict(new, high, forecast=True) - found.predict(new, high)).to_numpy()
    e = found.resid.to_numpy().reshape(9, 20)
    wanted = np.c_[np.zeros(9), found.rho * e[:, 5], found.rho * e[:, -1], found.rho**3 * e[:, -1]]
    assert_allclose(added, np.r_[wanted.ravel(), np.zeros(4)], atol=1e-10)


def test_clustered_errors_are_the_jackknife_over_periods():
    low, high = small(20, 30, common_shocks=0.5)
    with pytest.warns(stvcm.ModelWarning, match="share shocks"):
        fit(low, high)
    found = fit(low, high, cov_type="cluster")
    data, rho = np.c_[found._rows.X, low["y"]].reshape(20, 30, -1), found.rho
    white = np.concatenate([np.sqrt(1 - rho**2) * data[:, :1], data[:, 1:] - rho * data[:, :-1]], 1)
    penalty = np.diag(found._estimate.solution.factor.precision)

    def slopes(rows):
        X, y = rows[..., :-1].reshape(-1, len(penalty)), rows[..., -1].ravel()
        return np.linalg.solve(X.T @ X + penalty, X.T @ y)[1:3]

    moves = np.array([slopes(np.delete(white, t, axis=1)) - slopes(white) for t in range(30)])
    # The smooth's allowance for bias adds a trifle.
    assert_allclose(found.bse[["z", "w"]], np.sqrt(29 / 30 * (moves**2).sum(axis=0)), rtol=5e-3)
    with pytest.raises(stvcm.DataError, match="single period"):
        fit(low, high, "y ~ s(x) + z + C(t)", cov_type="cluster")


def test_band_is_wider_than_pointwise_and_holds_the_truth():
    low, high = simulate_mixed_frequency(20, 30, 6, curve=wave)
    band = fit(low, high).band("s( x )", at=high.iloc[:200], level=0.99)
    truth = high["f"][:200] - high["f"].mean()
    assert 2.8 < band.critical_value < 4
    assert truth.between(band.table["lower"], band.table["upper"]).all()


def test_simulator_has_the_stated_shares():
    low, _ = simulate_mixed_frequency(200, 200, 3, shares=(20, 50, 20, 10), rho=0.9, curve=wave)
    parts = [low["smooth"], low["beta"] * low["z"], low["gamma"] * low["w"]]
    errors = (low["y"] - sum(parts)).to_numpy().reshape(200, 200)
    innovations = errors[:, 1:] - 0.9 * errors[:, :-1]
    assert_allclose([np.var(part) for part in [*parts, innovations]], [10, 25, 10, 5], rtol=0.03)
    assert_allclose([low["z"].mean(), low["z"].var(), low["w"].mean()], [100, 10, 50], rtol=0.03)
    with pytest.raises(ValueError, match="deviation"):
        simulate_mixed_frequency(vary="rho", affected=1, rho=0.9)


@pytest.mark.parametrize("options", [{"units": 2.5}, {"affected": 0.1}, {"curve": "sin"}])
def test_simulator_names_a_bad_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate_mixed_frequency(**options)


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_fit_is_refused_and_a_large_level_is_not(method):
    low, high = small()
    with pytest.raises(stvcm.DataError, match="'y' is an exact function"):
        fit(low.assign(y=2 * low["z"] + low["smooth"]), high, method=method)
    lifted = fit(low.assign(y=low["y"] + 1e9), high, method=method)
    assert_allclose(lifted.rho, fit(low, high, method=method).rho, atol=1e-4)


def test_a_band_beyond_the_readings_warns():
    with pytest.warns(stvcm.ModelWarning, match="outside the fitted range"):
        fit(*small()).band(at=[0.5, 7])
