"""Bands and significant places, as a user calls them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import stvcm

CHAIN = [(i, i + 1) for i in range(23)]


def test_default_grids(fit):
    sizes = [len(fit.band("income", over).table) for over in ("t", ("x", "y"), None)]
    assert sizes == [100, 24, 24 * 7]


def test_a_slice_and_a_place_are_the_coefficient_there(fit, data):
    place = data.loc[0, ["x", "y"]].to_dict()
    for at, size in (({"t": 1998}, 24), (place, 100), ({"t": [1997, 1998]}, 48)):
        table = fit.band("income", at=at, method="plugin").table
        assert len(table) == size
        assert_allclose(table[["estimate", "se"]], fit.coefficient("income", at=table))


def test_a_table_of_points_keeps_its_index(fit, grouped, data):
    rows = data[data["t"] == 1999].iloc[::-1]
    assert fit.band("income", at=rows).table.index.equals(rows.index)
    joined = rows.join(fit.significant("income", at=rows)[["estimate", "sign"]])
    assert_allclose(joined["estimate"], fit.coefficient("income", at=rows)["estimate"])
    table = grouped.band("income", "t", at=rows[:2], group="all").table
    assert list(table.index) == 3 * list(rows.index[:2])


def test_points_may_come_without_names(fit, data):
    x, y = data.loc[3, ["x", "y"]]
    expected = fit.band("income", ("x", "y"), at={"x": x, "y": y}).table.to_numpy()
    for at in ((x, y), [[x, y]], np.array([[x, y]]), data.loc[3]):
        assert_allclose(fit.band("income", ("x", "y"), at=at).table, expected)


def test_the_seed_fixes_the_band_and_the_level_widens_it(fit):
    first, again, other = (fit.band("income", "t", seed=seed) for seed in (0, 0, 1))
    assert_frame_equal(first.table, again.table)
    assert first.critical_value != other.critical_value
    wider = fit.band("income", "t", level=0.995)
    assert wider.critical_value > first.critical_value
    assert "99.5%" in repr(wider)


def test_bands_follow_the_units_and_ignore_the_order_of_rows(data):
    formula = "access ~ income * (s(t, k=5) + s(x, y, k=8))"
    moved = data.assign(access=1e9 * data["access"], x=1e3 * data["x"], y=1e3 * data["y"])[::-1]
    first, second = (stvcm.fit(formula, table).band("income").table for table in (data, moved))
    assert_allclose(second[["lower", "upper"]] / 1e9, first[["lower", "upper"]], atol=1e-3)


def test_a_variable_may_be_named_like_a_column_of_the_band(data):
    band = stvcm.fit("access ~ s(lower, k=5)", data.assign(lower=data["t"])).band("Intercept")
    assert band.table.iloc[0, 0] == 1996


def test_dates_stay_dates(data):
    dated = data.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"] - 1996, "D"))
    first = stvcm.fit("access ~ s(t, k=5)", data).band("Intercept", at=[1997, 1999])
    second = stvcm.fit("access ~ s(t, k=5)", dated).band(
        "Intercept", at=["2020-01-02", "2020-01-04"]
    )
    assert second.table["t"].dt.day.tolist() == [2, 4]
    assert_allclose(second.table["upper"], first.table["upper"], rtol=1e-5)


def test_te_is_averaged_over_its_other_margin(data):
    fit = stvcm.fit("access ~ income * te(t, x, y, d=(1, 2), k=(4, 6))", data)
    whole = fit.coefficient("income")["estimate"]
    curve = fit.band("income", "t", at=range(1996, 2003)).table
    assert_allclose(curve["estimate"], whole.groupby(data["t"]).mean())
    surface = fit.band("income", ("x", "y")).table
    assert_allclose(surface["estimate"], whole.groupby([data["x"], data["y"]]).mean())


def test_a_levels_curve_includes_its_mean_and_the_common_curve(data):
    data = data.assign(kind=np.array(["a", "b"])[data["tract"] % 2])
    fit = stvcm.fit("access ~ s(t, k=5) + s(t, k=5, by=kind)", data)
    table = fit.band("kind[b]", method="plugin").table
    expected = fit.get_prediction(table.assign(kind="b"))
    assert_allclose(table[["estimate", "se"]], expected[["mean", "se"]], rtol=1e-6)


def test_bands_of_counts_on_areas_are_on_the_link_scale(data):
    data = data.assign(cases=np.random.default_rng(0).poisson(np.exp(0.3 * data["true_income"])))
    formula = 'cases ~ s(t, k=4) + s(tract, bs="mrf", k=8)'
    fit = stvcm.fit(formula, data, family="poisson", adjacency=CHAIN)
    table = fit.band("Intercept", at={"t": 2000}).table
    assert table["tract"].tolist() == list(range(24))
    assert_allclose(np.exp(table["estimate"]), fit.predict(table))


def test_serial_correlation_widens_the_band_of_a_surface(data):
    errors = np.random.default_rng(0).normal(size=(24, 7)).cumsum(axis=1).ravel()
    naive, serial = (
        stvcm.fit("e ~ s(x, y, k=4)", data.assign(e=errors), ar1=ar1).band("Intercept").table
        for ar1 in (None, ("tract", "t"))
    )
    assert serial["se"].mean() > 1.5 * naive["se"].mean()


def test_signs_come_from_the_simultaneous_band(data):
    tilted = data.assign(access=data["access"] + data["income"] * (data["x"] - 200) / 20)
    fit = stvcm.fit("access ~ black + hispanic + income * (s(t, k=5) + s(x, y, k=8))", tilted)
    table, band = (
        fit.significant("income", at={"t": 2000}),
        fit.band("income", at={"t": 2000}).table,
    )
    assert set(table["sign"]) == {-1, 0, 1}
    assert ((table["sign"] == 1) == (band["lower"] > 0)).all()
    assert ((table["sign"] == -1) == (band["upper"] < 0)).all()
    assert_frame_equal(fit.significant("income", at=2000), table)
    assert "t" not in fit.significant("income")


def test_results_survive_saving(fit, tmp_path):
    for result in (fit.band("income", at={"t": 1999}), fit.shape_test("income", "t")):
        result.save(tmp_path / "result")
        assert_frame_equal(stvcm.load(tmp_path / "result").table, result.table)
    fit.save(tmp_path / "fit")
    loaded = stvcm.load(tmp_path / "fit")
    assert_frame_equal(loaded.band("income", "t").table, fit.band("income", "t").table)
    assert loaded.rlrt("s(t)").pvalue == fit.rlrt("s(t)").pvalue


def test_extrapolation_warns(fit):
    with pytest.warns(stvcm.ModelWarning, match="outside the data's range"):
        fit.band("income", "t", at=2050)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "incom"}, "Did you mean 'income'.*'Intercept', 'black'"),
        ({"name": "black"}, "does not vary"),
        ({"over": "x"}, r"varies over 't', \('x', 'y'\)"),
        ({"over": "year"}, "It has: 't', 'x', 'y'"),
        ({"over": 3}, "no smooth variable 3"),
        ({"at": {"year": 2000}}, "cannot use 'year'"),
        ({"at": {"t": [1997, None]}}, "missing values in 't'"),
        ({"at": pd.DataFrame({"t": [1997]})}, "lacks 'x', 'y'"),
        ({"at": []}, "one or more points"),
        ({"level": 95}, "between 0 and 1"),
        ({"level": 0.9999}, "too few"),
        ({"method": "bayes"}, "'integrated', 'plugin'"),
        ({"n_sim": 1e4}, "whole number"),
        ({"seed": -1}, "seed=-1"),
        ({"group": "a"}, "no groups"),
    ],
)
def test_bad_arguments(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.band(**{"name": "income", **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"group": "bank9"}, "It has: 'bank1', 'bank2', 'bank3'"),
        ({"deviation": True}, "whose deviation"),
        ({"group": "bank1", "deviation": "no"}, "True, False"),
        ({"group": "bank1", "versus": "bank1"}, "a different one"),
        ({"group": "all", "joint": "holm"}, "'simulation', 'bonferroni'"),
    ],
)
def test_bad_groups(grouped, arguments, message):
    with pytest.raises(ValueError, match=message):
        grouped.band("income", "t", **arguments)


def test_significant_needs_places(data):
    with pytest.raises(stvcm.DataError, match="does not vary over places"):
        stvcm.fit("access ~ s(t, k=4)", data).significant("Intercept")
