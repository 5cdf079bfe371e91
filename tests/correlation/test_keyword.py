"""correlation= as a user meets it: its forms, its errors, and every call on the result."""

import pickle
import re
import warnings

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dense_errors import TRUTH, correlated_panel
from error_layouts import force
from numpy.testing import assert_allclose
from sklearn.base import clone

import stvcm
from stvcm import Correlation, DataError, ModelWarning
from stvcm.correlation.areas import positions
from stvcm.estimator import Regressor
from stvcm.inputs.adjacency import read_adjacency

BOTH = Correlation(("x", "y"), "t")
FORMULA = "v ~ income * (s(t, k=4) + s(x, y, k=6) + ti(t, x, y))"


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.fixture(scope="module")
def data():
    return correlated_panel(40, 6)


@pytest.fixture(scope="module")
def fit(data):
    return stvcm.fit(FORMULA, data, correlation="auto")


def test_auto_reads_the_formula_and_says_so(data, fit):
    assert "40 places (x, y) and 6 times (t), as read off the formula" in words(fit)
    assert_allclose(stvcm.fit(FORMULA, data, correlation=BOTH).correlation, fit.correlation)
    assert fit.rho == fit.correlation["rho"] and stvcm.fit("v ~ t", data).correlation is None


@pytest.mark.parametrize(
    ("right", "time"),
    [
        ("s(black) + s(x, y, k=5)", None),
        ("t + s(x, y, k=5)", "t"),
        ("s(black) + s(k, k=4) + s(x, y, k=5)", "k"),
    ],
)
def test_auto_takes_only_a_time_for_the_time(data, right, time):
    text = words(stvcm.fit(f"v ~ {right}", data.assign(k=data["t"]), correlation="auto"))
    assert (f"6 times ({time})" if time else "taken to be in no order") in text


@pytest.mark.parametrize("approximate", [False, True])
def test_row_order_units_origins_and_names_change_nothing(approximate, monkeypatch):
    force(monkeypatch, "vecchia" if approximate else "state space")
    data = correlated_panel(110, 5).sample(frac=0.8, random_state=0)
    first = stvcm.fit("v ~ income * s(t, k=4)", data, correlation=BOTH)
    moved = data.sample(frac=1, random_state=1).eval(
        "east = 1000 * x - 3e6\nnorth = 1000 * y + 4e6"
    )
    moved = moved.assign(when=12 * moved["t"] + 7, v=50 * moved["v"] + 1e4)
    errors = Correlation(["east", "north"], "when")
    second = stvcm.fit("v ~ income * s(when, k=4)", moved, correlation=errors)
    assert ("Vecchia" in words(second)) == approximate
    units = {"sd": 50, "range": 1000, "step": 12, "rho": 1, "spread": 1}
    expected = [value * units[name.split("_")[-1]] for name, value in first.correlation.items()]
    assert_allclose(second.correlation, expected, rtol=1e-3, atol=1e-6)
    assert_allclose(second.bse, 50 * first.bse, rtol=1e-4)


def test_degrees_dates_coords_and_geometry(data):
    plain = stvcm.fit("v ~ income", data, correlation=BOTH)
    table = data.assign(lon=data["x"] / 111.195, lat=(data["y"] - 200) / 111.195).drop(
        columns=["x", "y"]
    )
    table["date"] = pd.to_datetime(table["t"].astype(str))
    points = geopandas.points_from_xy(table["lon"], table["lat"], crs=4326)
    for given, space, options in [
        (table, ("lon", "lat"), {"lonlat": True}),
        (table, ("x", "y"), {"coords": ("lon", "lat"), "lonlat": True}),
        (geopandas.GeoDataFrame(table, geometry=points), ("x", "y"), {}),
    ]:
        fit = stvcm.fit("v ~ income", given, correlation=Correlation(space, "date"), **options)
        assert re.search(r"range [\d.]+ km.*after 365 days", words(fit))
        assert_allclose(
            fit.correlation.drop("time_step"), plain.correlation.drop("time_step"), rtol=0.02
        )
        assert_allclose(fit.predict(given[:3]), given["v"][:3], atol=1e-4)


