"""Designs that once gave a wrong number and said nothing."""

import json
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from awkward_cases import CASES
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

import stvcm
from stvcm import ModelWarning
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.generalized.laplace import search_laplace
from stvcm.families import Family

MGCV = json.loads((Path(__file__).parent / "reference/awkward.json").read_text())
INVERSE_GAUSSIAN = sm.families.InverseGaussian(sm.families.links.Log())


def words(fit):
    return " ".join(str(fit.summary()).split())


def awkward(seed):
    """Few rows, levels of very different sizes, a skewed covariate, ties and uneven weights."""
    rng = np.random.default_rng(seed)
    g = np.repeat(list("abcd"), [rng.integers(25, 60), rng.integers(5, 30), *rng.integers(1, 5, 2)])
    x = [rng.uniform(size=len(g)), rng.lognormal(0, 3, len(g)), rng.integers(0, 12, len(g))][
        seed % 3
    ]
    mean = np.exp(1 + np.sin(3 * stats.rankdata(x) / len(g)))
    family, v = [
        ("gaussian", rng.normal(mean)),
        ("poisson", rng.poisson(2 * mean)),
        ("gamma", rng.gamma(3, mean / 3)),
        (INVERSE_GAUSSIAN, rng.wald(mean, 2)),
    ][seed % 4]
    right = [
        "s(x, by=g, k=6)",
        "s(x, k=8) + g",
        "s(x, k=6) + (1 | g)",
        "s(x, k=5) + s(x, by=g, k=5)",
        "z * s(x, k=6)",
    ][seed % 5]
    data = pd.DataFrame({"g": g, "x": x, "v": v, "z": rng.normal(size=len(g))})
    return stvcm.fit(f"v ~ {right}", data, family=family, weights=rng.choice([1, 1, 5], len(g)))


def assert_sound(fit):
    se = fit.get_prediction()["se"]
    assert np.isfinite(se).all() and (se > 0).all()
    if not fit.converged:  # Laplace's approximation can fail where two modes meet, and says so
        assert not fit._model.solution.family.concave and "did not converge" in words(fit)
        return
    solution, problem = fit._model.solution, fit._model.problem(with_rows=True)
    held = np.ones(len(solution.variances), dtype=bool)
    detectable = solution.penalty.detectable(solution.factor.system.diagonal)

    def criterion(variances):
        if solution.family.linear:
            return fit_reml(
                solution.products, solution.penalty, start=variances, held=held
            ).criterion
        options = {"start": variances, "held": held}
        return search_laplace(
            problem.sample, solution.family, solution.penalty, solution, **options
        ).trial.criterion

    for a, value in enumerate(solution.variances):
        for moved in (0.9 * value, 1.1 * value) if value else (0.01 * detectable[a],):
            assert (
                criterion(np.where(np.arange(len(held)) == a, moved, solution.variances))
                > solution.criterion - 1e-3
            )


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("seed", range(60))
def test_errors_are_positive_and_a_converged_fit_is_at_an_optimum(seed):
    assert_sound(awkward(seed))


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("name", [n for n in CASES if n != "skewed"])
def test_mgcvs_answers(name):
    make, formula, family = CASES[name]
    data, mgcv = make(), MGCV[name]
    fit = stvcm.fit(formula, data, family=family)
    assert fit.converged
    assert_allclose(fit.fittedvalues[::10], mgcv["fitted"], atol=2e-3 * data["v"].std())
    assert_allclose(
        fit.get_prediction()["se"][::10], mgcv["se"], rtol=0.01, atol=1e-3 * np.mean(mgcv["se"])
    )


