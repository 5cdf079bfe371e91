"""`Fit.check`: the test of k, concurvity, correlation, and the residuals."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stvcm
from stvcm.model.plots.residual_plots import normal_envelope

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")


def wave(seed, ripple):
    rng = np.random.default_rng(seed)
    t = rng.uniform(size=300)
    signal = np.sin(2 * np.pi * t) + ripple * np.sin(8 * np.pi * t)
    return {"t": t, "v": signal + rng.normal(size=len(t))}


def panel(rho=0.0, places=60, times=12):
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(places, times))
    for t in range(1, times):
        errors[:, t] = rho * errors[:, t - 1] + np.sqrt(1 - rho**2) * errors[:, t]
    place, t = np.indices(errors.shape).reshape(2, -1)
    x, y = rng.uniform(size=(2, places))[:, place]
    columns = {"place": place, "t": t, "x": x, "y": y, "z": rng.normal(size=len(t))}
    return pd.DataFrame(columns | {"v": np.sin(t / 4) + x + errors.ravel()}).sample(
        frac=1, random_state=0
    )


def test_the_k_check_holds_its_level_and_has_power():
    def pvalues(ripple, count):
        fits = (stvcm.fit("v ~ s(t, k=6)", wave(seed, ripple)) for seed in range(count))
        return np.array([fit.check().basis["pvalue"].item() for fit in fits])

    null = pvalues(0, 60)
    assert (null < 0.05).sum() <= stats.binom.ppf(0.999, 60, 0.05)
    assert (null < 0.3).sum() >= stats.binom.ppf(0.001, 60, 0.3)  # nor is it far too cautious
    assert (pvalues(0.5, 15) < 0.05).sum() >= 13


@pytest.mark.parametrize("ending", ["", " | half"])
def test_the_k_check_names_the_term_and_the_margin(ending):
    data = panel().assign(half=lambda d: d["place"] % 2)
    data["v"] += data["z"] * (data["x"] - 0.5) * 3 * np.sin(1.5 * data["t"])
    check = stvcm.fit("v ~ z * (s(t, k=4) + s(x, y, k=6) + ti(t, x, y))" + ending, data).check()
    assert check.basis["statistic"].idxmax() == ("ti(t,x,y):z", "t")
    assert "a pattern in t that is too fine for" in str(check)
    assert "a pattern in x, y" not in str(check)


def test_a_k_that_cannot_grow_is_not_tested():
    assert np.isnan(stvcm.fit("v ~ s(t, k=12)", panel()).check().basis["pvalue"].item())


def test_concurvity_and_correlation_match_direct_calculations():
    data = panel().assign(w=lambda d: d["z"] + 0.3 * np.cos(d["place"]))
    data["u"] = data["t"] + data["y"]
    fit = stvcm.fit("v ~ z + w + s(t, k=5) + s(u, k=5)", data)
    check, model = fit.check(), fit.mixed_model()
    curve = fit.band("Intercept", over="t", at=data).table["estimate"]
    curve -= fit.band("Intercept", over="t", at={"t": list(range(12))}).table["estimate"].mean()
    others = np.column_stack([np.ones(len(data)), data[["z", "w", "u"]], model.Z["s(u)"]])
    explained = others @ np.linalg.lstsq(others, curve, rcond=None)[0]
    assert check.concurvity["s(t)"] == pytest.approx(explained @ explained / (curve @ curve), 1e-5)
    pd.testing.assert_frame_equal(check.correlation, data[["z", "w"]].corr())
    assert "z and w have correlation" in str(check)
    assert "could nearly replace s(t)" in str(check)


def test_independent_errors_raise_no_alarm():
    fit = stvcm.fit("v ~ s(t, k=6) + s(x, y, k=8)", panel())
    assert abs(fit.check().autocorrelation) < 0.1
    assert "autocorrelation" not in str(fit.summary())


def warning(fit):
    return " ".join(str(fit.summary()).partition("Warnings")[2].split())


def advised(fit):
    """The keywords that the summary's warning says to add."""
    return eval(
        f"dict({re.search(r'(correlation=|ar1=)[^)]*[)](, time=[^)]*[)])?', warning(fit))[0]})"
    )


