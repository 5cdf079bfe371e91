"""Tests, predictions, maps and saving."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from stvcm import DataError, ModelWarning, fit_local
from stvcm.datasets import simulate_land_use
from stvcm.local.variance import model
from stvcm.storage.files import load

pytestmark = pytest.mark.filterwarnings("ignore:At .* gamma < 0")

CELLS = simulate_land_use()


def fit(data=CELLS, **options):
    return fit_local("changed ~ distance + vacant", data, coords=("x", "y"), **options)


@pytest.fixture(scope="module")
def local():
    return fit()


def test_likelihood_ratios_and_their_adjustment(local):
    found = local.diagnostics
    assert_allclose(found["lr"], 2 * (found["loglik"] - local.global_fit.llf))
    assert_allclose(found["pvalue"], stats.chi2.sf(found["lr"], 1))
    for column, method in (("pvalue_adjusted", "fdr_bh"), ("pvalue_bonferroni", "bonferroni")):
        assert_allclose(found[column], multipletests(found["pvalue"], method=method)[1])


def test_linear_pvalues_allow_for_heavy_tails():
    cells = CELLS.assign(changed=np.random.default_rng(0).standard_t(4, len(CELLS)))
    local = fit(cells, family="gaussian", at=CELLS[::40])
    residuals = cells["changed"] - fit(cells, family="gaussian", gamma=0).predict()
    factor = (stats.kurtosis(residuals, fisher=False) - 1) / 2
    assert_allclose(local.diagnostics["pvalue"], stats.chi2.sf(local.diagnostics["lr"] / factor, 1))
    assert f"lr / {factor:.2f}" in local.summary().as_text()


def test_a_new_place_gets_its_own_model(local):
    new = pd.DataFrame(
        {"x": [0.01, 0.85], "y": [0.3, 0.85], "distance": 0.3, "vacant": 0.5}, [7, 7]
    )
    expected = stats.norm.cdf(fit(at=new).params @ [1, 0.3, 0.5])
    assert_allclose(local.predict(new), expected, rtol=1e-6)
    assert local.predict(new).index.tolist() == [7, 7]
    assert_allclose(fit(at=new).predict(), local.predict(), atol=1e-7)


def test_tables_are_copies(local):
    before = local.summary().as_text()
    for table in (local.params, local.focal_points, local.global_fit.params):
        table.iloc[:] = 0.0
    found = local.diagnostics
    found.loc[:, "loglik"] = 0.0
    assert local.summary().as_text() == before


def test_overall_test_finds_strong_heterogeneity():
    local = fit(simulate_land_use(36), at=CELLS[::40])
    test = local.homogeneity_test(n_sim=19)
    assert test.statistic == local.diagnostics["lr"].max() > test.critical_value
    assert test.pvalue == 0.05 and "pvalue<=0.05" in repr(test)
    assert test.critical_value == pytest.approx(
        test.null_distribution.max() * (1 + 1e-8), rel=1e-14
    )


@pytest.mark.parametrize("family", ["probit", "gaussian"])
def test_null_distribution_at_one_point_is_chi_square(family):
    rng = np.random.default_rng(0)
    cells = simulate_land_use(gamma=0)
    if family == "gaussian":
        cells["changed"] = rng.normal(size=len(cells))
    test = fit(cells, at=(0.3, 0.3), family=family).homogeneity_test(n_sim=60)
    assert stats.kstest(test.null_distribution, stats.chi2(1).cdf).pvalue > 0.001


def test_overall_test_with_gamma_zero_and_too_few_replicates():
    with pytest.warns(ModelWarning, match="never reject"):
        test = fit(at=CELLS[:3], gamma=0).homogeneity_test(n_sim=5)
    assert test.pvalue == 1 and test.critical_value == np.inf and "pvalue=1" in repr(test)


def test_workers_and_task_size_change_nothing(local, monkeypatch, capsys):
    monkeypatch.setattr(model, "_TASK_POINTS", 100)
    with ThreadPoolExecutor(2) as pool:
        shared = fit(executor=pool, progress=True)
        test = shared.homogeneity_test(n_sim=4, level=0.5, executor=pool)
    assert "4/4" in capsys.readouterr().err
    assert_allclose(shared.params, local.params, atol=1e-9)
    alone = local.homogeneity_test(n_sim=4, level=0.5)
    assert_allclose(test.null_distribution, alone.null_distribution)


def test_maps_mute_what_is_not_significant(local):
    figure = local.plot(["vacant", "gamma"])
    grey, coloured = figure.axes[1].collections
    significant = local.diagnostics["pvalue_adjusted"] < 0.05
    assert_allclose(coloured.get_array(), local.diagnostics["gamma"][significant])
    assert_allclose(grey.get_offsets(), local.focal_points[~significant])
    assert figure.axes[0].get_title() == "Local effect of vacant on changed"
    assert len(local.plot().axes) == 3

    squares = geopandas.GeoSeries.from_xy(CELLS.x, CELLS.y).buffer(0.05, cap_style="square")
    figure, ax = plt.subplots()
    assert local.plot("vacant", polygons=squares, ax=ax) is figure
    assert len(ax.collections[0].get_paths()) == 324
    with pytest.raises(ValueError, match="Did you mean 'vacant'"):
        local.plot("vacent")
    plt.close("all")


def test_a_map_without_colour_has_no_colour_bar(local):
    assert local.plot("vacant").axes[0].child_axes
    panel = local.plot("lr", level=1 - 1e-12).axes[0]
    assert not panel.child_axes and "324 of 324" in panel.get_legend().get_texts()[0].get_text()
    plt.close("all")


def test_too_much_work_is_refused(local):
    with pytest.raises(DataError, match=r"n_sim=.*limit is 100,000"):
        local.homogeneity_test(n_sim=10**10)
    with pytest.raises(DataError, match=r"at=.*limit is 1,000,000"):
        fit(at=np.zeros((1_000_001, 2)))


def test_saving_and_pickling(local, tmp_path):
    local.save(tmp_path / "fit.stvcm")
    new = CELLS[:2].assign(x=0.01)
    for copy in (load(tmp_path / "fit.stvcm"), pickle.loads(pickle.dumps(local))):
        assert copy.summary().as_html() == local.summary().as_html()
        assert_array_equal(copy.predict(new), local.predict(new))
    test = local.homogeneity_test(n_sim=1, level=0.5)
    test.save(tmp_path / "test.stvcm")
    assert repr(load(tmp_path / "test.stvcm")) == repr(test)


def test_the_first_file_format_still_opens():
    saved, fresh = load(Path(__file__).parents[1] / "saved/local-v1.stvcm"), fit(at=CELLS[::40])
    pd.testing.assert_frame_equal(saved.diagnostics, fresh.diagnostics, rtol=1e-5)
    assert_allclose(saved.bse, fresh.bse, rtol=1e-6)
    assert_allclose(saved.predict(CELLS[:3]), fresh.predict(CELLS[:3]), rtol=1e-6)
