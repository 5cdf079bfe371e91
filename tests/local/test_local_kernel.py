"""Kernel regression against mgwr, statsmodels and brute force, and its faulty windows."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas
import local_reference as reference
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from stvcm import DataError, LocalFit, ModelWarning, fit_local, load
from stvcm.datasets import load_baltimore, simulate_land_use
from stvcm.local.kernel import model, scores

XY = ["x", "y"]
HOUSES, CELLS = load_baltimore(), simulate_land_use()
MGWR = json.loads((Path(__file__).parent / "reference/mgwr_answers.json").read_text())
X = sm.add_constant(HOUSES[["sqft", "age"]]).to_numpy(float)
each_case = pytest.mark.parametrize(
    "case", MGWR["cases"], ids=lambda case: "-".join(map(str, case["options"].values()))
)


def fit(formula="price ~ sqft + age", data=HOUSES, **options):
    defaults = {"coords": XY, "family": "gaussian", "kernel": "bisquare"}
    return fit_local(formula, data, **defaults | options)


def weights(place, *kernel, data=HOUSES):
    return reference.kernel_weights(reference.squared_distances(data[XY], place), *kernel)


@each_case
def test_equal_bandwidth_gives_mgwrs_answers(case):
    local = fit(case["formula"], bandwidth=case["bandwidth"], **case["options"])
    kept, bse = slice(None, None, MGWR["every"]), np.array(case["bse"])
    assert np.abs((local.params.to_numpy()[kept] - case["params"]) / bse).max() < 1e-6
    assert_allclose(local.bse[kept], bse, rtol=1e-6)
    assert_allclose([local.aicc, local.edf], [case["aicc"], case["edf"]], atol=1e-4, rtol=0)
    if "cv" in case:
        assert_allclose(local._score.cv, case["cv"], rtol=1e-8)


@each_case
@pytest.mark.filterwarnings("ignore:Not all of the 211")
def test_the_search_does_no_worse_than_mgwrs(case):
    assert fit(case["formula"], **case["options"]).aicc <= case["searched_aicc"] + 1e-6


@pytest.mark.parametrize("criterion", ["aicc", "cv"])
@pytest.mark.parametrize("kernel", ["bisquare", "gaussian"])
def test_the_search_finds_the_best_of_all_counts(kernel, criterion):
    local = fit(kernel=kernel, bandwidth=criterion)
    every = scores.score(local._model, range(211, 7 if kernel == "gaussian" else 19, -1))
    assert local.bandwidth == min(every, key=lambda found: getattr(found, criterion)).bandwidth


@pytest.mark.parametrize("kernel", [("bisquare", 120, True), ("gaussian", 25.0, False)])
def test_probit_is_a_weighted_glm_with_a_sandwich(kernel):
    place, options = (
        (915.5, 550.5),
        dict(zip(["kernel", "bandwidth", "adaptive"], kernel, strict=True)),
    )
    local, w = (
        fit("ac ~ sqft + age", family="probit", at=[place], **options),
        weights(place, *kernel),
    )
    family = sm.families.Binomial(sm.families.links.Probit())
    peer = sm.GLM(HOUSES["ac"][w > 0], X[w > 0], family, var_weights=w[w > 0]).fit(tol=1e-13)
    assert_allclose(local.params.iloc[0], peer.params, rtol=1e-6)
    t, bread = X @ peer.params, peer.cov_params().to_numpy()
    information = stats.norm.pdf(t) ** 2 / (stats.norm.cdf(t) * stats.norm.sf(t))
    covariance = bread @ (X.T * w**2 * information) @ X @ bread
    assert_allclose(local.bse.iloc[0], np.sqrt(np.diag(covariance)), rtol=1e-5)
    assert_allclose(local.diagnostics["effective_rows"], w.sum() ** 2 / (w @ w), rtol=1e-6)


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_binary_cross_validation_is_near_refitting_without_each_row(family):
    link = {"probit": sm.families.links.Probit, "logit": sm.families.links.Logit}[family]
    cells, deviances = simulate_land_use(10, gamma=0.3), []
    design, y = sm.add_constant(cells["vacant"].to_numpy()), cells["changed"].to_numpy()
    for row, place in enumerate(cells[XY].to_numpy()):
        w, rest = weights(place, "gaussian", 0.6, False, data=cells), np.arange(100) != row
        peer = sm.GLM(
            y[rest], design[rest], sm.families.Binomial(link()), var_weights=w[rest]
        ).fit()
        deviances.append(-2 * stats.bernoulli.logpmf(y[row], peer.predict(design[row])))
    local = fit(
        "changed ~ vacant", cells, family=family, kernel="gaussian", bandwidth=0.6, adaptive=False
    )
    in_sample = -2 * stats.bernoulli.logpmf(y, local.predict()).mean()
    assert (local._score.cv - in_sample) / (np.mean(deviances) - in_sample) == pytest.approx(1, 0.1)


@pytest.mark.parametrize("family", ["gaussian", "logit", "probit"])
def test_an_endless_bandwidth_is_the_global_model(family):
    local = fit("ac ~ sqft + age", family=family, bandwidth=1e9, adaptive=False)
    assert_allclose(local.params / local.global_fit.params, 1, rtol=1e-7)
    assert_allclose(local.pvalues / local.global_fit.pvalues, 1, rtol=1e-5)
    assert local.edf == pytest.approx(3, abs=1e-4)
    assert scores.global_aicc(local._model) == pytest.approx(local.aicc, abs=1e-4)


@pytest.mark.parametrize(
    "kernel", [("bisquare", 40, True), ("gaussian", 6, True), ("bisquare", 0.07, False)]
)
def test_skipping_far_rows_changes_nothing(kernel):
    """Enough clustered rows for many groups, each of which reaches only a part of the data."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.beta(0.7, 0.9, (2500, 4)), columns=[*XY, "z", "v"])
    local = fit(
        "v ~ z", data, **dict(zip(["kernel", "bandwidth", "adaptive"], kernel, strict=True))
    )
    for row in range(0, 2500, 25):
        root = np.sqrt(weights(data[XY].iloc[row], *kernel, data=data))
        expected = np.polyfit(data["z"], data["v"], 1, w=root)[::-1]
        assert_allclose(local.params.iloc[row], expected, atol=1e-5)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_order_units_and_origins_change_nothing(family, adaptive):
    changed = HOUSES.assign(x=(HOUSES.x + 1e6) * 1e3, y=HOUSES.y * 1e3, sqft=HOUSES.sqft * 1e6)
    changed = changed.assign(age=changed.age + 1e5).sample(frac=1, random_state=0)
    formula = "price ~ sqft + age" if family == "gaussian" else "ac ~ sqft + age"
    options = {"family": family, "kernel": "gaussian", "adaptive": adaptive}
    before, after = fit(formula, **options), fit(formula, changed, **options)
    assert after.bandwidth == pytest.approx(before.bandwidth * (1 if adaptive else 1e3), 3e-4)
    for table in ("tvalues", "pvalues_adjusted"):
        ours, expected = (getattr(one, table)[["sqft", "age"]] for one in (after, before))
        assert_allclose(ours.sort_index(), expected, atol=2e-3)