@pytest.mark.parametrize(
    ("terms", "keyword"),
    [
        ("s(x, y, k=6)", {"correlation": stvcm.Correlation(("x", "y"), "t")}),
        ("s(x, y, k=6) + (1 | place)", {"correlation": stvcm.Correlation(("x", "y"), "t")}),
        ("(1 | place) + (1 | half)", {"ar1": ("place", "t")}),
        ("s(x, y, k=6) | half", {"correlation": stvcm.Correlation(("x", "y"), "t")}),
    ],
)
def test_the_remedies_for_autocorrelation_run_as_printed(terms, keyword):
    data = panel(0.7).assign(half=lambda d: d["place"] % 2)
    fit = stvcm.fit(f"v ~ s(t, k=5) + {terms}", data)
    ordered = data.assign(r=fit.resid).sort_values("t")
    expected = ordered["r"].corr(ordered.groupby("place")["r"].shift())
    assert fit.check().autocorrelation == pytest.approx(expected)

    assert advised(fit) == keyword and "(1 |" not in warning(fit)
    cured = stvcm.fit(fit.formula, data, **keyword)
    assert abs(cured.check().autocorrelation) < 0.1
    assert not warning(cured)


def test_ar1_is_not_advised_where_it_would_be_refused():
    data, formula = panel(0.9), "v ~ s(t, k=5) + (0 + t | place)"
    counts = data.assign(v=np.rint(np.exp(data["v"] / 2)))
    for fit in (
        stvcm.fit(formula, pd.concat([data, data])),
        stvcm.fit(formula, counts, family="poisson"),
    ):
        assert "(1 | place)" in warning(fit)
        assert "ar1" not in warning(fit)


def test_a_single_series_is_told_to_name_its_time():
    data = panel(0.8, places=1, times=200)
    keyword = advised(stvcm.fit("v ~ s(t, k=4)", data))
    assert stvcm.fit("v ~ s(t, k=4)", data, **keyword).rho == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial", "gamma"])
def test_residuals_of_a_true_model_plot_as_normal(family):
    rng = np.random.default_rng(1)
    t, trials = rng.uniform(size=1500), rng.integers(1, 4, 1500)
    mean = np.exp(np.sin(4 * t))
    v = {
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(trials, mean / (1 + mean)) / trials,
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + mean)),
        "gamma": rng.gamma(2, mean / 2),
    }[family]
    weights = trials if family == "binomial" else None
    fit = stvcm.fit("v ~ s(t, k=6)", {"t": t, "v": v}, family=family, weights=weights)
    figure = fit.check().plot()
    plt.close(figure)
    assert figure.axes[0].get_ylabel() == "quantile residual"
    assert stats.kstest(figure.axes[0].lines[0].get_ydata(), "norm").pvalue > 0.01


@pytest.mark.parametrize("count", [8, 700])
def test_the_envelope_holds_whole_normal_samples(count):
    ranks, lower, upper = normal_envelope(count)
    samples = np.sort(np.random.default_rng(2).normal(size=(4000, count)))[:, ranks - 1]
    held = ((lower <= samples) & (samples <= upper)).all(axis=1).mean()
    assert held == pytest.approx(0.95, abs=0.018)  # three standard errors, with the envelope's own


def test_a_binary_outcomes_lag_plot_has_quantile_residuals():
    data = panel().assign(v=lambda table: table["v"] > table["v"].median())
    qq, _, _, lag, *_ = (
        stvcm.fit("v ~ s(t, k=4) + s(x, y, k=6)", data, family="binomial").check().plot().axes
    )
    plt.close("all")
    assert lag.get_ylabel() == "next quantile residual"
    assert np.isin(lag.lines[0].get_ydata(), qq.lines[0].get_ydata()).all()


def test_the_least_simulated_pvalue_is_printed_as_a_bound():
    t = np.linspace(0, 1, 300)
    v = np.sin(25 * t) + np.random.default_rng(0).normal(0, 0.1, 300)
    assert "<= 0.0005" in str(stvcm.fit("v ~ s(t, k=6)", {"t": t, "v": v}).check())


def test_a_model_without_smooths_can_be_checked():
    check = stvcm.fit("v ~ z", panel()).check()
    assert check.basis.empty and np.isnan(check.autocorrelation)
    assert "nothing to change" in str(check)
