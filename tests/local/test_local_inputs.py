"""Outcomes, coordinates and focal points as users give them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stvcm import DataError, FormulaError, ModelWarning, fit_local
from stvcm.datasets import simulate_land_use

pytestmark = pytest.mark.filterwarnings("ignore:At .* gamma < 0")

CELLS = simulate_land_use()
SPOTS = [(0.3, 0.1), (-0.5, 0.4)]


def fit(data=CELLS, formula="changed ~ distance + vacant", **options):
    return fit_local(formula, data, **{"coords": ("x", "y"), "at": SPOTS, **options})


@pytest.mark.parametrize(
    "outcome",
    [
        CELLS.changed == 1,
        CELLS.changed.astype(float),
        CELLS.changed.astype("boolean"),
        CELLS.changed.map({0: "no", 1: "yes"}),
        pd.Categorical.from_codes(CELLS.changed, ["same", "built"]),
    ],
)
def test_kinds_of_binary_outcome(outcome):
    assert_allclose(fit(CELLS.assign(changed=outcome)).params, fit().params)


@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        ({"changed": 1}, "changed ~ vacant", "'changed' has one class"),
        ({}, "vacant ~ distance", "'vacant' must have two classes.*gaussian"),
        ({"changed": CELLS.changed + 1}, "changed ~ vacant", r"I\(changed == 2\)"),
        ({"changed": CELLS.vacant > 0.4}, "changed ~ distance + vacant", "by 'vacant':"),
        ({"rare": CELLS.changed * (CELLS.x > 0.8)}, "changed ~ rare + vacant", "by 'rare':"),
        (
            {"changed": CELLS.vacant > CELLS.distance},
            "changed ~ vacant + x + distance",
            "by 'vacant', 'distance':",
        ),
        (
            {"twice": 2 * CELLS.vacant},
            "changed ~ vacant + twice",
            "'twice' is collinear with 'vacant'",
        ),
        ({"x": 0.3, "y": 0.1}, "changed ~ vacant", "same place"),
    ],
)
@pytest.mark.parametrize("family", ["probit", "logit"])
def test_unusable_data_are_named(columns, formula, message, family):
    with pytest.raises(DataError, match=message):
        fit(CELLS.assign(**columns), formula, family=family)


def test_one_overlapping_pair_is_not_separation():
    cells = CELLS.sort_values("vacant").assign(changed=[0] * 161 + [1, 0] + [1] * 161)
    with pytest.warns(ModelWarning) as caught:
        local = fit(cells, "changed ~ vacant")
    assert "nearly separated" in str(caught[0].message)
    assert np.isfinite(local.global_fit.params).all()


def test_exact_linear_fit_is_refused():
    with pytest.raises(DataError, match="exact function"):
        fit(CELLS.assign(z=1 + 2 * CELLS.vacant), "z ~ vacant", family="gaussian")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"family": "poisson"}, ValueError, "probit"),
        ({"gamma": np.nan}, ValueError, "finite number"),
        ({"gamma": 1e300}, ValueError, "per squared unit"),
        ({"gamma": "auto"}, ValueError, "finite number"),
        ({"formula": "changed ~ s(vacant)"}, FormulaError, "smooths"),
        ({"formula": "changed ~ vacant + offset(distance)"}, FormulaError, "offset"),
        ({"formula": "changed ~ 0"}, FormulaError, "coefficients|terms|nothing|empty"),
        ({"coords": None}, DataError, "coords="),
        ({"at": [1, 2, 3]}, DataError, "pairs of numbers"),
        ({"at": CELLS[["x"]]}, DataError, "no column 'y'"),
        ({"at": [(0, np.nan)]}, DataError, "missing coordinates"),
        ({"at": [(350, 50)]}, DataError, "units"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


def test_missing_rows_are_dropped_aloud_and_the_table_is_untouched():
    cells = CELLS.copy()
    cells.loc[3, "x"] = cells.loc[5, "vacant"] = np.nan
    before = cells.copy()
    with pytest.warns(ModelWarning, match="2 of 324"):
        local = fit(cells, at=None)
    pd.testing.assert_frame_equal(cells, before)
    pd.testing.assert_frame_equal(local.params, fit(CELLS.drop([3, 5]), at=None).params)
    assert np.flatnonzero(local.predict(cells).isna()).tolist() == [3, 5]
    assert local.predict(cells.loc[[3]]).isna().all()
    with pytest.raises(DataError, match="missing"):
        fit(cells, missing="raise")


def test_repeated_coordinates_share_a_fit_and_count_as_one_test():
    once, twice = fit(at=None), fit(pd.concat([CELLS, CELLS]), at=None)
    assert_allclose(twice.params, pd.concat([once.params] * 2), atol=1e-7)
    found = twice.diagnostics
    assert_allclose(found["pvalue_bonferroni"], (324 * found["pvalue"]).clip(upper=1))


def in_degrees(cells):
    return cells.assign(lon=cells.x / (111.195 * 0.5), lat=60 + cells.y / 111.195)


def test_degrees_give_gamma_per_square_km():
    cells = in_degrees(CELLS)
    local = fit(cells, coords=("lon", "lat"), lonlat=True, at=cells[150:155])
    assert_allclose(local.diagnostics["gamma"], fit(at=CELLS[150:155]).diagnostics["gamma"], 5e-3)
    assert "square km" in local.summary().as_text()


def test_geometry_and_points_in_another_crs():
    cells = in_degrees(CELLS)
    points = geopandas.points_from_xy(cells.lon, cells.lat)
    table = geopandas.GeoDataFrame(cells, geometry=points, crs=4326)
    local = fit(table, coords=None, at=table.geometry[:4].to_crs(3857))
    plain = fit(cells, coords=("lon", "lat"), lonlat=True, at=cells[:4])
    assert_allclose(local.params, plain.params, rtol=1e-6)
    assert_allclose(local.predict(table[9:12]), plain.predict(cells[9:12]), rtol=1e-6)
    table.loc[0, "geometry"] = None
    with pytest.warns(ModelWarning, match="geometry: 1"):
        assert fit(table, coords=None, at=table[1:2]).nobs == 323


def test_the_callers_functions_are_found():
    def percent(share):
        return 100 * share

    local = fit_local("changed ~ distance + percent(vacant)", CELLS, coords=("x", "y"), at=SPOTS)
    assert_allclose(local.tvalues, fit().tvalues, rtol=1e-6)


def test_binomial_means_logit_as_it_does_in_fit():
    assert_allclose(fit(family="binomial").params, fit(family="logit").params)
