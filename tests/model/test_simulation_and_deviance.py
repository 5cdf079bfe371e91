"""Simulated responses, and the statistics that statsmodels has too."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import stvcm
from stvcm import DataError, ModelWarning

RNG = np.random.default_rng(0)
DATA = stvcm.datasets.simulate_panel(30, 8, seed=1).sample(frac=1, random_state=0)
MEAN = np.exp(1 + DATA["income"] / 3)
DATA = DATA.assign(
    w=RNG.integers(5, 20, len(DATA)),
    count=RNG.poisson(MEAN),
    spread=RNG.negative_binomial(3, 3 / (3 + MEAN)),
    amount=RNG.gamma(8, MEAN / 8),
)
DATA["share"] = RNG.binomial(DATA["w"], MEAN / (3 + MEAN)) / DATA["w"]
FAMILIES = [
    ("access", sm.families.Gaussian(), "w"),
    ("count", sm.families.Poisson(), None),
    ("spread", sm.families.NegativeBinomial(alpha=1 / 3), None),
    ("share", sm.families.Binomial(), "w"),
    ("amount", sm.families.Gamma(sm.families.links.Log()), "w"),
    ("amount", sm.families.InverseGaussian(sm.families.links.Log()), None),
    ("count", sm.families.Tweedie(var_power=1.5), None),
]
every = pytest.mark.parametrize(("response", "family", "weights"), FAMILIES)


@every
def test_without_smooths_it_is_statsmodels_glm(response, family, weights):
    formula = f"{response} ~ income + black"
    ours = stvcm.fit(formula, DATA, family=family, weights=weights)
    theirs = smf.glm(formula, DATA, family=family, var_weights=DATA.get(weights)).fit(tol=1e-12)
    for name in ("deviance", "df_resid", "resid_deviance", "resid_pearson"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    assert ours.deviance_explained == pytest.approx(1 - theirs.deviance / theirs.null_deviance)
    assert_allclose(ours.cov_params() / ours.scale, theirs.normalized_cov_params, rtol=1e-4)
    assert ours.aic_corrected == ours.aic
    if response == "count" and isinstance(family, sm.families.Poisson):
        assert ours.bic == pytest.approx(theirs.bic_llf)


@every
def test_draws_have_the_fitted_mean_and_variance_and_fall_in_the_intervals(
    response, family, weights
):
    fit = stvcm.fit(f"{response} ~ s(income, k=4)", DATA, family=family, weights=weights)
    draws, mean = fit.simulate(60), fit.fittedvalues
    assert draws.index.equals(DATA.index) and draws.equals(fit.simulate(60, seed=0))
    sd = np.sqrt(fit.scale * family.variance(mean) / DATA.get(weights, 1))
    standard = draws.sub(mean, axis=0).div(sd, axis=0).to_numpy()
    for moment in (standard, standard**2 - 1):
        assert abs(moment.mean()) < 4 * moment.std() / np.sqrt(moment.size)
    limits = fit.get_prediction(DATA.head(40), observation=True)
    inside = draws.head(40).apply(pd.Series.between, args=(limits["lower"], limits["upper"]))
    assert 0.93 < inside.to_numpy().mean() < (0.97 if response in ("access", "amount") else 0.995)


@pytest.mark.parametrize(
    "errors", [{"ar1": ("tract", "t")}, {"correlation": stvcm.Correlation(("x", "y"), "t")}]
)
def test_draws_have_the_fitted_correlation(errors):
    data = DATA.sort_values(["tract", "t"])
    noise = np.random.default_rng(1).normal(size=(30, 8))
    noise = noise @ np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(8), range(8)))).T
    fit = stvcm.fit("z ~ income", data.assign(z=noise.ravel()), **errors)
    drawn = fit.simulate(40).sub(fit.fittedvalues, axis=0).to_numpy().reshape(30, 8, -1)
    residuals = fit.resid.to_numpy().reshape(30, 8, 1)
    assert np.mean(drawn**2) == pytest.approx(np.mean(residuals**2), rel=0.2)
    ours, seen = (np.mean(e[:, 1:] * e[:, :-1]) / np.mean(e**2) for e in (drawn, residuals))
    assert ours == pytest.approx(seen, abs=0.08)


def test_rows_that_were_not_used_get_nan():
    data = DATA.head(50).reset_index(drop=True)
    data.loc[3, "income"], data.loc[7, "w"] = np.nan, 0
    with pytest.warns(ModelWarning):
        fit = stvcm.fit("access ~ income", data, weights="w")
    for values in (fit.simulate()[0], fit.resid_deviance, fit.resid_pearson):
        assert values.index[values.isna()].tolist() == [3, 7]


def test_what_has_no_distribution_is_not_simulated():
    quasi = stvcm.fit("amount ~ income", DATA, family=sm.families.Tweedie(var_power=2.5))
    with pytest.raises(DataError, match="only a mean and a variance"):
        quasi.simulate()
    with pytest.raises(DataError, match="not all whole numbers"):
        stvcm.fit("share ~ income", DATA, family="binomial", weights=DATA["w"] + 0.5).simulate()


def test_summary_col_sets_our_fits_beside_statsmodels():
    fits = [stvcm.fit("access ~ income + s(t)", DATA), smf.ols("amount ~ income", DATA).fit()]
    table = summary_col(fits, stars=True, info_dict={"N": lambda fit: int(fit.nobs)}).tables[0]
    assert list(table) == ["access", "amount"] and table.loc["N", "access"] == 240
    assert table.loc["income", "access"].rstrip("*") == f"{fits[0].params['income']:.4f}"


def test_the_corrected_aic_is_in_the_summary_and_the_comparison_whatever_the_units():
    formula = "access ~ s(t, k=6) + s(x, y, k=10)"
    line, fit = stvcm.fit("access ~ t", DATA), stvcm.fit(formula, DATA)
    assert fit.summary().sections[0].facts["AIC, corrected"] == fit.aic_corrected > fit.aic
    assert stvcm.compare(line, fit)["aic_corrected"].tolist() == [line.aic, fit.aic_corrected]
    moved = stvcm.fit(formula, DATA[::-1].assign(access=1e4 * DATA["access"], t=DATA["t"] / 50))
    assert moved.aic_corrected - moved.aic == pytest.approx(fit.aic_corrected - fit.aic, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "score"), [("gaussian", "GCV score"), ("poisson", "UBRE score")]
)
def test_a_fit_by_gcv_shows_its_score_and_no_likelihood(family, score):
    reml = stvcm.gam("count ~ s(income, k=5)", DATA, family=family, gamma=1.4)
    fit = stvcm.Fit(replace(reml._model, gcv=2.5))
    facts = fit.summary().sections[0].facts
    assert (facts["Method"], facts[score], facts["Smoothing gamma"]) == ("GCV.Cp", 2.5, 1.4)
    assert not any("likelihood" in name or "corrected" in name for name in facts)
    assert fit.aic_corrected == fit.aic and "llf" not in stvcm.compare(fit, reml)
