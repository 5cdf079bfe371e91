"""The posterior, single terms and predictions without some, for every structure of model."""

from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from fit_cases import DATA as SAVED_DATA
from numpy.testing import assert_allclose

import stvcm
from stvcm import DataError, ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore:Residuals", "ignore:Overdispersion")

DATA = stvcm.datasets.simulate_panel(18, 6, 3, seed=3)
DATA = DATA.assign(
    kind=np.array(list("abc"))[DATA["tract"] % 3],
    access=DATA["access"] + np.sin(DATA["tract"] * 7),
    count=np.random.default_rng(0).poisson(np.exp(2 + DATA["access"] / 5)),
)
UNEVEN = DATA.drop(index=DATA.index[::7])
SMOOTHS = "income * (s(t, k=4) + s(x, y, k=6))"
FITS = {
    "plain": lambda: stvcm.fit(f"access ~ kind + {SMOOTHS} + ti(t, x, y)", DATA),
    "random": lambda: stvcm.fit(
        "access ~ s(t, k=4) + income + (1 | tract) + (0 + income | tract) + (1 | provider)", UNEVEN
    ),
    "groups": lambda: stvcm.fit(f"access ~ {SMOOTHS} | provider", DATA),
    "uneven groups": lambda: stvcm.fit(
        f"access ~ {SMOOTHS} + (1 | tract) + (1 | kind) | provider", UNEVEN
    ),
    "counts": lambda: stvcm.gam(
        'count ~ black + te(x, y, k=3) + s(t, kind, bs="fs", k=4)', DATA, family="poisson"
    ),
    "ar1": lambda: stvcm.fit("access ~ income * s(t, k=4) | provider", DATA, ar1=("tract", "t")),
    "correlation": lambda: stvcm.fit(
        "access ~ income * s(t, k=4) | provider",
        DATA,
        correlation=stvcm.Correlation(space=("x", "y"), time="t"),
    ),
    "dask": lambda: stvcm.fit("access ~ income * s(t, k=4)", dd.from_pandas(DATA, npartitions=2)),
    "saved": lambda: stvcm.load(Path(__file__).parents[1] / "saved/fit-v1.stvcm"),
}
every = pytest.mark.parametrize("name", FITS)


@cache
def fitted(name):
    return FITS[name](), (SAVED_DATA if name == "saved" else DATA).iloc[::-11]


def linear(fit, new, *exclude):
    return fit.get_prediction(new, which="linear", exclude=["errors", *exclude])


@every
def test_the_posterior_gives_the_predictions_and_params(name):
    fit, new = fitted(name)
    posterior, expected = fit.posterior(), linear(fit, new)
    X, names = posterior.matrix(new), fit.params.index
    assert X.index.equals(new.index) and X.columns.is_unique
    assert_allclose(X @ posterior.mean, expected["mean"], atol=1e-9)
    assert_allclose(np.diag(X @ posterior.cov @ X.T), expected["se"] ** 2, rtol=1e-6)
    assert_allclose(posterior.mean[names], fit.params)
    assert_allclose(posterior.cov.loc[names, names], fit.cov_params(), atol=1e-12)
    assert_allclose(np.diag(fit.cov_params()), fit.bse**2)


@every
def test_draws_have_the_posterior_mean_and_covariance(name):
    fit, new = fitted(name)
    posterior, expected = fit.posterior(), linear(fit, new)
    curves = posterior.matrix(new) @ posterior.sample(4000, seed=1).T
    assert (np.abs(curves.mean(axis=1) - expected["mean"]) < 4.5 * expected["se"] / 63).all()
    assert_allclose(curves.std(axis=1), expected["se"], rtol=4.5 / np.sqrt(8000))


def test_no_coefficient_is_redundant():
    posterior = fitted("groups")[0].posterior()
    X = posterior.matrix()
    assert np.linalg.matrix_rank(X) == X.shape[1] == 3 * 2 * (1 + 3 + 5)
    assert {"s(t):income.1", "Intercept|provider[bank1]"} <= set(X)


@every
def test_terms_add_up_and_each_can_be_left_out(name):
    fit, new = fitted(name)
    terms, posterior = fit.terms(new), fit.posterior()
    whole, X = linear(fit, new)["mean"], posterior.matrix(new)
    assert np.ptp(whole - terms.sum(axis=1)) < 1e-9
    for label in terms:
        gone = [own for own in terms if own == label or own.startswith(f"{label}|")]
        without = linear(fit, new, label)
        assert_allclose(without["mean"], whole - terms[gone].sum(axis=1), atol=1e-9)
        if "(" in label and "|provider" not in label and not label.startswith("scale"):
            rest = X * ~X.columns.str.startswith((f"{label}.", f"{label}["))
            assert_allclose(without["se"] ** 2, np.diag(rest @ posterior.cov @ rest.T), rtol=1e-6)


def test_terms_are_centred():
    terms = fitted("plain")[0].terms()
    assert_allclose(terms[["kind", "income", "s(t)", "s(x,y)", "ti(t,x,y)"]].mean(), 0, atol=1e-10)


