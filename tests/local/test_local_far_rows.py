"""A negative gamma: the warning, the marks, and the bound that rules it out."""

import warnings

import local_reference as reference
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from stvcm import ModelWarning, fit_local, load
from stvcm.datasets import load_baltimore, simulate_land_use

XY = ["x", "y"]
HOUSES = load_baltimore()


@pytest.fixture(scope="module")
def noisy_west():
    """The slope and the noise are both largest in the west, as for house prices."""
    rng = np.random.default_rng(0)
    x, y, z, noise = *rng.random((2, 300)), *rng.normal(size=(2, 300))
    return pd.DataFrame({"x": x, "y": y, "z": z, "v": (3 - 2 * x) * z + np.exp(-3 * x) * noise})


def test_far_rows_are_announced_and_marked(noisy_west):
    with pytest.warns(ModelWarning, match="describe the far rows.*kernel='bisquare'"):
        local = fit_local("v ~ z", noisy_west, coords=XY, family="gaussian")
    far, west = local.diagnostics["far_rows"], noisy_west.x < 0.2
    assert far.equals(local.diagnostics["gamma"] < 0) and far[west].all()
    assert local.params["z"][west].max() < 2  # the truth there is above 2.6
    assert f"{far.sum()} converged points that describe FAR rows" in local.summary().as_text()

    panel = local.plot("z").axes[0]
    assert_allclose(panel.lines[0].get_xydata(), noisy_west[XY][far])
    assert_allclose(panel.collections[-1].get_array(), local.params["z"][~far])
    assert f"far rows (gamma < 0): {far.sum()}" in panel.get_legend().get_texts()[0].get_text()
    plt.close("all")


def test_a_kernel_maps_the_same_data_the_right_way_round(noisy_west):
    local = fit_local("v ~ z", noisy_west, coords=XY, family="gaussian", kernel="bisquare")
    assert np.corrcoef(local.params["z"], 3 - 2 * noisy_west.x)[0, 1] > 0.95


def test_data_from_the_papers_model_do_not_warn():
    with warnings.catch_warnings(action="error"):
        local = fit_local("changed ~ distance + vacant", simulate_land_use(), coords=XY)
    assert local.diagnostics["far_rows"].any()


@pytest.mark.parametrize(("family", "response"), [("probit", "ac"), ("gaussian", "sqft")])
def test_the_bound_reaches_the_brute_force_maximum(family, response, tmp_path):
    formula = f"{response} ~ price + age"
    local = fit_local(formula, HOUSES, coords=XY, family=family, gamma="nonnegative")
    found, X = local.diagnostics, np.column_stack([np.ones(211), HOUSES[["price", "age"]]])
    for row in range(0, 211, 10):
        d2 = reference.squared_distances(HOUSES[XY], HOUSES[XY].iloc[row])
        best = reference.brute_force(family, X, HOUSES[response].values, d2, nonnegative=True)
        assert abs(found["loglik"][row] - best) < 1e-4

    zero = found["gamma"] == 0
    assert local.converged and 0 < zero.sum() < 211 and not found["far_rows"].any()
    assert_allclose(local.params[zero] / local.global_fit.params, 1, rtol=1e-6)
    assert (found["pvalue"][zero] == 1).all()
    if family == "probit":
        assert_allclose(found["pvalue"][~zero], stats.norm.sf(np.sqrt(found["lr"][~zero])))

    local.save(tmp_path / "fit.stvcm")
    moved = HOUSES.assign(x=HOUSES.x + 1e-7)  # so that each place is fitted afresh
    assert_allclose(load(tmp_path / "fit.stvcm").predict(moved), local.predict(), rtol=1e-5)


def test_the_overall_test_keeps_the_bound():
    cells = simulate_land_use(gamma=0)
    local = fit_local(
        "changed ~ distance + vacant", cells, coords=XY, at=(0.3, 0.3), gamma="nonnegative"
    )
    at_bound = (local.homogeneity_test(n_sim=60).null_distribution == 0).sum()
    assert stats.binomtest(int(at_bound), 60).pvalue > 0.001
