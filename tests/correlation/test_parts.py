"""Each part and kernel against nlme and glmmTMB, and what smoothness=, fixed= and the table do."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense_errors import correlated_panel
from error_layouts import BOTH, MAP
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import stvcm
from stvcm import Correlation, DataError
from stvcm.correlation.kernels import KERNELS

PEERS = json.loads((Path(__file__).parent / "reference/parts.json").read_text())["cases"]
SPACE = ("x", "y")


def without(*parts, **held):
    fixed = {f"{part}_sd": 0 for part in parts} | {"shock_spread": 0} | held
    return Correlation(SPACE, "t", fixed=fixed)


STATED = {
    "series with noise": Correlation(time="t"),
    "panel with noise": without("lasting_field", "lasting_own", "passing_field", "common"),
    "a shock for each date": without("passing_field", "common"),
    "yearly fields": without("lasting_own", "passing_own", "common", rho=0),
    "a broad field": without("lasting_field", "lasting_own", "passing_own", rho=0),
    **{f"smoothness {nu}": Correlation(SPACE, smoothness=nu) for nu in (1, 1.5, 2.5)},
    "anisotropy": Correlation(SPACE, anisotropic=True),
}


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("name", PEERS)
def test_a_stated_model_is_the_peers(name):
    peer = PEERS[name]
    fit = stvcm.fit("v ~ z", pd.DataFrame(peer["data"]), correlation=STATED[name])
    assert fit.converged and fit.llf == pytest.approx(peer["llf"], abs=1e-4)
    assert_allclose(fit.params, peer["params"], atol=1e-3)
    expected = pd.Series(peer["correlation"])
    assert_allclose(fit.correlation[expected.index], expected, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=map(str, KERNELS))
def test_a_kernel_is_materns_and_falls_to_one_over_e_at_its_range(kernel):
    from sklearn.gaussian_process.kernels import Matern

    u, nu = np.array([0, 0.1, 1, 3.0]), kernel.smoothness
    assert_allclose(kernel.value(u), Matern(np.sqrt(2 * nu), nu=nu)(u[:, None], [[0]])[:, 0])
    assert kernel.value(kernel.scaled(7.0, 7.0)) == pytest.approx(np.exp(-1))
    change = kernel.value(u / (1 + 1e-6)) - kernel.value(u / (1 - 1e-6))
    assert_allclose(kernel.stretch(u, kernel.value(u)), change / 2e-6, atol=1e-8)


@pytest.mark.parametrize("name", ["anisotropy", "smoothness 2.5"])
def test_auto_takes_the_likeliest_smoothness(name):
    data = pd.DataFrame(PEERS[name]["data"])
    each = {
        nu: stvcm.fit("v ~ z", data, correlation=Correlation(SPACE, None, nu)).llf for nu in KERNELS
    }
    fit = stvcm.fit("v ~ z", data, correlation=Correlation(SPACE, smoothness="auto"))
    assert fit.correlation["smoothness"] == max(each, key=each.get)
    assert fit.llf == pytest.approx(max(each.values()), abs=1e-5) and "the likeliest" in words(fit)


def test_turning_the_map_turns_the_direction():
    data = pd.DataFrame(PEERS["anisotropy"]["data"])
    first, second = (
        stvcm.fit("v ~ z", table, correlation=STATED["anisotropy"])
        for table in (data, data.assign(x=-data["y"], y=data["x"]))
    )
    change = second.correlation - first.correlation
    assert change.pop("anisotropy_direction") % 180 == pytest.approx(90, abs=0.05)
    assert_allclose(change, 0, atol=0.02)
    assert "times as far along the direction" in words(first)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fits_own_entries_can_be_held(family):
    data = correlated_panel(30, 6, 2)
    data["v"] = data["v"] if family == "gaussian" else np.rint(np.exp(1 + data["v"] / 3))
    first = stvcm.fit("v ~ income | provider", data, family=family, correlation=BOTH)
    errors = Correlation(SPACE, "t", fixed=first.correlation)
    second = stvcm.fit("v ~ income | provider", data, family=family, correlation=errors)
    assert_allclose(second.correlation, first.correlation, atol=1e-9)
    assert_allclose(second.params, first.params, atol=0.01 * first.bse.min())
    assert second.aic < first.aic - 15 and "Held as given: lasting_field_sd" in words(second)
    assert second.correlation_table()[["lower", "upper"]].dropna().index.str.endswith("range").all()


@pytest.mark.parametrize(
    "fixed", [{"passing_field_sd": 2.0}, {"lasting_range": 33.0}, {"rho": -0.3}, {"noise_sd": 0.5}]
)
def test_holding_one_entry_leaves_the_rest_at_their_best(fixed):
    from dense_errors import covariance, gls, marginal

    data = correlated_panel(30, 6)
    fit = stvcm.fit("v ~ income", data, correlation=without(**fixed))
    estimates, model = fit.correlation, fit.mixed_model()
    assert_allclose(estimates[list(fixed)], list(fixed.values()))

    def loglik(estimates):
        return gls(model, marginal(model, covariance(estimates, data)))[2]

    assert fit.llf == pytest.approx(loglik(estimates) - 178 / 2 * np.log(2 * np.pi))
    for name in estimates.filter(like="_sd").index.difference(fixed):
        for factor in (0.99, 1.01):
            moved = estimates.mask(estimates.index == name, estimates * factor)
            assert loglik(moved) < loglik(estimates) + 1e-6


def test_a_given_time_step_restates_rho():
    data = correlated_panel(30, 8)
    yearly, biennial = (
        stvcm.fit("v ~ income", data, correlation=without(**held))
        for held in ({}, {"time_step": 2})
    )
    assert biennial.rho == pytest.approx(yearly.rho**2, abs=1e-3)
    assert biennial.llf == pytest.approx(yearly.llf, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothness": 2}, "smoothness"),
        ({"anisotropic": "yes"}, "anisotropic"),
        ({"space": "x", "anisotropic": True}, "needs two coordinates"),
        ({"space": None, "smoothness": 1}, "Give a space="),
        ({"fixed": ["rho"]}, "takes a dict"),
        ({"fixed": {"noise": 0}}, "Did you mean 'noise_sd'"),
        ({"fixed": {"rho": 1}}, "between -1 and 1"),
        ({"fixed": {"lasting_range": 0}}, "a positive number"),
        ({"fixed": {"noise_sd": np.nan}}, "zero or a positive number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Correlation(**{"space": SPACE, "time": "t"} | options)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"rho": 0.5}, "holds rho, which this error model does not have"),
        ({"time_step": 1}, "holds time_step, which"),
        ({"noise_sd": 0}, "exactly the same error"),
        ({"noise_sd": 0, "lasting_own_sd": 0, "lasting_field_sd": 0}, "removes every part"),
    ],
)
def test_what_cannot_be_held(fixed, message):
    with pytest.raises(DataError, match=message):
        stvcm.fit(
            "v ~ income", correlated_panel(20, 3), correlation=Correlation(SPACE, fixed=fixed)
        )


def test_the_tables_limits_are_near_those_of_the_profile_likelihood():
    peer = PEERS["series with noise"]
    fit = stvcm.fit("v ~ z", pd.DataFrame(peer["data"]), correlation=Correlation(time="t"))
    table = fit.correlation_table()
    assert list(table) == ["estimate", "lower", "upper"]
    assert table["estimate"].equals(fit.correlation.rename("estimate"))
    for name, limit in table[["lower", "upper"]].dropna().stack().droplevel(1).items():
        errors = Correlation(time="t", fixed={name: limit})
        there = stvcm.fit("v ~ z", pd.DataFrame(peer["data"]), correlation=errors)
        assert np.sqrt(2 * (fit.llf - there.llf)) == pytest.approx(1.96, abs=0.7), name
    assert table.loc["time_step"].isna().tolist() == [False, True, True]
    narrow = fit.correlation_table(0.5).dropna()
    assert (narrow["lower"] > table["lower"].dropna()).all()
    with pytest.raises(DataError, match="no error model"):
        stvcm.fit("v ~ z", pd.DataFrame(peer["data"])).correlation_table()


def test_a_covariate_of_noise_gains_no_likelihood_through_the_multipliers():
    """As places come to differ, llf rises from that without multipliers with no jump."""
    data, rng = stvcm.datasets.simulate_panel(80, 6), np.random.default_rng(0)
    sizes, noise = rng.normal(size=80)[data["tract"]], rng.normal(size=len(data))
    gains, spreads = [], []
    for spread in np.arange(0, 0.5, 0.04):
        data["v"] = np.exp(spread * sizes) * noise
        free, alike = (stvcm.fit("v ~ 1", data, correlation=e) for e in (BOTH, without()))
        gains.append(free.llf - alike.llf)
        spreads.append(free.correlation["shock_spread"])
    first = np.flatnonzero(spreads)[0]
    assert first > 0 and abs(gains[first]) < 3 and gains[-1] > 10


def test_a_row_for_each_person_gives_the_fit_of_a_row_for_each_village():
    rng = np.random.default_rng(0)
    villages = pd.DataFrame(rng.uniform(0, 100, (60, 3)), columns=["x", "y", "z"])
    V = np.exp(-cdist(*[villages[["x", "y"]]] * 2) / 25) + 0.2 * np.eye(60)
    chance = 1 / (1 + np.exp(-np.linalg.cholesky(V) @ rng.normal(size=60)))
    people = villages.loc[villages.index.repeat(40)]
    people = people.assign(ill=rng.uniform(size=2400) < chance[people.index])
    villages["ill"] = people.groupby(level=0)["ill"].sum()
    long, short = (
        stvcm.fit(formula, table, family="binomial", correlation=MAP)
        for formula, table in [("ill ~ z", people), ("cbind(ill, 40 - ill) ~ z", villages)]
    )
    assert_allclose(long.correlation, short.correlation, rtol=0.02)
    assert (np.abs(long.params - short.params) < 0.02 * short.bse).all()


def test_the_edge_of_a_map_is_not_taken_for_places_with_larger_shocks():
    """Each time's mean holds more of a field in the middle, which long series would reveal."""
    rng, points = np.random.default_rng(0), np.indices((5, 4)).reshape(2, -1).T
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 4) + 0.1 * np.eye(20))
    table = pd.DataFrame(points.repeat(300, axis=0), columns=list(SPACE))
    table = table.assign(
        t=np.tile(np.arange(300), 20), v=(root @ rng.normal(size=(20, 300))).ravel()
    )
    assert stvcm.fit("v ~ 1", table, correlation=BOTH).correlation["shock_spread"] == 0


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("factor", "parts"), [("t", ["common_sd"]), ("x", ["lasting_field_sd", "lasting_own_sd"])]
)
def test_a_factor_takes_the_place_of_the_parts_that_it_spans(factor, parts, family):
    rng = np.random.default_rng(3)
    places = pd.DataFrame(rng.uniform(0, 10, (25, 2)), columns=["x", "y"])
    data = places.merge(pd.DataFrame({"t": range(6)}), how="cross")
    eta = 2 + np.sin(data["x"] + data["t"]) / 2 + np.cos(data["y"]) / 2 + data["t"] % 2
    data["v"] = rng.poisson(np.exp(eta))
    fit = stvcm.fit(f"v ~ factor({factor})", data, family=family, correlation=without())
    assert fit.converged
    assert (fit.correlation[parts] == 0).all()
    # Any other variance of those parts has the same likelihood, so nothing was lost.
    errors = without(**fit.correlation.dropna().to_dict() | {parts[-1]: 1.0})
    other = stvcm.fit(f"v ~ factor({factor})", data, family=family, correlation=errors)
    assert_allclose(other.llf, fit.llf, atol=0.02)
