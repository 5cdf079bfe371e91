"""Hurdle models, against glmmTMB, statsmodels and SciPy."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import stvcm
from stvcm import DataError, ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
R = json.loads((Path(__file__).parent / "reference/hurdle.json").read_text())
DATA = pd.DataFrame(R["data"])
DATA[["x", "y"]] = np.random.default_rng(0).uniform(0, 100, (len(DATA), 2))
POSITIVE = DATA[DATA["weight"] > 0]
RESPONSES = {
    "gamma": "weight",
    "lognormal": "weight",
    "truncated_poisson": "count",
    "truncated_negative_binomial": "clumped",
}
MAP = stvcm.Correlation(("x", "y"), fixed={"lasting_field_sd": 0.5, "lasting_range": 20})


def hurdle(family, data=DATA, more="", **options):
    formula = f"{RESPONSES[family]} ~ z + offset(log(area)){more}"
    return stvcm.fit_hurdle(formula, data, family, presence="u", **options)


@pytest.mark.parametrize("family", ["gamma", "truncated_poisson", "truncated_negative_binomial"])
def test_against_glmmtmb(family):
    fit, theirs = hurdle(family, method="ml"), R["cases"][family]
    assert fit.converged
    assert_allclose(fit.presence.params, theirs["presence"], atol=1e-4)
    assert_allclose(fit.presence.bse, theirs["presence_se"], rtol=1e-3)
    assert_allclose(fit.amount.params, theirs["amount"], atol=1e-4)
    assert fit.presence.llf + fit.amount.llf == pytest.approx(theirs["llf"], abs=1e-3)
    if family == "truncated_poisson":  # elsewhere ours come from the expected information
        assert_allclose(fit.amount.bse, theirs["amount_se"], rtol=1e-3)
    if family == "truncated_negative_binomial":
        assert fit.amount.theta == pytest.approx(theirs["sigma"], rel=1e-3)


def test_a_random_effect_against_glmmtmb():
    data, theirs = DATA.assign(count=DATA["by_site"]), R["cases"]["by_site"]
    fit = hurdle("truncated_poisson", data, " + (1 | site)").amount
    assert fit.llf == pytest.approx(theirs["llf"], abs=1e-3)
    assert_allclose(fit.params, theirs["amount"], atol=1e-3)
    (variance,) = fit.mixed_model().variances.values()
    assert variance**0.5 == pytest.approx(theirs["site_sd"], rel=1e-3)


def test_a_lognormal_amount_is_least_squares_on_the_log():
    fit = hurdle("lognormal", method="ml").amount
    theirs = smf.ols("np.log(weight / area) ~ z", POSITIVE).fit()
    variance = theirs.ssr / theirs.nobs
    assert fit.family_params["sigma"] == pytest.approx(variance**0.5, rel=1e-4)
    assert_allclose(fit.params, theirs.params + np.array([variance / 2, 0]), atol=1e-4)
    assert fit.llf == pytest.approx(theirs.llf - np.log(POSITIVE["weight"]).sum(), abs=1e-4)


def test_weights_are_the_amounts_precisions():
    weights = DATA["area"].where(DATA["weight"] > 0)
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = smf.glm("weight ~ z", POSITIVE, family=family, var_weights=POSITIVE["area"]).fit()
    presence = smf.logit("I(1 * (weight > 0)) ~ z", DATA).fit(disp=0)
    fits = [
        stvcm.fit_hurdle("weight ~ z", DATA.assign(w=weights), weights=given)
        for given in ("w", weights[::-1], weights.to_numpy())
    ]
    expected = fits[0].cross_validate(folds=2, refit=True).table
    for fit in fits:
        assert_allclose(fit.predict(DATA), presence.predict(DATA) * theirs.predict(DATA), rtol=1e-5)
        assert_allclose(fit.cross_validate(folds=2, refit=True).table, expected)
    with pytest.raises(DataError, match="weight is zero or missing"):
        stvcm.fit_hurdle("weight ~ z", DATA, weights=weights.mask(DATA.index == POSITIVE.index[0]))


@pytest.mark.parametrize("family", RESPONSES)
def test_new_observations_follow_scipys_distribution(family):
    """With so many rows that the coefficients are as good as known."""
    fit, new = hurdle(family, DATA.loc[DATA.index.repeat(20)]), DATA[:4]
    p = expit(fit.presence.predict(new, which="linear").to_numpy())
    rate, own = np.exp(fit.amount.predict(new, which="linear").to_numpy()), fit.amount
    sigma, theta = own.family_params.get("sigma", 1), own.theta or 1
    law = {
        "gamma": stats.gamma(1 / own.scale, scale=rate * own.scale),
        "lognormal": stats.lognorm(sigma, scale=rate * np.exp(-(sigma**2) / 2)),
        "truncated_poisson": stats.poisson(rate),
        "truncated_negative_binomial": stats.nbinom(theta, theta / (theta + rate)),
    }[family]
    found, kept = fit.get_prediction(new, observation=True), p / law.sf(0)
    mean = kept * law.mean()
    assert_allclose(found["mean"], mean, rtol=1e-6)
    assert_allclose(found["se"] ** 2, kept * (law.var() + law.mean() ** 2) - mean**2, rtol=0.005)
    assert_allclose(found["upper"], law.isf(0.025 / kept), rtol=0.005)
    assert (found["lower"] == 0).all()

    table, y = fit.cross_validate().table[:80:20], new[RESPONSES[family]].to_numpy()
    density = law.pmf(y) if "truncated" in family else law.pdf(y)
    assert_allclose(table["log_density"], np.log(np.where(y, kept * density, 1 - p)), atol=0.01)
    assert_allclose(table["upto"], 1 - kept * law.sf(y), atol=0.002)

    draws = fit.draw(new, 20_000, "observation").to_numpy()
    for at in (0, 1, 4):
        above = kept * law.sf(at)
        assert (np.abs((draws > at).mean(axis=1) - above) < 4.5 * np.sqrt(above / 20_000)).all()


@pytest.fixture(scope="module", params=RESPONSES)
def fit(request):
    return hurdle(request.param, DATA[:150], correlation=MAP)


def test_predictions_multiply_those_of_the_parts(fit):
    new, n = DATA[200:206], 20_000
    for table, exclude in [(new, None), (new, "errors"), (None, None)]:
        parts = [own.predict(table, exclude=exclude) for own in (fit.presence, fit.amount)]
        found = fit.predict(table, exclude=exclude)
        assert_allclose(found[parts[1].index], (parts[0] * parts[1]).dropna())
    draws, found = fit.draw(new, n), fit.get_prediction(new)
    assert_allclose(found["mean"], fit.predict(new))
    # These limits and errors are approximations, meant to hold within a few percent.
    assert_allclose(found["se"], draws.std(axis=1), rtol=0.05)
    assert_allclose(found[["lower", "upper"]].T, draws.quantile([0.025, 0.975], axis=1), rtol=0.05)

    total, sums = fit.total(new, "area", n=n).iloc[0], new["area"] @ draws
    assert total["estimate"] == pytest.approx(new["area"] @ found["mean"])
    assert total["se"] == pytest.approx(sums.std())
    with pytest.raises(ValueError, match="which="):
        fit.draw(new, which="linear")


def test_saving_and_pickling(fit, tmp_path):
    fit.save(tmp_path / "hurdle.stvcm")
    for copy in (stvcm.load(tmp_path / "hurdle.stvcm"), pickle.loads(pickle.dumps(fit))):
        assert isinstance(copy, stvcm.HurdleFit) and repr(copy) == repr(fit)
        assert_allclose(copy.draw(DATA[:9], 3), fit.draw(DATA[:9], 3))
        assert_allclose(copy.cross_validate().table, fit.cross_validate().table)


def test_the_parts_with_a_field_are_ordinary_fits(fit):
    assert "Presence" in str(fit.summary()) and "Amount" in str(fit.summary())
    for part in (fit.presence, fit.amount):
        assert part.check().plot().axes
    assert (fit.amount.simulate(2) > 0).all(axis=None)
    plt.close("all")


@pytest.mark.parametrize("family", RESPONSES)
def test_the_amount_is_an_ordinary_fit(family):
    fit = stvcm.fit_hurdle(f"{RESPONSES[family]} ~ s(z, k=5)", DATA, family).amount
    assert family in str(fit.summary())
    assert fit.plot().axes and fit.check().plot().axes
    plt.close("all")
    assert np.isfinite(fit.band("Intercept").table).all(axis=None)
    assert 0 < fit.rlrt("s(z)", n_sim=9).pvalue <= 1
    assert np.isfinite([fit.aic, fit.deviance, *fit.resid_pearson, *fit.resid_deviance]).all()
    constant = stvcm.fit_hurdle(f"{RESPONSES[family]} ~ 1", DATA, family).amount
    assert constant.deviance_explained == pytest.approx(0, abs=1e-6)
    draws = fit.simulate(200).mean()
    assert abs(draws.mean() - fit.fittedvalues.mean()) < 4 * draws.sem()


def test_a_truncated_poisson_warns_of_overdispersion():
    with pytest.warns(ModelWarning, match='Overdispersion.*"truncated_negative_binomial"'):
        stvcm.fit_hurdle("clumped ~ z", DATA, "poisson")


def test_a_row_that_either_part_lacks_is_dropped_from_both():
    data = DATA[:150].copy()
    for row, column in enumerate(["z", "z", "u", "u", "weight", "x", "x"]):
        data.loc[row, column] = np.nan
    before = data.copy()
    with pytest.warns(ModelWarning, match="Dropped"):
        fit = hurdle("gamma", data, correlation=MAP)
    pd.testing.assert_frame_equal(data, before)
    clean = hurdle("gamma", data.dropna(), correlation=MAP)
    assert fit.presence.nobs == 143 and "Dropped 5" in str(fit.summary())
    assert_allclose(fit.predict(), clean.predict().reindex(data.index))
    assert fit.predict(data).isna().tolist()[:8] == [True] * 4 + [False, True, True, False]
    assert_allclose(
        fit.cross_validate(by=data["site"].to_numpy()).table,
        clean.cross_validate(by=data["site"]).table,
    )
    with pytest.raises(DataError, match="missing values"):
        hurdle("gamma", data, missing="raise")


def test_formulas_as_people_write_them():
    data = DATA.rename(columns={"weight": "catch ~ kg"}).assign(rate=DATA["weight"] / DATA["area"])
    data = data.assign(**{"u ~": data["u"], "deep": data["z"] > 0})
    expected = stvcm.fit_hurdle("rate ~ I(z <= 0)", data, presence="u").predict()

    def half(values):
        return values / 2

    for formula, presence in [
        ("I(`catch ~ kg` / area) ~ I(~deep)", "`u ~`"),
        ("half(2 * rate) ~ deep", "present ~ u"),
    ]:
        assert_allclose(stvcm.fit_hurdle(formula, data, presence=presence).predict(), expected)
    both = stvcm.fit_hurdle("rate ~ I(~deep) + offset(log(area))", data)
    assert both.presence.formula == "I(rate > 0) ~ I(~deep) + offset(log(area))"


def test_coordinates_that_only_one_part_uses():
    geopandas, polars = pytest.importorskip("geopandas"), pytest.importorskip("polars")
    formula, options = "weight ~ s(x, y, k=6)", {"presence": "u"}
    expected = stvcm.fit_hurdle(formula, DATA, **options)
    points = geopandas.points_from_xy(DATA["x"], DATA["y"])
    mapped = geopandas.GeoDataFrame(DATA.drop(columns=["x", "y"]), geometry=points)
    named = DATA.rename(columns={"x": "east", "y": "north"}).rename(columns={"weight": "y"})
    for fit in (
        stvcm.fit_hurdle(formula, mapped, **options),
        stvcm.fit_hurdle(formula, polars.DataFrame(DATA.to_dict("list")), **options),
        stvcm.fit_hurdle("y ~ s(x, y, k=6)", named, coords=("east", "north"), **options),
    ):
        assert_allclose(fit.predict(), expected.predict(), rtol=1e-5)
        assert fit.cross_validate().rmse == pytest.approx(expected.cross_validate().rmse, rel=1e-5)


def test_an_index_with_a_year_that_is_all_zero_or_all_positive():
    data = DATA.assign(year=DATA.index % 3)
    zeros = data.assign(weight=data["weight"] * (data["year"] != 1))
    with pytest.raises(DataError, match=r"always zero.*factor\(year\).*: 1\..*Drop those rows"):
        stvcm.fit_hurdle("weight ~ 0 + factor(year)", zeros)

    data = data[(data["year"] != 1) | (data["weight"] > 0)]
    fit = stvcm.fit_hurdle("weight ~ 0 + factor(year)", data)
    new = pd.DataFrame({"year": [0, 1, 2]})
    with pytest.warns(ModelWarning, match="never varied"):
        index = fit.total(new, by="year", n=20_000)
    assert_allclose(index["estimate"], data.groupby("year")["weight"].mean(), rtol=1e-5)
    amount = fit.amount.get_prediction(new).loc[1]
    assert_allclose(fit.get_prediction(new).loc[1], amount, rtol=1e-6)
    assert_allclose(index.loc[1], amount, rtol=0.03)


def test_a_year_whose_counts_are_never_above_one():
    data = DATA.assign(year=DATA.index % 3)
    data["count"] = data["count"].mask(data["year"] == 1, data["count"].clip(0, 1))
    index = stvcm.fit_hurdle("count ~ factor(year)", data, "poisson").total(data, by="year")
    assert_allclose(index["estimate"], data.groupby("year")["count"].sum(), rtol=1e-5)
    assert (index["upper"] < 1.5 * index["estimate"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ u", {}, "'z'.* negative"),
        ("area ~ u", {}, "no zeros. Use stvcm.fit"),
        ("I(0 * area) ~ u", {}, "no positive"),
        ("weight ~ u", {"family": "poisson"}, "amount part.*'weight'"),
        ("count ~ u", {"family": "nb", "weights": "area"}, "offset"),
        ("weight ~ u", {"family": "tweedie"}, "family="),
        ("weight ~ u", {"presence": ["z"]}, "presence="),
        ("weight ~ u", {"presence": "depth"}, "depth"),
        ("weight ~ u", {"corelation": MAP}, "Did you mean 'correlation'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        stvcm.fit_hurdle(formula, DATA, **options)
