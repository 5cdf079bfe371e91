"""Cross-validation without refits, against real refits; and the checks that rest on it."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense_errors import correlated_panel, covariance, marginal
from error_layouts import NOISY, force
from numpy.testing import assert_allclose
from scipy import integrate, stats

import stvcm
from stvcm import DataError, ModelWarning
from stvcm.families import Family
from stvcm.inference.predictive import Forecast
from stvcm.model.plots.residual_plots import HELD_OUT, normal_envelope

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
PANEL = NOISY.drop(["lasting_shared", "passing_shared"]).to_dict()
MAP = stvcm.Correlation(("x", "y"), fixed={"lasting_field_sd": 0.8, "lasting_range": 25})


def errors(**changes):
    return stvcm.Correlation(("x", "y"), "t", fixed=PANEL | changes)


@pytest.fixture(scope="module")
def panel():
    return correlated_panel(10, 5, 2)


def survey(n, seed=0, sd=0.8):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 100, (n, 2)), columns=["x", "y"])
    truth = pd.Series({"lasting_field_sd": sd, "lasting_range": 25})
    field = np.linalg.cholesky(covariance(truth, data)) @ rng.normal(size=n)
    z, trials = rng.normal(size=n), rng.integers(1, 6, n)
    mean = np.exp(0.5 + z / 2 + field)
    present = rng.uniform(size=n) < mean / (1 + mean)
    return data.assign(
        z=z,
        site=(data["x"] // 25 * 4 + data["y"] // 25).astype(int),
        fold=np.arange(n) % 4,
        w=rng.uniform(0.5, 2, n),
        trials=trials,
        count=rng.poisson(mean),
        share=rng.binomial(trials, mean / (1 + mean)) / trials,
        amount=rng.gamma(4, mean / 4),
        catch=rng.gamma(4, mean / 4) * present,
    )


def by_dense_algebra(fit, V, fold):
    """Each fold's mean and SD by generalized least squares and kriging on the other rows."""
    model = fit.mixed_model()
    V, X, y = marginal(model, V), model.X, model.y - model.offset
    mean, sd = np.empty((2, len(y)))
    for own in (fold == label for label in np.unique(fold)):
        rest = ~own
        system = np.block([[V[rest][:, rest], X[rest]], [X[rest].T, np.zeros((X.shape[1],) * 2)]])
        right = np.vstack([V[rest][:, own], X[own].T])
        solved = np.linalg.solve(system, right)
        mean[own] = solved[: rest.sum()].T @ y[rest]
        sd[own] = np.sqrt(np.diag(V)[own] - (solved * right).sum(axis=0))
    return mean + model.offset, sd


def assert_exact(fit, V, **options):
    found = fit.cross_validate(**options)
    table = found.table
    mean, sd = by_dense_algebra(fit, V, pd.factorize(table["fold"])[0])
    law, y = stats.norm(mean, sd), table["observed"]
    assert_allclose(table["mean"], mean, atol=1e-5)
    assert_allclose(table["log_density"], law.logpdf(y), atol=1e-4)
    assert_allclose(table["upto"], law.cdf(y), atol=1e-5)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((y - mean) ** 2)), rel=1e-5)
    assert found.coverage == np.mean(np.abs(y - mean) < 1.959964 * sd)
    assert found.total_ratio == pytest.approx(mean.sum() / y.sum(), rel=1e-4)


WAYS = [{}, {"by": "t"}, {"by": ["x", "y"]}, {"folds": 3}, {"by": ["x", "y"], "folds": 3}]


@pytest.mark.parametrize(
    "formula", ["v ~ income + s(t, k=4) + (1 | tract) + offset(w)", "v ~ s(t, k=4) | provider"]
)
def test_independent_errors_are_exact(formula, panel):
    fit = stvcm.fit(formula, panel, weights="w")
    for options in [{}, {"by": "t"}, {"by": panel["tract"]}, {"folds": 3}]:
        assert_exact(fit, fit.scale * np.eye(len(panel)), **options)


@pytest.mark.parametrize("solver", ["dense", "state space", "kronecker"])
@pytest.mark.parametrize("formula", ["v ~ income + s(t, k=4) | provider", "v ~ income + (1 | t)"])
def test_correlated_errors_are_exact(formula, solver, panel, monkeypatch):
    """Without the groups, rows share their cells."""
    force(monkeypatch, solver)
    fit = stvcm.fit(formula, panel, weights="w", correlation=errors())
    V = covariance(fit.correlation, panel)
    for options in WAYS:
        assert_exact(fit, V, **options)