def test_adjusted_pvalues_match_a_plain_wild_bootstrap():
    noise = np.random.default_rng(0).normal(size=211) * np.exp((HOUSES.x.to_numpy() - 900) / 50)
    local = fit("noise ~ sqft + age", HOUSES.assign(noise=noise), bandwidth=100)
    windows = [weights(place, "bisquare", 100, True) for place in HOUSES[XY].to_numpy()]
    solvers = np.array([np.linalg.solve((X.T * w) @ X, X.T * w) for w in windows])
    hat = np.einsum("ij,ijk->ik", X, solvers)
    left_out = (noise - hat @ noise) / (1 - np.diag(hat))
    errors = np.random.default_rng(1).choice([-1, 1], (211, 20_000)) * left_out[:, None]
    nearby = np.sqrt([np.average(left_out**2, weights=w) for w in windows])
    bse = local.bse["sqft"].to_numpy()
    se = np.maximum(bse, np.linalg.norm(solvers[:, 1], axis=1) * nearby)
    largest = abs(solvers[:, 1] @ errors / se[:, None]).max(axis=0)
    expected = (largest > (stats.norm.isf(local.pvalues["sqft"] / 2) * bse / se)[:, None]).mean(
        axis=1
    )
    assert expected.min() < 0.9  # or the comparison would be of ones
    assert_allclose(local.pvalues_adjusted["sqft"], expected, atol=0.05)  # 3 errors of 999 draws