def test_a_covariate_over_ten_orders_of_magnitude_against_brute_force():
    """REML by QR on SciPy's natural splines, whose conditioning does not mind uneven knots."""
    data = CASES["skewed"][0]()
    knots = np.quantile(data["x"], np.linspace(0, 1, 10))
    spline, half = CubicSpline(knots, np.eye(10), bc_type="natural"), np.diff(knots) / 2
    nodes = (knots[:-1] + half + np.outer([-1, 1], half) / np.sqrt(3)).ravel()
    root, y = (
        spline(nodes, 2) * np.sqrt(np.tile(half, 2))[:, None],
        np.append(np.zeros(18), data["v"]),
    )

    def at(log_lambda):
        Q, R = np.linalg.qr(np.vstack([np.exp(log_lambda / 2) * root, spline(data["x"])]))
        fitted, logdet = Q @ (Q.T @ y), 2 * np.log(np.abs(np.diag(R))).sum()
        return 298 * np.log(((y - fitted) ** 2).sum()) + logdet - 8 * log_lambda, fitted[18:]

    best = minimize_scalar(lambda log_lambda: at(log_lambda)[0], bounds=(-40, 0)).x
    assert_allclose(stvcm.fit("v ~ s(x)", data).fittedvalues, at(best)[1], atol=1e-4)


def test_a_very_skewed_inverse_gaussian_nearly_always_converges():
    """From the usual start alone, many of these end where two modes meet."""
    converged = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.uniform(0, 6, 300), "z": rng.uniform(size=300)})
        data["v"] = rng.wald(np.exp(2 * np.sin(data["x"]) + 1 + data["z"]), 0.3)
        converged += stvcm.fit("v ~ s(x) + s(z)", data, family=INVERSE_GAUSSIAN).converged
    assert converged >= 11


def test_a_level_of_two_rows_leaves_the_others_as_they_were():
    rng = np.random.default_rng(0)
    x = np.tile(np.linspace(0, 1, 30), 2)
    data = pd.DataFrame(
        {"g": np.repeat(["a", "b"], 30), "x": x, "v": np.sin(5 * x) + rng.normal(0, 0.3, 60)}
    )
    tiny = pd.DataFrame({"g": "c", "x": x[[3, 20]], "v": [4.0, -1.0]})
    with pytest.warns(ModelWarning, match=r"s\(x\):g\[c\] cannot be told from the fixed effects"):
        fit = stvcm.fit("v ~ g:s(x)", pd.concat([data, tiny], ignore_index=True))
    assert fit.smooth_table().loc["s(x):g[c]", "variance"] == 0
    assert_allclose(
        fit.get_prediction(data), stvcm.fit("v ~ g:s(x)", data).get_prediction(), atol=1e-5
    )


def test_an_ordered_factors_first_level_is_the_reference():
    data = CASES["ordered"][0]()
    fit = stvcm.fit("v ~ g + s(x) + s(x, by=g)", data)
    pvalues = fit.smooth_table()["pvalue"]
    assert list(pvalues.index) == ["s(x)", "s(x):g[b]", "s(x):g[c]"]
    assert pvalues.iloc[1] > 0.05 and pvalues.iloc[2] < 1e-10
    plain = stvcm.fit(fit.formula, data.astype({"g": str}))
    assert "Aliased, and so left out: the linear part of s(x):g[a]" in words(plain)
    assert plain.smooth_table()["pvalue"].iloc[1:].idxmin() == "s(x):g[c]"
    assert len(stvcm.fit("v ~ g:s(x)", data).smooth_table()) == 3


@pytest.mark.parametrize("slope", [False, True])
def test_a_random_effect_carries_the_levels_of_a_by_factor(slope):
    data = CASES["random levels"][0]().assign(z=lambda d: 1 + np.cos(d.index) / 2)
    data["v"] *= data["z"] ** slope
    right, name = (
        ("s(x, by=z:g, k=5) + (0 + z | g)", "z:g[c]")
        if slope
        else ("s(x, by=g, k=5) + (1 | g)", "g[c]")
    )
    fit = stvcm.fit(f"v ~ {right}", data)
    assert list(fit.params.index) == ["Intercept", "z"][: 1 + slope]
    assert 0.3 < fit.smooth_table()["variance"].iloc[-1] < 3
    own = data.query("g == 'c'").assign(z=1.0)
    assert_allclose(
        fit.coefficient(name, own)["estimate"], fit.predict(own) - slope * fit.params["Intercept"]
    )


