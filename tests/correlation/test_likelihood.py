"""Fits with correlated errors, against the likelihood of one dense matrix."""

import json
from pathlib import Path

import numpy as np
import pytest
from dense_errors import correlated_panel, covariance, gls, marginal, place_sds
from numpy.testing import assert_allclose

import stvcm

BOTH = stvcm.Correlation(("x", "y"), "t")
SMOOTH = "v ~ income * s(t, k=5) + s(x, y, k=8)"


def gappy(*size):
    return correlated_panel(*size).sample(frac=0.8, random_state=0)


def uneven_shocks():
    data = correlated_panel(30, 12)
    sizes = np.exp(np.random.default_rng(0).normal(0, 0.7, 30))[data["tract"]]
    return data.assign(v=data["v"] + 2 * sizes * np.random.default_rng(1).normal(size=len(data)))


def scattered():
    data = correlated_panel(120, 4).groupby("tract").sample(1, random_state=0)
    return data.assign(t=data["t"] + np.random.default_rng(0).uniform(size=120))


CASES = {
    "panel": (lambda: correlated_panel(40, 7), SMOOTH, {}),
    "ml": (lambda: correlated_panel(40, 7), SMOOTH, {"method": "ml"}),
    "weights": (lambda: correlated_panel(40, 7), SMOOTH, {"weights": "w"}),
    "uneven shocks": (uneven_shocks, SMOOTH, {}),
    "uneven times": (lambda: correlated_panel(30, 9).query("t not in (1998, 2002)"), SMOOTH, {}),
    "widest margin elsewhere": (lambda: correlated_panel(40, 7), "v ~ s(income) + t", {}),
    "gaps": (lambda: gappy(40, 7), SMOOTH, {"weights": "w"}),
    "random effects": (
        lambda: correlated_panel(40, 7).eval("region = tract % 6"),
        "v ~ income + (1 | tract) + (0 + black | region)",
        {},
    ),
    "repeats": (lambda: correlated_panel(25, 5, 2).drop(columns="provider"), SMOOTH, {}),
    "groups alike": (lambda: correlated_panel(25, 6, 3), SMOOTH + " | provider", {}),
    "separate variances": (
        lambda: correlated_panel(25, 6, 3).eval("v = v + (provider == 'bank1') * cos(t)"),
        "v ~ income + s(t, k=5) | provider",
        {"group_variance": "separate"},
    ),
    "groups with gaps": (lambda: gappy(25, 6, 3), "v ~ income + s(t, k=5) | provider", {}),
    "scattered with dates": (scattered, "v ~ income + s(t, k=5)", {}),
    "cross-section": (
        lambda: correlated_panel(150, 2).query("t == 1996").drop(columns="t"),
        "v ~ income + s(x, y, k=8)",
        {"correlation": stvcm.Correlation(("x", "y"))},
    ),
    "one series": (
        lambda: correlated_panel(2, 80).query("tract == 0"),
        "v ~ income + s(t, k=5)",
        {"correlation": stvcm.Correlation(time="t")},
    ),
}


def assert_is_gls(fit, data, restricted, se_tolerance, shift_tolerance):
    model = fit.mixed_model()
    V = marginal(model, covariance(fit.correlation, data, place_sds(fit)))
    beta, spread, _ = gls(model, V, restricted)
    own = [model.names.index(name) for name in fit.params.index]
    assert_allclose(fit.bse, np.sqrt(np.diag(spread))[own], rtol=se_tolerance)
    assert (np.abs(fit.params - beta[own]) < shift_tolerance * fit.bse).all()


@pytest.mark.parametrize("name", CASES)
def test_the_exact_route_finds_the_optimum_of_the_dense_likelihood(name):
    make, formula, options = CASES[name]
    data, restricted = make(), "method" not in options
    fit = stvcm.fit(formula, data, **{"correlation": BOTH} | options)
    assert fit.converged and "Computation: exact" in " ".join(str(fit.summary()).split())
    assert (name == "uneven shocks") == (np.ndim(place_sds(fit)) == 1)
    assert_is_gls(fit, data, restricted, 1e-6, 1e-6)

    model, estimates, sd = fit.mixed_model(), fit.correlation, place_sds(fit)

    def loglik(estimates, variances=None):
        V = marginal(model, covariance(estimates, data, sd), variances)
        return gls(model, V, restricted)[2]

    # No parameter can gain by moving, unless it is reported at a bound.
    best, notes = loglik(estimates), " ".join(str(fit.summary()).split())
    for key, value in (
        estimates.dropna().drop(["time_step", "shock_spread"], errors="ignore").items()
    ):
        part, _, kind = key.partition("_")
        words = {
            "range": f"{part} field's range is at",
            "shared": f"{part} parts is at",
            "": "persistence is at",
        }
        # A broad field that is at zero has no range at which to grow.
        if words.get(kind, "never said") not in notes and (value or part != "broad"):
            for moved in (value * 0.998, value * 1.002) if value else (0.002,):
                assert loglik(estimates.mask(estimates.index == key, moved)) < best + 1e-6, key
    for label, value in model.variances.items():
        for factor in (0.99, 1.01):
            assert loglik(estimates, model.variances | {label: value * factor}) < best + 1e-6