def test_an_approximate_fit_is_left_out_by_an_exact_solver(monkeypatch):
    data = survey(300).assign(v=lambda table: np.log(table["amount"]))
    with monkeypatch.context() as patch:
        force(patch, "vecchia")
        patch.setattr("stvcm.correlation.solvers.choice._BLOCK", 8)
        fit = stvcm.fit("v ~ z + factor(fold)", data, correlation=MAP)
    assert_exact(fit, covariance(fit.correlation, data), by=data["site"])
    with pytest.raises(DataError, match="No fold can be predicted"):
        fit.cross_validate(by="fold")


def test_whole_units_under_ar1(panel):
    fit = stvcm.fit("v ~ income | provider", panel, ar1=("tract", "t"), weights="w")
    truth = pd.Series({"passing_own_sd": fit.scale**0.5, "rho": fit.rho, "passing_shared": 0})
    assert_exact(fit, covariance(truth, panel), by="tract")
    with pytest.raises(DataError, match=r"whole units.*by=\['tract'\]"):
        fit.cross_validate(folds=3)
    assert np.isfinite(fit.cross_validate(folds=3, refit=True).log_density)


def test_least_squares_gives_the_press_residuals(panel):
    table = stvcm.fit("v ~ income", panel).cross_validate().table
    press = smf.ols("v ~ income", panel).fit().get_influence().resid_press
    assert_allclose(table["observed"] - table["mean"], press)


def by_hand(call, formula, data, **options):
    folds = (data["fold"] == k for k in data["fold"].unique())
    each = [call(formula, data[~own], **options).predict(data[own]) for own in folds]
    return pd.concat(each).loc[data.index]


@pytest.mark.parametrize("correlation", [None, MAP], ids=["independent", "correlated"])
@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [
        (stvcm.fit, "count ~ z + offset(log(w))", {"family": "poisson"}),
        (stvcm.fit, "count ~ z", {"family": "quasi_poisson"}),
        (stvcm.fit, "share ~ z", {"family": "binomial", "weights": "trials"}),
        (stvcm.fit, "amount ~ z", {"family": "gamma", "weights": "w"}),
        (stvcm.fit_hurdle, "catch ~ z", {"family": "lognormal", "weights": "w"}),
        (stvcm.fit_hurdle, "count ~ z", {"family": "poisson"}),
    ],
    ids=["poisson", "quasi", "binomial", "gamma", "lognormal hurdle", "count hurdle"],
)
def test_other_families_are_within_two_percent(call, formula, options, correlation):
    data = survey(160)
    fit = call(formula, data, correlation=correlation, **options)
    quick, slow = (fit.cross_validate(folds=data["fold"], refit=refit) for refit in (False, True))
    assert quick.rmse == pytest.approx(slow.rmse, rel=0.02)
    assert np.isnan(quick.log_density) == (options["family"] == "quasi_poisson")
    if correlation is None:
        assert_allclose(slow.table["mean"], by_hand(call, formula, data, **options), rtol=1e-3)


def test_a_refit_estimates_the_error_model_again():
    data = survey(80).assign(v=lambda table: np.log(table["amount"]))
    options = {"correlation": stvcm.Correlation(("x", "y"))}
    found = stvcm.fit("v ~ z", data, **options).cross_validate(folds=data["fold"], refit=True)
    assert_allclose(found.table["mean"], by_hand(stvcm.fit, "v ~ z", data, **options), atol=0.01)


@pytest.mark.parametrize("correlation", [None, MAP], ids=["independent", "correlated"])
def test_single_counts_against_their_own_refits(correlation):
    data, options = survey(80), {"family": "poisson", "correlation": correlation}
    quick = stvcm.fit("count ~ z", data, **options).cross_validate().table["mean"][:8]
    fits = (stvcm.fit("count ~ z", data.drop(row), **options) for row in range(8))
    slow = np.array([fit.predict(data.loc[[row]]).item() for row, fit in enumerate(fits)])
    misses = [np.linalg.norm(data["count"][:8] - mean) for mean in (quick, slow)]
    assert misses[0] == pytest.approx(misses[1], rel=0.02)


