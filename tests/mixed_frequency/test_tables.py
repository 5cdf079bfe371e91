"""Joining the two tables, what is said about bad ones, and the neighbourhood variable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_helpers import fit, small

import stvcm
from stvcm import DataError, FormulaError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")
LOW, HIGH = small()
CELL = (HIGH["unit"] == 3) & (HIGH["t"] == 5)
ONE = CELL & (HIGH["k"] == 2)
NAMED = r"\(unit=3, t=5\)"


def test_units_can_share_a_series():
    low = LOW.assign(site=np.where(LOW["unit"] <= 5, "north", "south"), plot=LOW["unit"] % 5)
    high = HIGH[HIGH["unit"].isin([1, 6])]
    high = high.assign(site=high["unit"].map({1: "north", 6: "south"})).drop(columns="unit")
    copied = low[["site", "unit", "t"]].merge(high).drop(columns="site")
    shared = fit(low, high, unit=["site", "plot"])
    assert_allclose(shared.fittedvalues, fit(low, copied).fittedvalues)
    assert shared.homogeneity_test("z").intervals.index.names == ["site", "plot"]
    single = high[high["site"] == "north"].drop(columns="site")
    assert fit(low, single).nobs == len(low)
    with pytest.raises(DataError, match=r"unit=\['site', 'unit'\]"):
        fit(low, high)
    with pytest.raises(DataError, match="'station' seems to hold the same units"):
        fit(low, high.rename(columns={"site": "station"}), unit=["site", "plot"])


def test_calendar_months_differ_in_length():
    rng = np.random.default_rng(0)
    days = pd.date_range("2019-01-01", "2021-12-31")
    high = pd.DataFrame({"unit": np.repeat(range(8), len(days)), "t": np.tile(days, 8)})
    high["x"] = rng.random(len(high))
    months = high["t"].dt.to_period("M")
    low = (3 + high["x"] ** 2).groupby([high["unit"], months]).sum().rename("y").reset_index()
    low["y"] += rng.normal(0, 0.1, len(low))
    found = fit(low, high, "y ~ s(x)")
    assert_allclose(found.params["n_subperiods"], 3 + 1 / 3, atol=0.03)
    assert "28 to 31" in str(found.summary())
    starts = low.assign(t=low["t"].dt.to_timestamp())
    by_start = fit(starts, high.assign(t=months.dt.to_timestamp()), "y ~ s(x)")
    assert_allclose(by_start.resid, found.resid)
    assert_allclose(by_start.predict(starts[:9], high.assign(t=months.dt.to_timestamp())),
                    found.fittedvalues[:9])  # fmt: skip
    with pytest.raises(DataError, match="finer times"):
        fit(starts, high, "y ~ s(x)")


@pytest.mark.parametrize(
    ("high", "options", "reason"),
    [
        (HIGH[~CELL], {}, "no rows in high"),
        (HIGH.assign(x=HIGH["x"].mask(ONE)), {}, "missing values of 'x'"),
        (HIGH[~ONE], {"subperiods": 4}, "fewer rows"),
    ],
)
def test_incomplete_periods_are_named_and_dropped(high, options, reason):
    with pytest.warns(ModelWarning, match=f"{reason}.*{NAMED}"):
        found = fit(LOW, high, **options)
    without = fit(LOW.query("not (unit == 3 and t == 5)"), HIGH)
    pd.testing.assert_series_equal(found.resid, without.resid)
    assert reason in " ".join(str(found.summary()).split())
    with pytest.raises(DataError, match=NAMED):
        fit(LOW, high, missing="raise", **options)
    with pytest.warns(ModelWarning, match=f"{NAMED}.*NaN"):
        assert fit(LOW, HIGH).predict(LOW, high).isna().sum() == 1


@pytest.mark.parametrize(
    "high",
    [
        HIGH[~ONE],
        HIGH[(HIGH["t"] != 5) | (HIGH["k"] != 2)],
        pd.concat([HIGH, HIGH[ONE]]).drop(columns="k"),
    ],
)
def test_periods_of_unusual_length_are_named(high):
    with pytest.warns(ModelWarning, match=f"unusual number.*{NAMED}.*summed as they are"):
        fit(LOW, high)
    with pytest.raises(DataError, match="subperiods="):
        fit(LOW, high, missing="raise")


@pytest.mark.parametrize(
    ("low", "high", "options", "message"),
    [
        (pd.concat([LOW, LOW.query("unit == 3 and t == 5")]), HIGH, {}, f"duplicate.*{NAMED}"),
        (LOW, pd.concat([HIGH, HIGH[ONE]]), {}, r"duplicate.*\(unit=3, t=5, k=2\)"),
        (LOW, pd.concat([HIGH, HIGH[ONE].assign(x=0.5)]), {}, "duplicate keys"),
        (LOW, pd.concat([HIGH, HIGH]), {}, "duplicate keys"),
        (HIGH, LOW, {}, "comes first"),
        (LOW, HIGH, {"subperiods": 3}, "more rows than"),
        (LOW, HIGH.assign(unit=HIGH["unit"].astype(str)), {}, "differ only in type"),
        (LOW, HIGH.rename(columns={"unit": "Unit"}), {}, "Rename it to 'unit'"),
        (LOW, HIGH.assign(t=HIGH["t"] + 100), {}, "share no value of 't'"),
        (LOW, HIGH.assign(t=pd.Timestamp("2020-01-01")), {}, "of one kind"),
        (LOW, HIGH.assign(t=HIGH["t"].mask(ONE)), {}, "period is unknown"),
        (LOW, HIGH.drop(columns="t"), {}, "high has no column 't'"),
        (LOW, HIGH.assign(x=HIGH["k"]), {}, "same values in every period"),
        (LOW, HIGH.assign(x=1.0), {}, "'x' is constant"),
        (LOW, HIGH.assign(x=HIGH["x"].round()), {}, r"s\(x\) cannot be built"),
        (LOW, HIGH.assign(x=np.nan), {}, "No row of low"),
        (LOW.assign(w=LOW["smooth"]), HIGH, {}, r"linear part of s\(x\)' is collinear"),
        (LOW.assign(y=1.0), HIGH, {}, "'y' is constant"),
        (LOW[LOW["t"] == LOW["unit"]], HIGH, {}, "too short"),
        (LOW.assign(w=LOW["unit"]), HIGH, {"method": "backfit"}, "w is constant"),
    ],
)
def test_bad_tables_are_refused(low, high, options, message):
    with pytest.raises(DataError, match=message):
        fit(low, high, **options)


def test_equal_readings_are_not_duplicates():
    rng = np.random.default_rng(0)
    high = HIGH.assign(x=rng.poisson(1, len(HIGH)), snow=rng.integers(4, size=len(HIGH)))
    assert fit(LOW, high.drop(columns="k")).nobs == len(LOW)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ z", "needs a smooth"),
        ("y ~ s(x) + k", "only smooths can read"),
        ("y ~ s(z)", "has no column 'z'"),
        ("y ~ s(X)", "'x'"),
        ("y ~ s(x, k)", "one numeric variable"),
        ("y ~ s(x, by=z)", "without by="),
        ("y ~ s(x) + ti(x, k)", r"te\(\) of two"),
        ("y ~ s(x) + (1 | k)", "only smooths can read"),
        ("y ~ s(x) | unit", "no groups"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(FormulaError, match=message):
        fit(LOW, HIGH, formula)


def test_prediction_keeps_rows_with_missing_values_and_warns_of_extrapolation():
    found = fit(LOW, HIGH)
    new = LOW.assign(z=LOW["z"].mask(LOW.index == 4), t=LOW["t"].mask(LOW.index == 9))
    predicted = found.predict(new.drop(columns="y"), HIGH)
    assert predicted.index[predicted.isna()].tolist() == [4, 9]
    assert_allclose(predicted.dropna(), found.fittedvalues.drop([4, 9]))
    with pytest.warns(ModelWarning, match="extrapolated"):
        found.predict(LOW, HIGH.assign(x=2 * HIGH["x"]))


def test_neighbour_mean_equals_a_loop():
    edges = [(i, i + 1) for i in range(1, 9)] + [(1, 5), (10, 10)]
    data = LOW.drop(index=[0, 30]).sample(frac=1, random_state=0)
    with pytest.warns(ModelWarning) as caught:
        found = stvcm.neighbour_mean(data, "z", adjacency=edges, unit="unit", time="t")
    assert "unit=10" in str(caught[0].message) and "only some" in str(caught[1].message)
    wanted = []
    for row in data.itertuples():
        others = [a + b - row.unit for a, b in edges if row.unit in (a, b) and a != b]
        wanted.append(data["z"][data["unit"].isin(others) & (data["t"] == row.t)].mean())
    assert found.index.equals(data.index)
    assert_allclose(found, wanted)
    with pytest.raises(DataError, match="duplicate keys"):
        stvcm.neighbour_mean(pd.concat([LOW, LOW]), "z", adjacency=edges, unit="unit", time="t")
