"""stvcm.gam against mgcv's gam(), which read the same formulas; and the same terms in fit."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gam_cases import CASES, checked_rows, data_of, table
from numpy.testing import assert_allclose

import stvcm

ANSWERS = json.loads((Path(__file__).parent / "reference/gam.json").read_text())
AGREEING = [name for name in CASES if name != "second minimum"]
HOUSES, FLIGHTS = table("houses"), table("flights")


@cache
def fitted(name):
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return stvcm.gam(case.formula, data_of(case), **case.options)


def assert_agrees(fit, name):
    case, theirs = CASES[name], ANSWERS[name]
    data = data_of(case)
    ours = fit.get_prediction(data.iloc[checked_rows(len(data))])
    assert fit.converged
    assert_allclose(ours["mean"], theirs["mean"], rtol=0, atol=case.within * theirs["sd"])
    assert_allclose(ours["se"], theirs["se"], rtol=2 * case.within)
    assert fit.edf == pytest.approx(theirs["edf"], abs=20 * case.within)
    assert fit.scale == pytest.approx(theirs["scale"], rel=case.within)


@pytest.mark.parametrize("name", AGREEING)
def test_the_same_formula_gives_mgcvs_fit(name):
    fit, theirs = fitted(name), ANSWERS[name]
    assert_agrees(fit, name)
    if name != "id of variables":  # there mgcv centres each term over both variables' values
        assert_allclose(fit.params, theirs["params"], atol=CASES[name].within * theirs["sd"])
    edf = np.sort(fit.smooth_table()["edf"])
    assert_allclose(edf, np.sort(theirs["term_edf"]), atol=20 * CASES[name].within)
    if CASES[name].options.get("method") == "GCV.Cp":
        assert fit._model.gcv == pytest.approx(theirs["score"], rel=1e-6)
        assert f"{theirs['score']:.4g}"[:5] in str(fit.summary())


@pytest.mark.parametrize(
    "name", ["by a factor", "by an ordered factor", "id of levels", "nested", "ti with a surface"]
)
def test_the_terms_pvalues_are_mgcvs(name):
    assert_allclose(fitted(name).smooth_table()["pvalue"], ANSWERS[name]["pvalues"], atol=0.01)


def test_where_mgcv_stops_at_a_second_minimum_ours_is_lower():
    case = CASES["second minimum"]
    at_theirs = stvcm.gam(case.formula, HOUSES, sp=ANSWERS["second minimum"]["sp"])
    assert_agrees(at_theirs, "second minimum")
    assert fitted("second minimum").llf > at_theirs.llf + 0.1


@pytest.mark.parametrize("name", ["re", "re slope", "re of two factors", "m of p-splines"])
def test_fit_agrees_too_where_its_defaults_do_not_matter(name):
    formula = CASES[name].formula.replace("s(month)", 's(month, bs="tp")')
    assert_agrees(stvcm.fit(formula, data_of(CASES[name])), name)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ('s(month, bs="cr", sp=20) + s(km, bs="cr", k=4, fx=TRUE)', {}),
        ('carrier + s(month, bs="cr", by=carrier, id=1)', {"gamma": 1.3}),
        ('s(month, bs="cr") + s(carrier, month, bs="sz", xt="cr", k=5, id=1)', {}),
        ('s(month, bs="tp", m=1, k=8) + s(dest, bs="re")', {"method": "GCV.Cp"}),
        ('ti(month, bs="cr", k=6) + s(km, bs="ps")', {}),
    ],
)
def test_both_entry_points_read_these_alike(right, options):
    ours, theirs = (f(f"arr_delay ~ {right}", FLIGHTS, **options) for f in (stvcm.fit, stvcm.gam))
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-4 * FLIGHTS["arr_delay"].std())


@pytest.mark.parametrize("entry", [stvcm.fit, stvcm.gam])
@pytest.mark.parametrize("bs", ["tp", "cr", "ts", "cs"])
def test_a_shrunk_term_can_vanish(entry, bs):
    data = HOUSES.assign(noise=np.tile([-1.0, 0, 1, 2, 3], 43)[:211] + HOUSES["ac"] / 9)
    data = pd.concat([data, data.assign(noise=2 - data["noise"])])  # no line can fit the noise
    select = bs in ("tp", "cr")
    fit = entry(f'log(price) ~ s(sqft) + s(noise, bs="{bs}", k=3)', data, select=select)
    plain = entry('log(price) ~ s(sqft) + s(noise, bs="cr", k=3)', data)
    assert fit.smooth_table()["edf"].iloc[1] < 0.01 < 0.99 < plain.smooth_table()["edf"].iloc[1]


@pytest.mark.parametrize(
    "name", ["te with a surface", "ti", "by a number", "fs with slopes", "sz", "ts", "select"]
)
def test_row_order_and_origins_change_nothing(name):
    case = CASES[name]
    data = data_of(case).sample(frac=1, random_state=0)
    moved = data.assign(**{c: data[c] + 5000 for c in ("x", "y", "month", "age") if c in data})
    again = stvcm.gam(case.formula, moved, **case.options).fittedvalues.sort_index()
    assert_allclose(again, fitted(name).fittedvalues, atol=1e-4 * ANSWERS[name]["sd"])


@pytest.mark.parametrize(
    "name",
    ["te by a number", "by a number", "fs with slopes", "sz", "fx", "sp keyword", "id of levels"],
)
def test_everything_after_the_fit_works_and_survives_saving(name, tmp_path):
    fit, data = fitted(name), data_of(CASES[name])
    fit.save(tmp_path / "fit.stvcm")
    loaded = stvcm.load(tmp_path / "fit.stvcm")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.predict(data), fit.fittedvalues)
    assert np.isfinite(loaded.check().basis["edf"]).all()
    assert len(loaded.shape_tests()) and loaded.mixed_model().X.shape[0] == len(data)
    for label in fit.smooth_table().index.difference(["s(rooms)"]):
        band = loaded.band(label).table
        assert (band["lower"] <= band["estimate"]).all() and band["se"].max() > 0


def test_a_coefficient_is_the_change_in_the_prediction():
    fit = fitted("te by a number")
    change = fit.predict(HOUSES.assign(lot=1.0)) - fit.predict(HOUSES.assign(lot=0.0))
    assert_allclose(fit.coefficient("lot")["estimate"], change, atol=1e-10)
    grid = HOUSES[["y"]].assign(x=900.0)
    curve = fit.band("lot", over="x", at={"x": [900.0]}).table["estimate"]
    assert_allclose(curve, fit.coefficient("lot", at=grid)["estimate"].mean())


def test_options_may_name_variables():
    k, sizes, basis = 3, [4, 5], "ps"  # noqa: F841 (the formula reads them)
    named = stvcm.gam("price ~ s(age, k=2 * k, bs=basis) + te(x, y, k=sizes)", HOUSES)
    written = stvcm.gam('price ~ s(age, k=6, bs="ps") + te(x, y, k=c(4, 5))', HOUSES)
    assert named.llf == written.llf


def test_rows_without_trials_still_place_the_basis():
    data = HOUSES.assign(w=(HOUSES["sqft"] < 25).astype(float))
    faint = data.assign(w=np.maximum(data["w"], 1e-12))
    fits = [stvcm.gam("price ~ s(sqft, sp=0.1)", d, weights="w") for d in (data, faint)]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, rtol=1e-6)


def test_a_tied_term_is_tested_with_its_partners():
    test = fitted("id of levels").rlrt("s(month):carrier[AA]")
    assert test.term.count("s(month)") == 4 and test.pvalue < 0.001


@pytest.mark.parametrize("name", ["gcv", "gamma"])
def test_tests_that_need_reml_say_so(name):
    with pytest.raises(stvcm.DataError, match="needs REML"):
        fitted(name).rlrt("s(x,y)")


@pytest.mark.parametrize(
    ("right", "options", "says"),
    [
        ('s(w, bs="re")', {}, r"factor\(w\)"),
        ('s(rooms, bs="fs")', {}, "one factor and at least one number"),
        ('s(age, rooms, bs="fs", sp=1)', {}, "neither sp= nor fx="),
        ("s(age, sp=c(1, 2))", {}, r"s\(age\) has 1 smoothing"),
        ("s(age) + te(x, y)", {"sp": [1]}, r"in this order: 's\(age\)', 'te\(x,y\)', 'te"),
        ("s(age)", {"sp": "a"}, "list of numbers"),
        ('s(rooms, bs="re", sp=0)', {}, "fixed effect"),
        ("s(age, id=1) + s(x, y, id=1)", {}, "another id"),
        ("s(age, m=c(2, 0))", {}, 'bs="ts"'),
        ("s(age)", {"gamma": 0}, "positive number"),
        ("s(x, y)", {"gamma": 2, "correlation": "auto"}, "cannot be combined"),
        ("s(age)", {"backend": "statsmodels", "select": True}, "MixedLM cannot"),
        ("s(age)", {"offset": "lot"}, r"offset\(log"),
        ("s(age)", {"famly": "poisson"}, "Did you mean 'family'"),
    ],
)
def test_what_cannot_work_is_refused_by_name(right, options, says):
    with pytest.raises((ValueError, TypeError), match=says):
        stvcm.gam(f"price ~ {right}", HOUSES, **options)


@pytest.mark.parametrize(
    ("right", "options", "says"),
    [
        ("s(age, k=2)", {}, "raised to 3"),
        ("te(x, y) + te(x, age)", {}, "same functions of x"),
        ('s(age, bs="cr", m=1)', {}, "m= has no effect"),
        ("s(age)", {"family": "nb", "method": "GCV.Cp"}, "needs REML"),
    ],
)
def test_what_mgcv_passes_over_is_warned_of(right, options, says):
    with pytest.warns(stvcm.ModelWarning, match=says):
        stvcm.gam(f"round(price) ~ {right}", HOUSES, **options)


def test_a_term_without_a_variance_has_no_rlrt():
    with pytest.raises(stvcm.DataError, match="no variance to test"):
        fitted("fx").rlrt("s(sqft)")


def test_the_placebo_test_averages_a_coefficient_that_its_smooth_holds():
    fit = fitted("by a number")
    at = fit.coefficient("lot")["estimate"].mean()
    row = fit.placebo_test("lot", n_sim=19).table.loc["lot"]
    beside = stvcm.gam("log(price) ~ s(x, y) + lot + s(age, by=lot)", HOUSES)
    assert beside.params["lot"] == pytest.approx(at, rel=1e-4)
    assert row["statistic"] == pytest.approx(beside.tvalues["lot"] ** 2, rel=1e-3)


def test_select_leaves_a_terms_own_sp_as_it_is():
    short, long = (
        stvcm.gam(f"price ~ s(age, sp={sp})", HOUSES, select=True) for sp in ("2", "c(2, -1)")
    )
    assert short.llf == long.llf


@pytest.mark.parametrize(
    "name", ["three variables", "ti of one variable", "m", "te with a surface", "select", "ts"]
)
def test_mgcvs_own_sp_gives_its_fit(name):
    case = CASES[name]
    assert_agrees(stvcm.gam(case.formula, HOUSES, sp=ANSWERS[name]["sp"], **case.options), name)


def test_a_shrinkage_basis_on_an_even_grid_does_not_depend_on_the_units():
    fits = [
        stvcm.fit(
            'arr_delay ~ s(month, bs="ts", k=6)', FLIGHTS.assign(month=a * FLIGHTS["month"] + b)
        )
        for a, b in ((1, 0), (0.37, 11.1), (30.4, -5), (1e-3, 7))
    ]
    assert np.ptp([fit.edf for fit in fits]) < 1e-6