@pytest.mark.parametrize("name", ["uneven groups", "correlation"])
def test_deviations_can_be_left_out(name):
    fit, new = fitted(name)
    posterior = fit.posterior()
    X = posterior.matrix(new)
    for exclude, pattern, unread in [
        ("s(t, k=4) | provider", r"s\(t\)\.\d\|", []),
        ("provider", r".*\|provider\[", "provider"),
    ]:
        ours, rest = (
            linear(fit, new.drop(columns=unread), exclude),
            X * ~X.columns.str.match(pattern),
        )
        assert_allclose(ours["mean"], rest @ posterior.mean, atol=1e-9)
        assert_allclose(ours["se"] ** 2, np.diag(rest @ posterior.cov @ rest.T), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "exclude", "labels", "columns"),
    [
        ("random", ["(1 + income || tract)"], ["(1|tract)", "(0+income|tract)"], ["tract"]),
        ("random", ['s(provider, bs="re")'], ["(1|provider)"], ["provider"]),
        ("plain", ["income", "income:s(t)", "s(x, y, by=income)"], None, ["income"]),
        ("plain", ["kind"], ["kind"], ["kind"]),
        ("counts", ["te(x, y, k=3)", "s(t, kind)"], ["te(x,y)", "s(t,kind)"], ["x", "t", "kind"]),
    ],
)
def test_terms_left_out_in_any_spelling_need_no_columns(name, exclude, labels, columns):
    fit, new = fitted(name)
    terms = fit.terms(new)
    expected = fit.predict(new, which="linear") - terms[
        labels or terms.filter(like="income").columns
    ].sum(axis=1)
    fewer = new.drop(columns=columns)
    assert_allclose(fit.predict(fewer, which="linear", exclude=exclude), expected)
    lazy = fit.predict(
        dd.from_pandas(fewer, npartitions=2, sort=False), which="linear", exclude=exclude
    )
    assert_allclose(lazy.compute(scheduler="synchronous"), expected)


def test_kriging_goes_on_without_a_term():
    fit, new = fitted("correlation")
    new = new.assign(x=new["x"] + 3)
    expected = fit.predict(new) - fit.terms(new)["s(t)|provider"]
    assert_allclose(fit.get_prediction(new, exclude="s(t)|provider")["mean"], expected)


def test_an_offset_is_in_the_link_scale_but_not_in_the_matrix():
    fit = stvcm.fit("count ~ s(t, k=4) + offset(income / 5)", DATA, family="poisson")
    eta, posterior = fit.predict(which="linear"), fit.posterior()
    assert_allclose(np.exp(eta), fit.fittedvalues)
    assert_allclose(posterior.matrix() @ posterior.mean + DATA["income"] / 5, eta)
    rate = fit.predict(DATA[["t"]], which="linear", exclude="offset(income/5)")
    assert_allclose(rate + DATA["income"] / 5, eta)


def test_incomplete_rows_are_kept_as_nan():
    fit, new = fitted("random")
    new = new.head(3).assign(income=[1, np.nan, 2])
    for table in (fit.terms(new), fit.posterior().matrix(new)):
        assert table.isna().all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("name", "label", "column"),
    [
        ("random", "(1|provider)", "provider"),
        ("groups", "provider", "provider"),
        ("counts", "s(t,kind)", "kind"),
    ],
)
def test_an_observation_without_its_level_is_one_from_a_new_level(name, label, column):
    fit, new = fitted(name)
    with pytest.warns(ModelWarning, match="has not seen"):
        stranger = fit.get_prediction(new.assign(**{column: "new"}), observation=True)
        wide, terms = (
            call(new.assign(**{column: "new"})) for call in (fit.get_prediction, fit.terms)
        )
    new = new.drop(columns=column)
    assert_allclose(fit.get_prediction(new, observation=True, exclude=label), stranger)
    assert (wide["se"] > fit.get_prediction(new, exclude=label)["se"]).all()
    assert not terms.filter(like=column).to_numpy().any()


@pytest.mark.parametrize("bs", ["fs", "sz"])
def test_a_new_levels_curve_is_as_uncertain_as_the_levels_vary(bs):
    rng, t = np.random.default_rng(0), np.tile(np.linspace(0, 1, 12), 30)
    level, size = np.repeat(np.arange(30), 12), rng.normal(size=(3, 30))
    own = size[0, level] + size[1, level] * (t - 0.5) + size[2, level] * np.cos(2 * np.pi * t) / 2
    data = pd.DataFrame({"t": t, "g": pd.Categorical(level), "y": own + rng.normal(0, 0.1, len(t))})
    fit = stvcm.gam(f'y ~ s(t, k=5) + s(t, g, bs="{bs}", k=5, id=1)', data)
    with pytest.warns(ModelWarning, match="12 rows have a level of 'g'"):
        se = fit.get_prediction({"t": t[:12], "g": "new"})["se"]
    assert np.mean(se**2) == pytest.approx(own.var(), rel=0.25)


def test_refusals():
    fit, new = fitted("counts")
    with pytest.raises(DataError, match=r"no term 's\(z\)'.*'black', 'te\(x,y\)'"):
        fit.predict(new, exclude="s(z)")
    with pytest.raises(ValueError, match="which='link' is not known"):
        fit.predict(new, which="link")
    with pytest.raises(ValueError, match="no link scale"):
        fit.get_prediction(new, which="linear", observation=True)
    with pytest.raises(ValueError, match="n=0 must be"):
        fit.posterior().sample(0)
    fit = fitted("dask")[0]
    for call in (fit.terms, fit.posterior().matrix, fit.simulate, lambda: fit.deviance):
        with pytest.raises(DataError, match="keeps no rows"):
            call()