def test_whole_levels_of_a_count_model():
    data = survey(240)
    fit = stvcm.fit("count ~ z + (1 | site)", data, family="poisson")
    quick, slow = (fit.cross_validate("site", refit=refit) for refit in (False, True))
    assert quick.rmse == pytest.approx(slow.rmse, rel=0.02)


@pytest.mark.parametrize("correlation", [None, errors()], ids=["independent", "correlated"])
def test_a_coefficient_that_only_its_own_fold_shows(correlation, panel):
    """Its rows would otherwise be predicted from themselves."""
    data = panel.assign(kind=np.where(panel.index == 3, "rare", panel["provider"].astype(str)))
    fit = stvcm.fit("v ~ kind + factor(t)", data, correlation=correlation)
    for options in ({}, {"folds": 10}):
        with pytest.warns(ModelWarning, match="1 of 100 rows are left out"):
            found = fit.cross_validate(**options)
        assert list(found.table.index[found.table["mean"].isna()]) == [3]
        assert np.isfinite([found.rmse, found.log_density, found.total_ratio]).all()
    for refit in (False, True):
        with pytest.raises(DataError, match="level lies wholly in one"):
            fit.cross_validate(by="t", refit=refit)
        with pytest.raises(DataError, match="a group or"):
            stvcm.fit("v ~ income | provider", data).cross_validate(by="provider", refit=refit)


def test_a_hurdles_level_that_is_positive_in_one_fold_alone():
    data = survey(160).assign(kind=np.arange(160) < 40)
    data["catch"] *= ~data["kind"] | (data["fold"] == 0)
    for correlation in (None, MAP):
        fit = stvcm.fit_hurdle("catch ~ kind", data, presence="z", correlation=correlation)
        table = fit.cross_validate(folds=data["fold"]).table
        assert (table["mean"].isna() == (data["kind"] & (data["fold"] == 0))).all()


def test_large_folds_of_independent_rows_need_no_large_matrix():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100_000, 2)), columns=["v", "z"])
    data["fold"] = data.index % 2
    found = stvcm.fit("v ~ z", data).cross_validate(folds=data["fold"])
    assert_allclose(found.table["mean"], by_hand(stvcm.fit, "v ~ z", data), atol=1e-9)


def test_dropped_rows_and_labels(panel, tmp_path):
    data = panel.assign(
        income=panel["income"].mask(panel.index < 3), w=panel["w"] * (panel.index < 98)
    )
    data = data.assign(day=pd.to_datetime(data["t"].astype(int).astype(str)))[::-1]
    fit, kept = (stvcm.fit("v ~ income + t", d, weights="w") for d in (data, data[2:-3]))
    expected = kept.cross_validate(by="t").table
    for labels in (data["t"], data["t"].sort_index(), data["t"].to_numpy(), list(data["t"])):
        pd.testing.assert_frame_equal(fit.cross_validate(by=labels).table, expected)
        pd.testing.assert_frame_equal(fit.cross_validate(folds=labels).table, expected)
    for by in (data["day"], data["provider"].astype("category"), ["t", "w"], None):
        found = fit.cross_validate(by)
        found.save(tmp_path / "folds.stvcm")
        pd.testing.assert_frame_equal(stvcm.load(tmp_path / "folds.stvcm").table, found.table)
        assert "RMSE" in repr(found) and "RMSE" in found._repr_html_()
    one, other = (fit.cross_validate(folds=5, seed=seed).table["fold"] for seed in (0, 1))
    assert one.value_counts().tolist() == [19] * 5 and (one != other).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "tract"}, r"by=data\['tract'\]"),
        ({"by": ["t", "tract"]}, "no column 'tract'"),
        ({"folds": 1}, "from 2 to 100"),
        ({"by": "t", "folds": 6}, "from 2 to 5"),
        ({"folds": [1, 2]}, "each of the table's 100 rows"),
        ({"folds": [1] * 100}, "one fold"),
        ({"folds": [None] + [1, 2, 3] * 33}, "missing in 1 rows"),
        ({"by": "t", "folds": [1, 2] * 50}, "number of folds"),
        ({"refit": "yes"}, "refit="),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(ValueError, match=message):
        stvcm.fit("v ~ t", panel).cross_validate(**options)