def test_a_factor_that_is_both_fixed_and_random_is_named():
    with pytest.warns(ModelWarning, match=r"\(1\|g\) cannot be told from the fixed effects"):
        stvcm.fit("v ~ g + s(x, k=5) + (1 | g)", CASES["random levels"][0]())


@pytest.mark.parametrize("power", [1.05, 1.5, 1.9, 2, 3])
def test_the_tweedie_density(power):
    family = Family.read(sm.families.Tweedie(var_power=power))
    y, w = np.array([0.02, 0.7, 3, 40]), np.array([1, 2, 0.5, 1])
    ours = family.saturated(y, w)(0.8) - family.deviance(y, w, np.full(4, np.log(2.5))) / 1.6
    if power < 2:
        law, j = family.distribution(np.full(4, 2.5), w, 0.8), np.arange(1, 500)[:, None]
        expected = (
            stats.poisson.pmf(j, law.rate) * stats.gamma.pdf(y, j * law.shape, scale=law.size)
        ).sum(axis=0)
        draws = family.draw(
            np.random.default_rng(0), np.full(20_000, np.log(2.5)), np.ones(20_000), 0.8
        )
        assert (
            abs((draws <= y[0]).mean() - law.cdf(y)[0]) < 0.01
            and abs((draws <= y[3] / 10).mean() - law.cdf(y / 10)[3]) < 0.015
        )
    else:
        other = Family.read("gamma" if power == 2 else INVERSE_GAUSSIAN)
        expected = other.distribution(2.5, w, 0.8).pdf(y)
    assert ours == pytest.approx(np.log(expected).sum(), rel=1e-6)


def test_tweedie_powers_compare_alike_in_any_unit():
    data = CASES["tweedie"][0]()
    tables = [
        stvcm.compare(
            {
                p: stvcm.fit("v ~ s(x)", table, family=sm.families.Tweedie(var_power=p))
                for p in (1.3, 1.5, 1.7)
            }
        )
        for table in (data, data.assign(v=data["v"] / 1000))
    ]
    assert tables[0]["aic"].idxmin() == 1.5
    assert_allclose(tables[1]["delta_aic"], tables[0]["delta_aic"], atol=1e-3)
    assert tables[0].loc[1.5, "llf"] - tables[0].loc[1.3, "llf"] == pytest.approx(
        MGCV["tweedie"]["gain"], abs=0.01
    )
    quasi = stvcm.fit("v ~ x", data, family=sm.families.Tweedie(var_power=1))
    assert "log quasi-likelihood" in words(quasi)
    with pytest.raises(stvcm.DataError, match="only a quasi-likelihood"):
        stvcm.compare(quasi, quasi)


@pytest.mark.parametrize("options", [{}, {"ar1": ("tract", "t")}, {"correlation": "auto"}, "dask"])
def test_rows_of_weight_zero_are_dropped_rows_that_are_still_predicted(options):
    data = stvcm.datasets.simulate_panel(30, 6)
    data["w"] = ((data["t"] != 1998) & (data["tract"] != 7)) * 1.0
    formula, used = "access ~ scale(black) + income * (s(t, k=4) + s(x, y, k=6))", data["w"] > 0
    if options == "dask":
        formula, options = formula.replace("scale", ""), {}
        weighted = stvcm.fit(formula, dd.from_pandas(data, 3), weights="w")
    else:
        weighted = stvcm.fit(formula, data, weights="w", **options)
    dropped = stvcm.fit(formula, data[used], **options)
    assert_allclose([weighted.params, weighted.bse], [dropped.params, dropped.bse], rtol=1e-6)
    assert (weighted.nobs, weighted.llf) == (dropped.nobs, pytest.approx(dropped.llf))
    if weighted._model.frame is not None:
        assert_allclose(weighted.fittedvalues, dropped.predict(data, exclude="errors"), atol=1e-6)
        assert_allclose(weighted.resid, data["access"] - weighted.predict())


