"""Whole fits: against mgcv's (see reference/mgcv.R), and through all that follows a fit."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm import DataError, ModelWarning
from stvcm.families import Family

REFERENCE = Path(__file__).parent / "reference"
ROWS = pd.read_csv(REFERENCE / "rows.csv")
ANSWERS = json.loads((REFERENCE / "mgcv.json").read_text())["fits"]
TERMS = '~ z + s(x, bs="cr", k=8) + (1 | g)'
LIKELIHOODS = {"tweedie": "amount", "beta": "share", "scaled_t": "heavy"}
QUASI = {"quasi_poisson": "count", "quasi_binomial": "rate"}
RESPONSES = LIKELIHOODS | QUASI


def fit_to(rows, family, **options):
    return stvcm.fit(RESPONSES[family] + TERMS, rows, family=family, **options)


@cache
def fitted(family):
    return fit_to(ROWS, family)


@pytest.mark.filterwarnings("ignore:Overdispersion")
@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: answer["family"])
def test_a_fit_is_mgcvs(answer):
    family, weights = Family.read(answer["family"]), "w" if answer["weighted"] else None
    options = {key: answer[key] for key in ("family", "method", "gamma", "sp")}
    fit = stvcm.gam(answer["formula"], ROWS, weights=weights, **options)
    solution, rows, ours = fit._model.solution, fit._model.rows(), fit.get_prediction(ROWS[:6])
    each = solution.family.unit_deviance(
        rows.y, rows.weights, rows.predictor(solution.coefficients)
    )
    assert fit.converged
    assert_allclose(ours["mean"], answer["fitted"], rtol=0, atol=1e-4 * answer["sd"])
    assert_allclose([fit.scale, each.sum()], [answer["scale"], answer["deviance"]], rtol=1e-4)
    if answer["theta"]:
        assert_allclose(fit.family_params, answer["theta"], rtol=1e-3)
    if answer["method"] == "ML":  # REML's also depends on the fixed columns' units
        assert -fit.llf == pytest.approx(answer["score"], abs=1e-3)
    # mgcv leaves the weights out of the scaled t's covariance, and of the beta's residuals.
    if not (weights and family.name == "scaled_t"):
        assert_allclose(ours["se"], answer["se"], rtol=1e-3)
        assert solution.edf.sum() == pytest.approx(answer["edf"], abs=1e-2)
    if not (weights and family.name == "beta"):
        assert_allclose(rows.in_table_order(each)[:6], answer["unit_deviance"], 1e-3, 1e-4)


@pytest.mark.parametrize("family", RESPONSES)
def test_row_order_and_the_weights_unit_change_nothing(family):
    shuffled = ROWS.sample(frac=1, random_state=0).assign(w=lambda rows: 1e4 * rows["w"])
    first, second = (
        fit_to(rows, family, weights="w").get_prediction(ROWS) for rows in (ROWS, shuffled)
    )
    assert_allclose(first, second, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("family", ["tweedie", "scaled_t", "quasi_poisson"])
def test_the_responses_unit_changes_nothing(family, unit):
    name = RESPONSES[family]
    other = fit_to(ROWS.assign(**{name: unit * ROWS[name]}), family)
    assert_allclose(other.get_prediction(ROWS) / unit, fitted(family).get_prediction(ROWS), 1e-3)


def test_the_scaled_t_ignores_an_origin_and_a_gross_error():
    moved = fit_to(ROWS.assign(heavy=ROWS["heavy"] + 1e5), "scaled_t")
    assert_allclose(moved.fittedvalues - 1e5, fitted("scaled_t").fittedvalues, atol=1e-3)
    with pytest.warns(ModelWarning, match="far from its other values"):
        spoilt = fit_to(ROWS.assign(heavy=ROWS["heavy"].mask(ROWS.index == 7, 99_999)), "scaled_t")
    assert spoilt.converged
    assert_allclose(spoilt.fittedvalues, fitted("scaled_t").fittedvalues, atol=0.2)


@pytest.mark.parametrize("family", RESPONSES)
def test_a_fit_is_summarised_checked_tested_and_saved(family, tmp_path):
    fit = fitted(family)
    assert all(n.replace("_", " ") in str(fit.summary()).lower() for n in fit.family_params.index)
    assert ("quantile residual" in fit.check()._residuals) == (family in LIKELIHOODS)
    assert fit.rlrt("s(x)", n_sim=9, seed=0).pvalue == 0.1
    fit.save(tmp_path / "fit.stvcm")
    again = stvcm.load(tmp_path / "fit.stvcm")
    assert again._model.solution.family == fit._model.solution.family
    assert str(again.summary()) == str(fit.summary())
    assert again.band("Intercept", seed=0).table.equals(fit.band("Intercept", seed=0).table)


@pytest.mark.parametrize("family", RESPONSES)
def test_a_dask_table_gives_the_same_fit(family):
    table = pytest.importorskip("dask.dataframe").from_pandas(ROWS, npartitions=2)
    whole, parts = (
        stvcm.fit(f"{RESPONSES[family]} ~ z", rows, family=family) for rows in (ROWS, table)
    )
    assert_allclose(parts.get_prediction(ROWS), whole.get_prediction(ROWS), rtol=1e-4)
    assert_allclose(parts.family_params, whole.family_params, rtol=1e-4)


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_an_interval_for_a_new_observation_holds_draws_from_the_model(family):
    fit, rng = fitted(family), np.random.default_rng(0)
    model, new = fit._model.solution.family, ROWS[:8]
    mean, limits = fit.get_prediction(new), fit.get_prediction(new, observation=True, level=0.8)
    eta = model._link(mean["mean"].to_numpy())
    eta = rng.normal(eta, mean["se"] / model.slope(eta), (20_000, 8))
    draws = model.draw(rng, eta.ravel(), np.ones(eta.size), fit.scale).reshape(eta.shape)
    assert_allclose(draws.std(axis=0), limits["se"], rtol=0.05)
    assert_allclose((draws > limits["upper"].to_numpy()).mean(axis=0), 0.1, atol=0.01)
    below = (draws < limits["lower"].to_numpy()).mean(axis=0)
    assert_allclose(below, np.where(limits["lower"] == 0, 0, 0.1), atol=0.01)


def test_compare_prefers_the_true_family_and_counts_its_parameters():
    normal = stvcm.fit("heavy" + TERMS, ROWS)
    table = stvcm.compare({"t": fitted("scaled_t"), "normal": normal})
    assert table["aic"].idxmin() == "t"
    expected = -2 * fitted("scaled_t")._model.loglik + 2 * (table.loc["t", "edf"] + 2)
    assert table.loc["t", "aic"] == pytest.approx(expected)
    with pytest.raises(DataError, match="probabilities and another densities"):
        stvcm.compare([stvcm.fit("count ~ z", ROWS, family=f) for f in ("nb", "scat")])


@pytest.mark.parametrize("family", QUASI)
def test_a_quasi_family_makes_up_no_likelihood(family):
    fit = fitted(family)
    assert np.isnan(fit.aic)
    with pytest.raises(DataError, match="only a quasi-likelihood"):
        stvcm.compare([fit, fit])
    with pytest.raises(DataError, match="no distribution"):
        fit.get_prediction(ROWS, observation=True)
    with pytest.raises(DataError, match="no distribution"):
        fit.rlrt("s(x)", method="bootstrap")


@pytest.mark.parametrize("family", QUASI)
def test_a_quasi_family_survives_a_level_of_zeros(family):
    name, rows = RESPONSES[family], ROWS.assign(kind=np.where(ROWS.index < 20, "none", "any"))
    rows[name] = rows[name].mask(rows["kind"] == "none", 0)
    with pytest.warns(ModelWarning, match="Separation.*'none'"):
        fit = stvcm.fit(f"{name} ~ z + kind", rows, family=family)
    rest = stvcm.fit(f"{name} ~ z", rows[20:], family=family)
    assert fit.params["z"] == pytest.approx(rest.params["z"], rel=1e-4)


@pytest.mark.parametrize("family", RESPONSES)
def test_correlated_errors_are_fitted(family):
    formula, errors = f"{RESPONSES[family]} ~ z", stvcm.Correlation(space=("x", "w"))
    fit, plain = (stvcm.fit(formula, ROWS, family=family, correlation=e) for e in (errors, None))
    assert fit.converged and np.isnan(fit.aic) == (family not in LIKELIHOODS)
    assert abs(fit.params["z"] - plain.params["z"]) < 2 * plain.bse["z"]


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("rate ~ z", "beta", "exactly 0 or 1.*quasi_binomial"),
        ("count ~ z", "beta", "outside 0 to 1"),
        ("count ~ z", "quasi_binomial", "outside 0 to 1"),
        ("wild ~ z", "quasi_poisson", "negative"),
        ("wild ~ z", "tweedie", "negative"),
        ("count ~ z", "quasi(log, mu^2)", "zero or negative"),
        ("heavy ~ z + (1 | row)", "scaled_t", "a level for every row"),
    ],
)
def test_what_the_family_cannot_fit_is_refused(formula, family, message):
    with pytest.raises(DataError, match=message):
        stvcm.fit(formula, ROWS.assign(row=ROWS.index.astype(str)), family=family)


def test_a_tweedie_power_at_its_limit_is_pointed_out():
    with pytest.warns(ModelWarning, match="limit of 1.99"):
        stvcm.fit("skewed ~ z", ROWS.assign(skewed=np.exp(ROWS["heavy"])), family="tweedie")