@pytest.mark.parametrize(
    ("family", "scale", "weight", "y", "law"),
    [
        ("poisson", 1, 1, [0, 3, 400], stats.poisson),
        ("negbin(2)", 1, 1, [0, 3, 40], lambda m: stats.nbinom(2, 2 / (2 + m))),
        ("gamma", 0.5, 3, [0.01, 3, 90], lambda m: stats.gamma(6, scale=m / 6)),
    ],
)
def test_a_forecast_is_the_mixture_that_scipy_integrates(family, scale, weight, y, law):
    y, one, sd = np.array(y, float), np.ones(3), 1.8
    found = Forecast(Family.read(family), scale, one, sd**2 * one, one, 0 * one, weight * one)
    eta = np.linspace(1 - 10 * sd, 1 + 10 * sd, 20_001)[:, None]
    laws = law(np.exp(eta))

    def mixed(values):
        return integrate.trapezoid(values * stats.norm.pdf(eta, 1, sd), eta, axis=0)

    density = laws.pdf(y) if family == "gamma" else laws.pmf(y)
    assert_allclose(found.log_density(y), np.log(mixed(density)), atol=2e-3)
    assert_allclose(found.cdf(y)[1], mixed(laws.cdf(y)), atol=1e-3)
    variance = mixed(laws.var() + laws.mean() ** 2) - mixed(laws.mean()) ** 2
    assert_allclose(found.observation_sd(), np.sqrt(variance) * one, rtol=1e-6)


def test_coverage_counts_the_intervals_of_get_prediction():
    data = survey(120)
    found = stvcm.fit("count ~ z", data, family="poisson").cross_validate(
        folds=data["fold"], refit=True
    )
    inside = 0
    for own in (data["fold"] == k for k in range(4)):
        fit = stvcm.fit("count ~ z", data[~own], family="poisson")
        limits = fit.get_prediction(data[own], observation=True)
        inside += data["count"][own].between(limits["lower"], limits["upper"]).sum()
    assert found.coverage == inside / 120


def leaves_the_envelope(check):
    residuals = np.sort(check._residuals[HELD_OUT])
    ranks, lower, upper = normal_envelope(len(residuals))
    return ((residuals[ranks - 1] < lower) | (residuals[ranks - 1] > upper)).any()


def test_held_out_residuals_of_counts_keep_to_the_envelope():
    left = 0
    for seed in range(10):
        check = stvcm.fit("count ~ z", survey(120, seed), family="poisson", correlation=MAP).check()
        left += leaves_the_envelope(check)
    assert left <= stats.binom.isf(1e-3, 10, 0.05)
    legend = check.plot().axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["95% simultaneous envelope"]
    plt.close("all")


def test_too_many_zeros_leave_the_envelope():
    data = survey(200).assign(count=lambda table: 10 * table["count"] * (table["fold"] > 0))
    fixed = {"lasting_field_sd": 0.3, "lasting_range": 200}
    correlation = stvcm.Correlation(("x", "y"), fixed=fixed)
    check = stvcm.fit("count ~ z", data, family="poisson", correlation=correlation).check()
    assert leaves_the_envelope(check)


def test_a_check_passes_over_a_row_that_cannot_be_held_out():
    data = survey(60).assign(count=lambda table: table["count"] + 1, rare=np.arange(60) == 0)
    check = stvcm.fit("count ~ rare", data, family="poisson", correlation=MAP).check()
    assert np.isfinite(check._residuals[HELD_OUT]).sum() == 59


def test_totals_that_are_far_off_draw_a_warning():
    data = survey(150)
    fixed = {"lasting_field_sd": 2.5, "lasting_range": 5}
    correlation = stvcm.Correlation(("x", "y"), fixed=fixed)
    wrong = stvcm.fit("count ~ z", data, family="poisson", correlation=correlation)
    ratio = f"{wrong.cross_validate().total_ratio:.2f} times the observed total"
    with pytest.warns(ModelWarning, match=ratio):
        assert ratio in " ".join(repr(wrong.check()).split())
    with pytest.warns(ModelWarning, match=ratio):
        wrong.total(data[:5], n=50)
    assert ratio in " ".join(repr(wrong.cross_validate()).split())

    right = stvcm.fit("count ~ z", data, family="poisson", correlation=MAP)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        right.check()
        right.total(data[:5], n=50)
