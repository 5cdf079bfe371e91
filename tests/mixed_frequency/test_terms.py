"""Effects that differ by sub-period, and random effects: against mgcv and the simulated truth."""

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_helpers import fit, small

import stvcm
from stvcm import DataError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")
MGCV = json.loads((Path(__file__).parent / "reference" / "terms.json").read_text())
PLOTS = pd.DataFrame(MGCV["low"])
WEATHER = pd.DataFrame(np.indices((6, 25, 5)).reshape(3, -1).T + 1, columns=["site", "t", "k"])
WEATHER["x"] = np.ravel(MGCV["x"])
RANDOM = "z + (1 | site:t) + (1 | site:plot) + (0 + z | site:plot)"
TIMING = [0, 1, 2, 0.5]
LOW, HIGH = small(20, timing=TIMING)
TE = "y ~ te(x, k, k=4) + z + w"


def fit_plots(terms, low=PLOTS, **options):
    return fit(low, WEATHER, f"y ~ {terms}", unit=["site", "plot"], **options)


@pytest.fixture(scope="module")
def whole():
    return fit_plots(f"te(x, k, k=c(6, 5)) + {RANDOM}")


def test_random_effects_and_te_agree_with_mgcv(whole):
    for found, r in [(fit_plots(f"s(x, k=6) + {RANDOM}"), MGCV["curve"]), (whole, MGCV["same"])]:
        assert found.converged
        assert_allclose([found.rho, found.params["z"]], [r["rho"], r["z"]], atol=1e-4)
        assert_allclose([found.scale, found.bse["z"]], [r["scale"], r["se"]], rtol=1e-3)
        assert_allclose(found.edf, r["edf"], atol=0.01)
        assert_allclose(found.fittedvalues, r["fitted"], atol=1e-3)
    assert_allclose(whole.band(at=MGCV["grid"]).table["estimate"], r["effect"], atol=1e-4)
    # mgcv's own te() weighs its penalties a little differently.
    assert_allclose(whole.fittedvalues, MGCV["own"]["fitted"], atol=0.05 * np.sqrt(whole.scale))


@pytest.mark.parametrize("method", ["reml", "backfit"])
@pytest.mark.parametrize("term", ["te(x, k, k=4)", "te(k, x, k=4)"])
def test_each_sub_period_gets_its_own_effect(method, term):
    table = fit(LOW, HIGH, f"y ~ {term} + z + w", method=method).band(at=[0.1, 0.9]).table
    assert list(table.columns[:2]) == ["x", "k"]
    slopes = table.groupby("k")["estimate"].diff().dropna() / 0.8
    assert_allclose(slopes, np.sqrt(45) * np.array(TIMING), atol=1.3)  # about 3 standard errors


def test_an_effect_is_relative_to_the_readings_of_its_own_sub_period():
    high = HIGH.assign(x=HIGH["x"] + HIGH["k"])
    found = fit(LOW, high, TE)
    at_readings = found.band(at=high, n_sim=200).table
    assert_allclose(at_readings.groupby("k")["estimate"].mean(), 0, atol=1e-8)
    sums = at_readings["estimate"].to_numpy().reshape(-1, 4).sum(axis=1)
    assert np.ptp(found.fittedvalues - LOW[["z", "w"]] @ found.params[["z", "w"]] - sums) < 1e-8
    ends = (table.groupby("k")["x"].agg(["min", "max"]) for table in (found.band().table, high))
    assert_allclose(*ends)
    assert found.band("x", at={"k": 2}).table["k"].tolist() == [2] * 100
    with pytest.raises(DataError, match="Ask for 'x'"):
        found.band("k")
    with pytest.raises(DataError, match="at= takes values of 'x', 'k'"):
        found.band(at={"month": 2})


def test_a_band_allows_for_a_bend_that_was_smoothed_away():
    covered = []
    for seed in range(20):
        low, high = small(10, 16, 4, timing=[0, 3, 0, 1], seed=seed)
        bend = 0.3 * np.sin(np.pi * high["x"])
        found = fit(low.assign(y=low["y"] + bend.to_numpy().reshape(-1, 4).sum(axis=1)), high, TE)
        if (found._estimate.solution.variances == 0).sum() == 1:
            truth = np.sqrt(45) * high["x"] * np.array([0, 3, 0, 1])[high["k"] - 1] + bend
            truth -= truth.groupby(high["k"]).transform("mean")
            table = found.band(at=high, n_sim=1000).table
            covered.append(truth.between(table["lower"], table["upper"]).all())
    assert len(covered) >= 4 and np.mean(covered) >= 0.8


def test_two_readings_can_modify_each_other():
    high = HIGH.assign(v=HIGH["x"].to_numpy()[::-1])
    low, _ = small(20, shares=(0, 30, 30, 10))
    low["y"] += (20 * high["x"] * high["v"]).to_numpy().reshape(-1, 4).sum(axis=1)
    found = fit(low, high, "y ~ te(x, v, k=4) + z + w")
    for name, other in ("xv", "vx"):
        table = found.band(name).table
        assert table[other].nunique() == 3
        truth = 20 * (table[name] - 0.5) * table[other]
        assert_allclose(table["estimate"], truth, atol=0.8)


def test_terms_can_share_the_days_of_unequal_months():
    rng = np.random.default_rng(0)
    high = pd.DataFrame({"t": pd.bdate_range("2000", "2019-12-31")})
    high = high.assign(day=high["t"].dt.day, x=rng.random(len(high)), v=rng.random(len(high)))
    low = (high["x"] * high["day"] / 10).groupby(high["t"].dt.to_period("M")).sum()
    low = (low + rng.normal(0, 0.3, len(low))).rename("y").reset_index()
    found = fit(low, high, "y ~ te(x, day, k=4) + te(v, day, k=4)", unit=None)
    table = found.band("x", at={"x": [0, 1], "day": [10, 20]}).table
    assert_allclose(table["estimate"], [-0.5, 0.5, -1, 1], atol=0.05)
    assert_allclose(found.predict(low, high), found.fittedvalues)


