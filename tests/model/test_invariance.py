"""Row order, units, offsets, names, labels and containers change nothing."""

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm.datasets import simulate_panel

RIGHT = "income * (s(t, k=4) + s(x, y, k=8) + ti(t, x, y))"
DATA = simulate_panel(30, 6, 3, noise=0.5).sample(frac=0.85, random_state=1)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(1 + DATA["access"] / 8))
MODELS = {
    "plain": (f"access ~ {RIGHT}", {}),
    "groups": (f"access ~ {RIGHT} | provider", {}),
    "separate": ("access ~ income * s(t, k=4) | provider", {"group_variance": "separate"}),
    "serial": (f"access ~ {RIGHT} + (1 | tract)", {"ar1": (["tract", "provider"], "t")}),
    "counts": (f"count ~ {RIGHT}", {"family": "poisson"}),
    "bases": ("access ~ s(t, bs='ps', k=5) + s(x, y, bs='tp', k=8) + te(black, income, k=4)", {}),
}
CHANGES = {
    "row order": lambda d: d.sample(frac=1, random_state=2),
    "units": lambda d: d.assign(
        x=d["x"] * 1e3, y=d["y"] * 1e3, t=d["t"] * 12, income=d["income"] * 1e5
    ),
    "origins": lambda d: d.assign(x=d["x"] + 7e5, y=d["y"] + 4e6, t=d["t"] - 2000),
    "labels": lambda d: d.assign(
        provider=d["provider"].map({"bank1": 30, "bank2": 10, "bank3": 20}),
        tract="T" + (99 - d["tract"]).astype(str),
    ),
    "dtypes": lambda d: d.convert_dtypes().astype({"provider": "category", "x": "double[pyarrow]"}),
    "periods": lambda d: d.assign(t=pd.PeriodIndex(d["t"].astype(str), freq="Y")),
    "date text": lambda d: d.assign(t="2020-01-" + (d["t"] - 1985).astype(str)),
}


def assert_same(fit, expected, factor=1.0, shift=0.0):
    ours, theirs = fit.get_prediction().sort_index(), expected.get_prediction().sort_index()
    assert_allclose((ours["mean"] - shift) / factor, theirs["mean"], atol=1e-6, rtol=0)
    assert_allclose(ours["se"] / factor, theirs["se"], rtol=1e-6)
    assert fit.edf == pytest.approx(expected.edf, abs=1e-5)


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    formula, options = MODELS[request.param]
    return formula, options, stvcm.fit(formula, DATA, **options)


@pytest.mark.parametrize("change", CHANGES)
def test_changes_that_mean_nothing(model, change):
    formula, options, expected = model
    changed = CHANGES[change](DATA)
    before = changed.copy(deep=True)
    assert_same(stvcm.fit(formula, changed, **options), expected)
    pd.testing.assert_frame_equal(changed, before)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e7)])
@pytest.mark.parametrize("name", ["plain", "groups", "serial"])
def test_the_response_may_have_any_unit(name, factor, shift):
    formula, options = MODELS[name]
    changed = DATA.assign(access=DATA["access"] * factor + shift)
    fits = [stvcm.fit(formula, table, **options) for table in (changed, DATA)]
    assert_same(*fits, factor, shift)


@pytest.fixture(scope="module")
def plain():
    return stvcm.fit(f"access ~ {RIGHT}", DATA)


def test_names_with_spaces_and_accents(plain):
    renamed = DATA.rename(columns={"income": "net income", "t": "année", "access": "a%"})
    formula = "`a%` ~ Q('net income') * (s(année, k=4) + s(x, y, k=8) + ti(année, x, y))"
    fit = stvcm.fit(formula, renamed)
    assert_same(fit, plain)
    assert_allclose(fit.coefficient("net income"), plain.coefficient("income"), rtol=1e-6)


def test_spellings_of_one_model(plain):
    own = "s(y, x, k=8{0}) + ti(y, x, t{0}) + s(t, k=4{0})"
    assert_same(stvcm.fit(f"access ~ {own.format(', by=income')} + {own.format('')}", DATA), plain)


def test_an_offset_is_a_change_of_response(plain):
    moved = DATA.assign(access=DATA["access"] + DATA["black"])
    fit = stvcm.fit(f"access ~ offset(black) + {RIGHT}", moved)
    assert_allclose(fit.resid, plain.resid, atol=1e-7)


def test_only_the_ratios_of_weights_matter_and_zero_leaves_a_row_out(plain):
    assert_same(stvcm.fit(f"access ~ {RIGHT}", DATA, weights=np.full(len(DATA), 1e4)), plain)
    padded = pd.concat([DATA, DATA.head(9).assign(access=99.0)]).assign(
        w=lambda d: d["access"] < 99
    )
    fit = stvcm.fit(f"access ~ {RIGHT}", padded, weights="w")
    assert_allclose(fit.fittedvalues.iloc[: len(DATA)], plain.fittedvalues, atol=1e-6)
    assert fit.nobs == plain.nobs


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, lambda d: d.to_dict("list"), lambda d: d.set_axis([0] * len(d))]
)
def test_containers(plain, convert):
    fit = stvcm.fit(f"access ~ {RIGHT}", convert(DATA))
    assert_allclose(fit.fittedvalues, plain.fittedvalues)
    assert_allclose(fit.predict(convert(DATA)), plain.fittedvalues)


def test_the_headline_formula_runs_as_written():
    formula = "y ~ s(t) + s(x,y) + ti(t,x,y) | provider"
    expected = stvcm.fit(formula.replace("y ~", "access ~"), DATA)
    table = DATA.rename(columns={"x": "east", "y": "north", "access": "y"})
    assert_same(stvcm.fit(formula, table, coords=("east", "north")), expected)
    points = gpd.points_from_xy(table.pop("east"), table.pop("north"), crs=32617)
    geo = gpd.GeoDataFrame(table, geometry=points)
    fit = stvcm.fit(formula, geo)
    assert_same(fit, expected)
    assert_allclose(fit.predict(geo.to_crs(4326)), expected.fittedvalues, atol=1e-4)
    with pytest.raises(stvcm.FormulaError, match="coords="):
        stvcm.fit(formula, DATA)


def test_degrees_are_projected():
    data = stvcm.datasets.load_carolinas()
    planar = stvcm.fit("log(income) ~ s(x_km, y_km, k=140)", data)
    with pytest.warns(stvcm.ModelWarning, match="lonlat"):
        guessed = stvcm.fit("log(income) ~ s(lon, lat, k=140)", data)
    assert_same(stvcm.fit("log(income) ~ s(lon, lat, k=140)", data, lonlat=True), guessed)
    raw = stvcm.fit("log(income) ~ s(lon, lat, k=140)", data, lonlat=False)
    errors = [(fit.fittedvalues - planar.fittedvalues).abs().max() for fit in (guessed, raw)]
    assert errors[0] < errors[1] / 5


def test_later_changes_to_the_table_do_not_reach_the_fit(plain):
    table = DATA.copy()
    fit = stvcm.fit(f"access ~ {RIGHT}", table)
    table.loc[:, "income"] = 0.0
    assert_same(fit, plain)
    with pytest.raises(AttributeError):
        fit.scale = 1