def test_a_level_seen_only_with_weight_zero_has_no_fitted_value():
    data = CASES["ordered"][0]()
    fit = stvcm.fit("v ~ g:s(x)", data, weights=(data["g"] != "b") * 1)
    assert (fit.fittedvalues.isna() == (data["g"] == "b")).all()


def test_conf_int_takes_alpha():
    fit = stvcm.fit("v ~ x", CASES["ordered"][0]())
    for limits in (fit.conf_int(0.1), fit.conf_int(alpha=0.1), fit.conf_int(0.9)):
        assert_allclose(limits, fit.conf_int(level=0.9))
    assert (fit.conf_int(level=0.1)["lower"] > fit.conf_int(0.1)["lower"]).all()


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {}),
        ("negative_binomial", {}),
        ("binomial", {}),
        (sm.families.Tweedie(var_power=1.5), {}),
        ("poisson", {"correlation": stvcm.Correlation(time="t")}),
    ],
)
def test_a_level_that_is_all_zero_leaves_the_rest_estimated(level, family, options):
    data, rng = CASES["ordered"][0]().astype({"g": str}), np.random.default_rng(0)
    mean = np.exp(np.sin(data["x"]) + np.cos(data.index % 25 / 2) / 2)
    counts = rng.negative_binomial(8, 8 / (8 + mean)) * (data["g"] != level)
    data = data.assign(v=counts > 0 if family == "binomial" else counts, t=data.index % 25)
    with pytest.warns(ModelWarning, match=f"where g is '{level}'"):
        fit = stvcm.fit(
            "v ~ g + s(x, k=5)", data, family=family, knots={"x": [0, 1.5, 3, 4.5, 6]}, **options
        )
    rest = data[data["g"] != level]
    without = stvcm.fit(
        fit.formula, rest, family=family, knots={"x": [0, 1.5, 3, 4.5, 6]}, **options
    )
    assert fit.converged and fit.fittedvalues.drop(rest.index).max() < 1e-4
    assert_allclose(fit.fittedvalues[rest.index], without.fittedvalues, rtol=5e-3)
    tests = [each.rlrt("s(x)", method="spectral").statistic for each in (fit, without)]
    assert tests[0] == pytest.approx(tests[1], rel=0.02, abs=0.01)


@pytest.mark.parametrize("right", ["g:s(x)", "s(x) | g"])
def test_a_level_or_group_is_not_silently_taken_far_from_its_data(right):
    data = CASES["ordered"][0]().query("g != 'b' or x < 2")
    fit = stvcm.fit(f"v ~ {right}", data)
    name, options = ("g[b]", {}) if ":" in right else ("Intercept", {"group": "b"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(data), fit.predict({"g": ["a", "b"], "x": [5, 2.1]})
        assert 1.9 < fit.band(name, **options).table["x"].max() < 2
    for call in (
        lambda: fit.predict({"g": "b", "x": 5}),
        lambda: fit.coefficient(name, {"x": [5]}, **options),
        lambda: fit.band(name, at={"x": [1, 5]}, **options),
    ):
        with pytest.warns(ModelWarning, match=r"b.* has data only for x from 0\.\d+ to 1\.9"):
            call()


def test_the_summary_shows_a_cyclic_period():
    data = pd.DataFrame({"month": np.tile(np.arange(1, 13), 5), "v": np.cos(np.arange(60) / 2)})
    fit = stvcm.fit('v ~ s(month, bs="cc")', data, knots={"month": [0.5, 12.5]})
    assert "period from 0.5 to 12.5" in words(fit)


def test_one_factors_dummies_are_not_called_collinear():
    data = CASES["ordered"][0]().assign(g=["a"] * 3 + ["b", "c"] * 148 + ["b"])
    assert "separate models" not in str(stvcm.fit("v ~ g + s(x)", data).check())
    twin = data.assign(near=data["x"] + np.cos(data.index) / 9)
    assert "separate models" in str(stvcm.fit("v ~ g + x + near", twin).check())
