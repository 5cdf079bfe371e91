"""Bands of single terms, of slopes, and of differences between the levels of a by= factor."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm import DataError, ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore:Residuals")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(size=(300, 3)), columns=["t", "u", "z"])
DATA["g"] = np.resize(list("abc"), 300)
DATA.loc[DATA["g"] == "b", "t"] = 0.15 + 0.8 * DATA["t"]
DATA["y"] = np.sin(5 * DATA["t"]) * (1 + (DATA["g"] == "a")) + DATA["u"] * DATA["t"]
DATA["y"] += RNG.normal(0, 0.3, 300)
DATA["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((1000 * DATA["t"]).round(), "D")
AT = pd.DataFrame({"t": np.linspace(0.2, 0.9, 9), "u": 0.3, "z": 1.0, "g": "a"})
PLUGIN = {"method": "plugin", "n_sim": 100}


@pytest.fixture(scope="module")
def levels():
    return stvcm.fit("y ~ g + s(t, by=g) + s(u)", DATA)


def assert_band_is(fit, band, X):
    posterior = fit.posterior()
    assert_allclose(band.table["estimate"], X @ posterior.mean, atol=1e-4)
    assert_allclose(band.table["se"] ** 2, np.diag(X @ posterior.cov @ X.T), rtol=1e-3)


@pytest.mark.parametrize("entry", [stvcm.fit, stvcm.gam])
@pytest.mark.parametrize(
    ("right", "name"),
    [
        ("s(t) + s(u)", "Intercept"),
        ('s(t, bs="ps")', "s(t)"),
        ('s(t, bs="cc")', "s(t)"),
        ('s(u) + s(t, bs="cr", by=z)', "z"),
        ("te(t, u, k=4)", "Intercept"),
        ("g + s(t) + s(t, by=g, m=1)", "g[a]"),
        ('s(t, g, bs="fs", k=5)', "s(t,g)"),
    ],
)
@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
def test_a_slope_is_a_finite_difference_of_predictions(entry, right, name):
    fit = entry(f"y ~ {right}", DATA)
    above, below = (fit.posterior().matrix(AT.assign(t=AT["t"] + h)) for h in (1e-6, -1e-6))
    at = {"t": AT["t"], **{k: AT[k] for k in ("u", "g") if f"(t, {k}," in right}}
    assert_band_is(fit, fit.band(name, "t", at=at, derivative=1, **PLUGIN), (above - below) / 2e-6)


def test_the_slope_over_dates_is_per_day():
    by_date = stvcm.fit("y ~ s(date)", DATA).band("s(date)", derivative=1)
    days = DATA.assign(t=(1000 * DATA["t"]).round() / 1000)
    by_number = stvcm.fit("y ~ s(t)", days).band("s(t)", derivative=1)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(1000 * by_date.table[columns], by_number.table[columns], atol=1e-3)
    assert "slope of s(date) per day" in repr(by_date)


@pytest.mark.parametrize(
    "right",
    ["g + s(t, by=g)", "s(t) + s(t, by=g) + s(u)", "s(t, by=g) + (1 | g)", "z:g + s(t, by=z:g)"],
)
def test_a_difference_is_that_of_the_levels_predictions(right):
    fit, z = stvcm.fit(f"y ~ {right}", DATA), "z:" * ("z" in right)
    first, second = (fit.posterior().matrix(AT.assign(g=level)) for level in "ab")
    band = fit.band(f"{z}g[a]", "t", at=AT, versus=f"{z}g[b]", **PLUGIN)
    assert_band_is(fit, band, first - second)


def test_terms_and_slopes_have_differences_too(levels):
    for name, other, options in [
        ("s(t):g[a]", "s(t):g[c]", {}),
        ("g[a]", "g[c]", {"derivative": 1}),
    ]:
        first, second = (
            levels.band(n, "t", at=AT, **options, **PLUGIN).table for n in (name, other)
        )
        band = levels.band(name, "t", at=AT, versus="c", **options, **PLUGIN)
        assert_allclose(band.table["estimate"], first["estimate"] - second["estimate"], atol=1e-9)


def test_a_difference_stays_where_both_levels_have_data(levels):
    band = levels.band("g[a]", over="t", versus="g[b]")
    assert_allclose(band.table["t"].iloc[[0, -1]], DATA.query("g == 'b'")["t"].agg(["min", "max"]))
    apart = stvcm.fit("y ~ s(t, by=g)", DATA.assign(g=np.where(DATA["t"] < 0.5, "a", "b")))
    with pytest.raises(DataError, match="no common range of 't'"):
        apart.band("g[a]", versus="g[b]")
    with pytest.warns(ModelWarning, match=r"g\[b\] has data only"):
        apart.band("g[a]", versus="g[b]", at={"t": [0.1, 0.4]})


def test_a_groups_slope_follows_its_own_curve(grouped):
    slope = grouped.band("income", "t", at=[1999], group="bank2", derivative=1, **PLUGIN)
    ends = grouped.band("income", "t", at=[1998.999, 1999.001], group="bank2", **PLUGIN)
    assert_allclose(slope.table["estimate"], np.diff(ends.table["estimate"]) / 0.002, rtol=1e-4)


def test_a_term_has_a_shape_and_a_plot(levels):
    assert levels.shape_test("s(t):g[a]").shape == "nonlinear"
    assert levels.shape_test("s(u, k=10)").shape == "linear"
    titles = [ax.get_title() for ax in levels.plot(["s(u)", "s(t, by=g)"]).axes]
    assert titles == ["s(u)", "s(t):g[a]", "s(t):g[b]", "s(t):g[c]"]
    plt.close("all")


def test_a_saved_band_knows_what_it_is(levels, tmp_path):
    levels.band("g[a]", "t", versus="g[b]", derivative=1).save(tmp_path / "band.stvcm")
    band = stvcm.load(tmp_path / "band.stvcm")
    assert band._title == "slope of g[a] minus g[b] per unit of t"
    assert band.plot().axes[0].get_ylabel() == "slope of difference in y,\nper unit of t"
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("s(z)", {}, r"no coefficient 's\(z\)'.*smooths are"),
        ("s(t, by=g)", {}, "stands for several terms"),
        ("g", {}, "neither a coefficient nor a smooth"),
        ("g[a]", {"versus": "g[a]"}, r"no other level.*'g\[b\]', 'g\[c\]'"),
        ("s(u)", {"versus": "g[b]"}, "is no level"),
        ("g[a]", {"derivative": 1}, "along one number or time"),
        ("s(u)", {"derivative": 2}, "derivative=2 is not known"),
    ],
)
def test_refusals(levels, name, options, message):
    with pytest.raises(ValueError, match=message):
        levels.band(name, **options)


def test_an_interaction_has_no_average(fit):
    with pytest.raises(DataError, match="zero throughout"):
        fit.band("ti(t, x, y)", over="t")