def test_areas_are_placed_by_their_contacts_and_one_without_data_is_predicted():
    data, edges = stvcm.datasets.load_carolinas(), stvcm.datasets.load_carolinas_adjacency()
    data = data.query("year == 1990").set_index("fips", drop=False)
    graph = read_adjacency(edges, data["fips"], "fips")
    from scipy.sparse.csgraph import shortest_path
    from scipy.spatial.distance import pdist

    steps = shortest_path(graph.matrix(), unweighted=True)[np.triu_indices(140, 1)]
    assert np.corrcoef(steps, pdist(positions(graph.matrix())))[0, 1] > 0.98
    old, new = data.drop(data.index[::5]), data[::5]
    fit = stvcm.fit("pct_black ~ 1", old, correlation=Correlation("fips"), adjacency=edges)
    assert "steps between neighbours" in words(fit)
    by_centroid = stvcm.fit("pct_black ~ 1", old, correlation=Correlation(("x_km", "y_km")))
    assert np.corrcoef(fit.predict(new), by_centroid.predict(new))[0, 1] > 0.9


def test_groups_that_share_shocks_are_measured():
    truth = TRUTH.mask(TRUTH.index == "passing_shared", 0.7)
    data = correlated_panel(40, 8, 3, truth=truth)
    fit = stvcm.fit("v ~ income + s(t, k=8) | provider", data, correlation=BOTH)
    assert fit.correlation["passing_shared"] == pytest.approx(0.7, abs=0.1)
    assert "Between groups: correlation" in words(fit)
    assert 0 < fit.group_test("Intercept").pvalue <= 1
    assert (fit.band("Intercept", group="bank1", versus="bank2").table["se"] > 0).all()
    with pytest.warns(ModelWarning, match="has not seen"):
        stranger = fit.get_prediction(data[:8].assign(provider="new"))
    assert (stranger["se"] > 0.1).all()


def test_an_estimate_at_its_bound_is_reported(data):
    trend = data.assign(v=data["x"] / 20 + data["income"] + 0.1 * np.cos(data.index))
    assert "lasting field's range is at its upper bound" in words(
        stvcm.fit("v ~ income", trend, correlation=BOTH)
    )


def test_a_search_that_stops_early_says_so(data, monkeypatch):
    monkeypatch.setattr("stvcm.engine.optimize.MOST_STEPS", 1)
    with pytest.warns(ModelWarning, match="error model did not settle"):
        assert not stvcm.fit("v ~ income", data, correlation=BOTH).converged


def test_every_band_and_test_runs_without_a_warning(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(fit.shape_tests()) == 4 and len(fit.interaction_tests()) == 2
        assert fit.significant("income")["sign"].min() >= 0
        assert fit.rlrt("s(t)", method="bootstrap", n_sim=3).n_sim == 3
        labels = [(ax.get_xlabel(), ax.get_ylabel()) for ax in fit.check().plot().axes]
    assert labels[0][1] == "whitened residual" and labels[-1][0] == "distance in x, y"
    plt.close("all")


def test_saving_and_pickling_keep_the_errors(data, fit, tmp_path):
    fit.save(tmp_path / "fit.stvcm")
    new = data.assign(x=data["x"] * 0.99 + 2)[:20]
    for copy in (stvcm.load(tmp_path / "fit.stvcm"), pickle.loads(pickle.dumps(fit))):
        assert words(copy) == words(fit)
        assert_allclose(copy.get_prediction(new), fit.get_prediction(new))
        assert copy.rlrt("s(t)").statistic == pytest.approx(fit.rlrt("s(t)").statistic)


def test_the_regressor_kriges(data):
    old, new = data[data["t"] != 1999], data[data["t"] == 1999]
    scores = [
        clone(Regressor("income", correlation=errors))
        .fit(old, old["v"] - np.sin(old["t"] - 1996))
        .score(new, new["v"])
        for errors in (None, BOTH)
    ]
    assert scores[1] > scores[0] + 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": BOTH, "ar1": ("tract", "t")}, "Keep correlation="),
        ({"correlation": "spatial"}, 'use "auto"'),
        ({"correlation": "auto"}, "found no place or time"),
        (
            {"correlation": Correlation(("x", "north"))},
            "no column 'north', which correlation= needs",
        ),
        (
            {"correlation": Correlation("name")},
            "'name', which holds labels. For areas, pass adjacency=",
        ),
        ({"correlation": Correlation(time="name")}, "'name', which holds labels. Convert"),
        ({"correlation": Correlation(("x", "y"), "one")}, "Leave time= out"),
        ({"correlation": Correlation("half")}, "only 2 places"),
        ({"correlation": BOTH, "backend": "statsmodels"}, "MixedLM cannot fit correlation="),
        ({"correlation": BOTH, "adjacency": [(0, 1)]}, "nothing uses it"),
    ],
)
def test_bad_input(data, options, message):
    table = data.assign(name="p" + data["tract"].astype(str), one=1, half=data["tract"] % 2)
    with pytest.raises(ValueError, match=message):
        stvcm.fit("v ~ income", table, **options)