def test_llf_is_the_restricted_likelihood():
    data = correlated_panel(30, 6)
    fit = stvcm.fit("v ~ income", data, correlation=BOTH, weights="w")
    model = fit.mixed_model()
    loglik = gls(model, marginal(model, covariance(fit.correlation, data, place_sds(fit))))[2]
    assert fit.llf == pytest.approx(loglik - (len(data) - 2) / 2 * np.log(2 * np.pi))
    assert fit.scale == pytest.approx((fit.correlation.filter(like="_sd") ** 2).sum())


def test_the_rlrt_refits_the_error_model_under_the_null():
    data = correlated_panel(40, 9)
    full = stvcm.fit("v ~ income + s(t, k=6)", data, correlation=BOTH)
    null = stvcm.fit("v ~ income + t", data, correlation=BOTH)
    spread = np.unique(data["t"]).std()  # the smooth's linear column is t over this
    expected = 2 * (full.llf - null.llf - np.log(spread))
    assert expected > 1
    assert full.rlrt("s(t)").statistic == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("name", "options"), [("reml", {}), ("ml", {"method": "ml"}), ("weighted", {"weights": "w"})]
)
def test_a_cross_section_is_nlmes_gls(name, options):
    nlme = json.loads((Path(__file__).parent / "reference/gls.json").read_text())[name]
    houses = stvcm.datasets.load_baltimore().eval("w = 1 + ac")
    errors = stvcm.Correlation(("x", "y"))
    fit = stvcm.fit("log(price) ~ log(sqft) + age + nbath", houses, correlation=errors, **options)
    # Under ML, gls() scales its errors up by n / (n - p).
    bse = fit.bse * (np.sqrt(211 / 207) if name == "ml" else 1)
    found = [
        fit.correlation["lasting_range"],
        fit.correlation["noise_sd"] ** 2 / fit.scale,
        fit.scale,
    ]
    assert_allclose([fit.params, bse], [nlme["params"], nlme["bse"]], rtol=1e-3)
    assert_allclose(found, [nlme["range"], nlme["nugget"], nlme["scale"]], rtol=1e-3)
    assert fit.llf == pytest.approx(nlme["llf"], abs=1e-5)


def test_a_panel_with_a_few_gaps_is_still_exact():
    data = correlated_panel(90, 8).sample(frac=0.95, random_state=0)
    fit = stvcm.fit(SMOOTH, data, correlation=BOTH, weights="w")
    assert "Computation: exact" in " ".join(str(fit.summary()).split())
    assert_is_gls(fit, data, True, 1e-6, 1e-6)
    model, sd = fit.mixed_model(), place_sds(fit)

    def loglik(estimates):
        return gls(model, marginal(model, covariance(estimates, data, sd)), True)[2]

    estimates, best = fit.correlation, loglik(fit.correlation)
    for key in ("passing_own_sd", "passing_field_sd", "lasting_own_sd", "rho"):
        for factor in (0.998, 1.002):
            assert loglik(estimates.mask(estimates.index == key, estimates * factor)) < best + 1e-6


def test_the_intercepts_band_allows_that_its_map_may_be_errors():
    """The band's variance is that of a mixture with the fit whose map is a plane."""
    widened = []
    for seed in range(3):
        data = stvcm.datasets.simulate_panel(60, 6, seed=seed)
        surface = data.groupby("tract")["true_Intercept"].transform("mean")
        data["v"] = surface + np.random.default_rng(seed).normal(0, 0.5, len(data))
        full, plane = (
            stvcm.fit(f"v ~ {right}", data, correlation=BOTH)
            for right in ("s(x, y, k=30)", "x + y")
        )
        share = 1 / (1 + np.exp(full.rlrt("s(x,y)").statistic / 2))
        own, other = (fit.get_prediction(data.head(1), exclude="errors") for fit in (full, plane))
        apart = other["se"] ** 2 + (other["mean"] - own["mean"]) ** 2
        expected = np.sqrt((1 - share) * own["se"] ** 2 + share * apart).item()
        se = full.band("Intercept", at=data.head(1), n_sim=20_000).table["se"].item()
        assert se == pytest.approx(expected, rel=0.2)
        widened.append(se / own["se"].item())
    assert max(widened) > 1.5