def test_order_units_and_names_change_nothing(whole):
    low = PLOTS.assign(y=100 * PLOTS["y"] + 1e6, site=PLOTS["site"].map("s{}".format))
    high = WEATHER.assign(x=30 * WEATHER["x"] - 7, k=WEATHER["k"] + 3)
    high["site"] = high["site"].map("s{}".format)
    tables = (table.sample(frac=1, random_state=0) for table in (low, high))
    other = fit(*tables, whole.formula, unit=["plot", "site"])
    assert_allclose(other.resid.sort_index() / 100, whole.resid, atol=1e-4)
    assert_allclose(other.band().table["se"] / 100, whole.band().table["se"], rtol=0.05)


def test_prediction_adds_the_levels_that_were_seen():
    past, new = PLOTS[PLOTS["t"] < 25], PLOTS[PLOTS["t"] == 25]
    found = fit_plots(f"s(x, k=6) + {RANDOM}", past)
    assert_allclose(found.predict(past, WEATHER), found.fittedvalues)
    with pytest.warns(ModelWarning, match=r"18 rows have a level of 'site:t'.*taken as 0"):
        mean, ahead = (found.predict(new, WEATHER, forecast=f) for f in (False, True))
    assert_allclose(ahead - mean, found.rho * found.resid[past["t"] == 24])
    # A new period's prediction is an old one's with the same readings, less the period's effect.
    again = WEATHER[WEATHER["t"] == 25].assign(t=24)
    shifts = (found.predict(new.assign(t=24), again) - mean).groupby(new["site"])
    assert_allclose(shifts.std(), 0, atol=1e-10)
    assert shifts.mean().std() > 0.3
    assert found.predict(past.assign(plot=past["plot"].mask(past.index == 0)), WEATHER).isna()[0]


def test_shared_readings_are_told_to_take_a_random_effect():
    with pytest.warns(ModelWarning, match=r"overfit. Add \(1 \| site:t\)"):
        fit_plots("s(x) + z + (1 | site:plot)", cov_type="cluster")


def test_clustering_does_not_count_a_random_effect_twice():
    terms = "s(x, k=6) + z + (1 | site:t) + (1 | site:plot)"
    ratio = fit_plots(terms, cov_type="cluster").band().table / fit_plots(terms).band().table
    assert ratio["se"].between(0.999, 1.3).all()  # twice would be the square root of 2


@pytest.mark.parametrize(
    ("terms", "name", "across", "refused"),
    [
        ("(1 | site:t) + (1 | site:plot)", "z", "unit", None),
        ("(1 | site:t)", "z", "time", r"different units to be independent.*\(1\|site:t\)"),
        ("(1 | site:t)", "rho", "unit", r"Test rho in a fit without"),
        ("(1 | site:plot) + (0 + z | site:plot) + (1 | t)", "z", "time", None),
        ("(1 | site:plot)", "rho", "unit", None),
        ("(0 + z | site:plot)", "z", "unit", r"\(0\+z\|site:plot\) ties them"),
    ],
)
def test_the_homogeneity_test_allows_for_a_random_effect_or_refuses(terms, name, across, refused):
    odd = (PLOTS["site"] == 2) & (PLOTS["plot"] == 3) if across == "unit" else PLOTS["t"] == 7
    low = PLOTS.assign(y=PLOTS["y"] + 4 * PLOTS["z"] * odd * (name == "z"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # most of these models lack a needed term
        found = fit_plots(f"te(x, k, k=3) + z + {terms}", low)
    if refused:
        with pytest.raises(DataError, match=refused):
            found.homogeneity_test(name, across)
    else:  # the benchmarks measure its size
        wanted = [] if name == "rho" else [(2, 3) if across == "unit" else 7]
        assert found.homogeneity_test(name, across).standouts == wanted


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x) + te(x, k)", {}, r"te\(\) needs no s\(\) beside it"),
        ("y ~ s(x) + (1 | unit:t)", {}, "a level for every row"),
        ("y ~ s(x) + (1 | unit)", {"method": "backfit"}, "takes no random effects"),
    ],
)
def test_terms_that_cannot_be_fitted_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(LOW, HIGH, formula, **options)


def test_saving_summary_and_plot(whole, tmp_path):
    whole.save(tmp_path / "fit.stvcm")
    copy = stvcm.load(tmp_path / "fit.stvcm")
    assert_allclose(copy.predict(PLOTS, WEATHER), whole.fittedvalues)
    pd.testing.assert_frame_equal(copy.band().table, whole.band().table)
    assert str(copy.summary()) == str(whole.summary())
    line = next(s for s in str(whole.summary()).splitlines() if s.startswith("(1|site:t)"))
    assert line.split()[1] == "150" and float(line.split()[-1]) == pytest.approx(1, abs=0.2)

    whole.band().save(tmp_path / "band.stvcm")
    axes = stvcm.load(tmp_path / "band.stvcm").plot().axes
    assert [ax.get_title() for ax in axes] == [f"Effect of x on y, k = {k}" for k in range(1, 6)]
    assert len({ax.get_ylim() for ax in axes}) == 1
    assert_allclose(axes[1].lines[-1].get_ydata(), whole.band(at={"k": 2}).table["estimate"])
    plt.close("all")