@pytest.mark.parametrize(
    "given", [{}, {"space": ("x", "x")}, {"space": 3}, {"space": "x", "time": "x"}]
)
def test_a_correlation_needs_different_columns(given):
    with pytest.raises(ValueError, match=r"space=|time="):
        Correlation(**given)


def test_a_fit_without_it_names_the_keyword_and_warns_once():
    data = correlated_panel(150, 6)
    fit = stvcm.fit("v ~ income * s(t, k=4) + s(x, y, k=6)", data, ar1=("tract", "t"))
    keyword = re.search(r"Add correlation=(stvcm.Correlation\(.*\)), in place of ar1=", words(fit))[
        1
    ]
    with pytest.warns(ModelWarning, match="neighbouring places") as caught:
        fit.rlrt("s(t)"), fit.band("income")
    assert len(caught) == 1 and caught[0].filename == __file__
    cured = stvcm.fit(fit.formula, data, correlation=eval(keyword))
    assert "Warnings" not in words(cured)
    near = [f.check()._variogram["semivariance"].iloc[0] for f in (fit, cured)]
    assert near[0] < 0.8 and near[1] == pytest.approx(1, abs=0.15)


def test_a_place_effect_does_not_hide_a_lasting_field():
    truth = pd.Series({"lasting_field_sd": 1.0, "lasting_range": 40.0, "noise_sd": 0.3})
    data = correlated_panel(150, 4, truth=truth)
    assert "neighbouring places" in words(stvcm.fit("error ~ s(x, y, k=5) + (1 | tract)", data))


def test_independent_errors_are_not_warned_of():
    data = stvcm.datasets.simulate_panel(100, 5)
    noises = np.random.default_rng(0).standard_t(4, (20, len(data)))
    fits = (stvcm.fit("v ~ s(t, k=4) + s(x, y, k=8)", data.assign(v=noise)) for noise in noises)
    assert sum("too confident" in words(fit) for fit in fits) <= 1


def test_the_placebo_test_exposes_a_wrong_error_model(tmp_path):
    data = correlated_panel(80, 5)
    data["z"] = np.exp(np.sin(data["x"] / 60) + np.cos(data["y"] / 50 + data["t"] / 3))
    fit = stvcm.fit("error ~ income + log(z) * s(x, y, k=8)", data)
    test = fit.placebo_test("log(z)", n_sim=19)
    assert list(test.table.index) == ["log(z)", "s(x,y):log(z)"]
    assert test.table["placebo_rate"].min() > 0.3 and "found too often" in repr(test)
    assert test.table["placebo_pvalue"].min() > 0.05
    test.save(tmp_path / "test.stvcm")
    assert repr(stvcm.load(tmp_path / "test.stvcm")) == repr(test)


def test_a_real_effect_beats_its_placebos(data):
    table = stvcm.fit("v ~ income", data, correlation=BOTH).placebo_test("income", n_sim=19).table
    assert table.loc["income", "placebo_pvalue"] == 1 / 20
    assert table.loc["income", "placebo_rate"] <= 4 / 19


def test_a_placebo_keeps_the_values_and_what_they_do_not_change_with(data, fit):
    from stvcm.inference.lookalikes import Lookalikes

    cells, cell = fit._model.error_model().cells, fit._model.error_model().cell
    values = (np.sin(cells.points[:, 0]) > 0)[cells.place[cell]].astype(float)
    drawn = Lookalikes.learn(cells, cell, values).draw(np.random.default_rng(0))
    assert drawn.sum() == values.sum() and (drawn != values).any()
    assert (pd.Series(drawn).groupby(cells.place[cell]).nunique() == 1).all()


@pytest.mark.parametrize(
    ("formula", "name", "message"),
    [
        ("v ~ income + s(x, y, k=5)", "Intercept", "replaces one covariate"),
        ("v ~ t + s(x, y, k=5)", "t", "also in"),
        ("v ~ income", "income", "shows neither"),
    ],
)
def test_what_has_no_placebo(data, formula, name, message):
    with pytest.raises(DataError, match=message):
        stvcm.fit(formula, data).placebo_test(name)