def test_one_noisy_district_does_not_hide_an_effect_elsewhere():
    noise = np.random.default_rng(0).normal(size=len(CELLS)) * np.where(CELLS.x > 0.7, 5, 0.5)
    local = fit("v ~ vacant", CELLS.assign(v=7 * CELLS.vacant + noise), bandwidth=60)
    assert (local.pvalues_adjusted["vacant"][CELLS.x < 0] < 0.05).mean() > 0.8


def test_one_window_of_a_binary_model_needs_no_adjustment():
    local = fit("ac ~ sqft + age", family="probit", bandwidth=120, at=HOUSES[:1])
    assert_allclose(local.pvalues_adjusted, local.pvalues, atol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_a_collinear_window_names_its_column(family):
    cells = CELLS.assign(east=(CELLS.x > 0.3) * 1.0)
    with pytest.warns(ModelWarning, match="collinear.*At fault: 'east'"):
        local = fit("changed ~ vacant + east", cells, family=family, bandwidth=0.8, adaptive=False)
    found = local.diagnostics
    one_side = [
        cells.east[weights(p, "bisquare", 0.799, False, data=cells) > 0].nunique() == 1
        for p in cells[XY].to_numpy()
    ]
    assert (found["status"] == "collinear").tolist() == one_side
    assert set(found["column"][one_side]) == {"east"} and local.params[one_side].isna().all(
        axis=None
    )
    sound = found["status"] == "converged"
    assert (local.bse[sound] > 0).all(axis=None) and local.pvalues_adjusted[~sound].isna().all(
        axis=None
    )
    assert len(local.plot("vacant").axes[0].lines[0].get_xdata()) == (~sound).sum()
    with pytest.warns(ModelWarning, match="collinear"):
        assert local.predict(cells[:1].assign(x=-0.86)).isna().all()
    plt.close("all")


@pytest.mark.parametrize("family", ["probit", "logit"])
@pytest.mark.parametrize(
    ("in_corner", "column"),
    [(CELLS.vacant > 0.35, "vacant"), (0, "changed"), (CELLS.vacant > CELLS.x - 0.2, "x, vacant")],
)
def test_a_separated_window_names_its_column(family, in_corner, column):
    corner = np.hypot(CELLS.x - 0.85, CELLS.y - 0.85) < 1
    cells = CELLS.assign(changed=np.where(corner, in_corner, CELLS.changed))
    with pytest.warns(ModelWarning, match="1 separated"):
        local = fit(
            "changed ~ x + vacant",
            cells,
            family=family,
            bandwidth=70,
            at=[(0.85, 0.85), (-0.2, -0.2)],
        )
    assert local.diagnostics["status"].tolist() == ["separated", "converged"]
    assert local.diagnostics["column"].tolist() == [column, ""]
    assert local.pvalues.iloc[0].isna().all()


def test_a_search_stopped_by_a_rare_column_says_so():
    with pytest.warns(ModelWarning, match="search stopped.*'citcou'"):
        assert fit("price ~ sqft + citcou").converged


def test_windows_that_interpolate_say_so():
    with pytest.warns(ModelWarning) as caught:
        local = fit(bandwidth=3)
    assert any("fit the rows exactly" in str(one.message) for one in caught)
    assert local.bse.isna().all(axis=None) and "inf" in local.summary().as_text()
    with pytest.raises(DataError, match="no AICc"):
        local.homogeneity_test()


@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_a_window_without_rows_is_flagged(family):
    options = {"family": family, "bandwidth": 0.6, "adaptive": False, "at": [(2, 2)]}
    with pytest.warns(ModelWarning, match="1 collinear"):
        local = fit("changed ~ vacant", CELLS, **options)
    assert local.pvalues_adjusted.isna().all(axis=None)
    assert local.diagnostics["effective_rows"].tolist() == [0]
    assert "0 of 1" in local.summary().as_text() and not local.plot("vacant").axes[0].child_axes
    plt.close("all")


def test_rows_that_share_a_place():
    """Each place has more rows than the bandwidth, so it gets a regression of its own."""
    data = HOUSES.assign(x=HOUSES.citcou, y=0.0)
    local = fit(data=data, bandwidth=20)
    for rows in (data.x == 0, data.x == 1):
        assert_allclose(
            local.params[rows] / sm.OLS(data.price[rows], X[rows]).fit().params.values, 1
        )
    assert local.edf == pytest.approx(6)


def test_degrees_give_a_bandwidth_in_km():
    cells = CELLS.assign(lon=CELLS.x / (111.195 * 0.5), lat=60 + CELLS.y / 111.195)
    options = {"formula": "vacant ~ distance", "data": cells, "bandwidth": 0.9, "adaptive": False}
    local = fit(coords=("lon", "lat"), lonlat=True, **options)
    assert_allclose(local.params, fit(**options).params, atol=0.003)
    assert "0.9 km" in local.summary().as_text()


def test_overall_test_searches_again_and_finds_a_varying_slope():
    test = fit().homogeneity_test(n_sim=19)
    peer = sm.OLS(HOUSES["price"], X).fit()
    constant = sm.tools.eval_measures.aicc(peer.llf, 211, 4)
    assert test.statistic == pytest.approx(constant - fit().aicc) and test.pvalue == 0.05
    given = fit(bandwidth=53).homogeneity_test(n_sim=19)
    assert (test.null_distribution > given.null_distribution).all()


def test_new_places_workers_maps_and_files(tmp_path, monkeypatch):
    local, new = fit(), HOUSES[:5].assign(x=HOUSES.x + 0.5)
    assert isinstance(local, LocalFit) and isinstance(local.bandwidth, int)
    elsewhere = fit(at=new)
    assert elsewhere.aicc == local.aicc
    assert_allclose(local.predict(new), (elsewhere.params * X[:5]).sum(axis=1))
    assert_allclose(local.marginal_effects("se"), local.bse[["sqft", "age"]])

    monkeypatch.setattr(model, "_TASK_PAIRS", 1)
    with ThreadPoolExecutor(2) as pool:
        shared = fit("vacant ~ distance", CELLS, executor=pool)
    assert shared.params.equals(fit("vacant ~ distance", CELLS).params)

    significant = local.pvalues_adjusted["age"] < 0.05
    assert_allclose(
        local.plot("age").axes[0].collections[-1].get_array(), local.params["age"][significant]
    )
    squares = geopandas.GeoSeries.from_xy(HOUSES.x, HOUSES.y).buffer(1, cap_style="square")
    assert len(local.plot(["radius", "sqft"], polygons=squares).axes) == 2
    plt.close("all")

    local.save(tmp_path / "fit.stvcm")
    for copy in (load(tmp_path / "fit.stvcm"), pickle.loads(pickle.dumps(local))):
        assert copy.summary().as_text() == local.summary().as_text()
        assert copy.predict(new).equals(local.predict(new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "bisqare"}, "Did you mean 'bisquare'"),
        ({"bandwidth": "aic"}, "Did you mean 'aicc'"),
        ({"bandwidth": -1}, "positive number"),
        ({"bandwidth": np.nan}, "positive number"),
        ({"bandwidth": 40.5}, "whole number.*adaptive=False"),
        ({"bandwidth": 5000}, "from 2 to 211"),
        ({"adaptive": "no"}, "adaptive='no'"),
        ({"gamma": 0}, "without a kernel"),
        ({"kernel": None, "bandwidth": 50}, "need a kernel"),
        ({"kernel": None, "adaptive": False}, "need a kernel"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
