"""Estimates against statsmodels and brute force, and what must not change them."""

import local_reference as reference
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stvcm import ModelWarning, fit_local
from stvcm.datasets import load_baltimore, simulate_land_use

XY = ["x", "y"]
FORMULAS = {
    "probit": "ac ~ price + age",
    "logit": "ac ~ price + age",
    "gaussian": "sqft ~ price + age",
}
HOUSES = load_baltimore()
X = sm.add_constant(HOUSES[["price", "age"]]).to_numpy(float)
pytestmark = pytest.mark.filterwarnings("ignore:At .* gamma < 0")
each_family = pytest.mark.parametrize("family", FORMULAS)


def fit_houses(family, data=HOUSES, **options):
    return fit_local(FORMULAS[family], data, coords=XY, family=family, **options)


def outcome(family):
    return HOUSES[FORMULAS[family].split()[0]].to_numpy(float)


def squares(row):
    return reference.squared_distances(HOUSES[XY], HOUSES[XY].iloc[row])


@each_family
def test_gamma_zero_is_statsmodels(family):
    model = {"probit": smf.probit, "logit": smf.logit, "gaussian": smf.ols}[family]
    peer = errors = model(FORMULAS[family], HOUSES).fit(disp=0)
    if family == "probit":  # Probit uses the observed information; GLM, like the paper, does not
        link = sm.families.Binomial(sm.families.links.Probit())
        errors = smf.glm(FORMULAS[family], HOUSES, family=link).fit(tol=1e-13)
    local = fit_houses(family, gamma=0)
    for ours in (local, local.global_fit):
        assert_allclose(ours.params / peer.params, 1, rtol=1e-8)
        assert_allclose(ours.bse / errors.bse, 1, rtol=1e-6)
        assert_allclose(ours.pvalues / errors.pvalues, 1, rtol=1e-4)
    assert_allclose(local.global_fit.table()[["lower", "upper"]], errors.conf_int(), rtol=1e-5)
    assert_allclose(local.diagnostics["loglik"], peer.llf, atol=1e-7)
    assert_allclose(local.predict(), peer.predict(), atol=1e-8)
    assert local.converged
    if family == "logit":
        assert_allclose(local.marginal_effects().iloc[0], peer.get_margeff().margeff, rtol=1e-7)
        assert_allclose(local.marginal_effects("se").iloc[0], peer.get_margeff().margeff_se, 1e-6)


@pytest.mark.parametrize(("family", "every"), [("probit", 1), ("logit", 10), ("gaussian", 10)])
def test_baltimore_reaches_the_brute_force_maximum(family, every):
    local, y = fit_houses(family), outcome(family)
    found, params = local.diagnostics, local.params.to_numpy()
    assert local.converged and (found["loglik"] >= local.global_fit.llf - 1e-9).all()
    for row in range(0, len(HOUSES), every):
        loglik, gamma = found["loglik"].iloc[row], found["gamma"].iloc[row]
        assert abs(loglik - reference.brute_force(family, X, y, squares(row))) < 1e-4
        assert abs(loglik - reference.loglik(family, X, y, squares(row), params[row], gamma)) < 1e-7


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("seed", range(4))
def test_flat_profiles_with_several_peaks(seed):
    rng = np.random.default_rng(seed)
    points, z, y = rng.random((80, 2)), rng.normal(size=80), rng.integers(0, 2, 80)
    local = fit_local(
        "event ~ z", {"event": y, "z": z, "x": points[:, 0], "y": points[:, 1]}, coords=XY
    )
    for row in range(0, 80, 5):
        d2 = reference.squared_distances(points, points[row])
        best = reference.brute_force("probit", sm.add_constant(z), y, d2, grid_size=41)
        assert abs(local.diagnostics["loglik"][row] - best) < 1e-4


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_standard_errors_are_the_papers(family):
    local = fit_houses(family)
    found, params = local.diagnostics, local.params.to_numpy()
    ours = np.column_stack([local.bse, found["gamma_se"]])
    for row, gamma in enumerate(found["gamma"]):
        covariance = reference.paper_covariance(family, X, squares(row), params[row], gamma)
        assert_allclose(ours[row], np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.parametrize("gamma", [None, 2e-4, -1e-4])
@pytest.mark.filterwarnings("ignore:At most focal points")
def test_linear_model_is_weighted_least_squares(gamma):
    local = fit_houses("gaussian", at=HOUSES[7:8], gamma=gamma)
    found = local.diagnostics.iloc[0]
    peer = sm.WLS(outcome("gaussian"), X, np.exp(-found["gamma"] * squares(7))).fit()
    assert_allclose(local.params.iloc[0], peer.params, rtol=1e-7)
    assert_allclose(local.bse.iloc[0], peer.bse, rtol=1e-7)
    assert_allclose([found["loglik"], found["sigma"] ** 2], [peer.llf, peer.scale], rtol=1e-7)
    assert_allclose(local.marginal_effects("se").iloc[0], peer.bse[1:], rtol=1e-7)
    if gamma is None:
        assert_allclose(found["gamma_se"], np.sqrt(2 / (len(X) * squares(7).var())))


@pytest.mark.parametrize("gamma", [3e-4, -2e-4])
@pytest.mark.filterwarnings("ignore:At most focal points")
def test_fixed_gamma_is_a_logit_on_rescaled_rows(gamma):
    local = fit_houses("logit", at=HOUSES[7:8], gamma=gamma)
    peer = sm.Logit(outcome("logit"), X / np.exp(gamma * squares(7))[:, None]).fit(disp=0)
    assert_allclose(local.params.iloc[0], peer.params, rtol=1e-7)
    assert_allclose(local.bse.iloc[0], peer.bse, rtol=1e-6)
    assert_allclose(local.diagnostics[["gamma", "loglik"]].iloc[0], [gamma, peer.llf])


def test_probit_marginal_effects_follow_the_delta_method():
    from scipy.stats import norm
    from statsmodels.tools.numdiff import approx_fprime

    local = fit_houses("probit", at=HOUSES[:1])
    beta, gamma = local.params.to_numpy()[0], local.diagnostics["gamma"].iloc[0]
    covariance = reference.paper_covariance("probit", X, squares(0), beta, gamma)[:3, :3]

    def effects(b):
        return norm.pdf(X @ b).mean() * b[1:]

    slope = approx_fprime(beta, effects, centered=True)
    assert_allclose(local.marginal_effects().iloc[0], effects(beta), rtol=1e-7)
    errors = np.sqrt(np.diag(slope @ covariance @ slope.T))
    assert_allclose(local.marginal_effects("se").iloc[0], errors, rtol=1e-5)


@each_family
@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_unit_and_origin_of_coordinates_change_only_gamma(family, unit):
    before = fit_houses(family)
    after = fit_houses(family, HOUSES.assign(x=(HOUSES.x + 1e6) * unit, y=(HOUSES.y - 4e6) * unit))
    assert_allclose(after.params, before.params, rtol=1e-6, atol=1e-9)
    assert_allclose(after.bse, before.bse, rtol=1e-6)
    assert_allclose(after.diagnostics["lr"], before.diagnostics["lr"], atol=1e-7)
    assert_allclose(after.diagnostics["gamma"] * unit**2, before.diagnostics["gamma"], atol=1e-11)


@each_family
def test_row_order_and_units_of_covariates_change_nothing(family):
    before = fit_houses(family)
    changed = HOUSES.assign(price=HOUSES.price * 1e6, age=1e6 + HOUSES.age)
    after = fit_houses(family, changed.sample(frac=1, random_state=0))
    columns = ["price", "age"]
    assert_allclose(after.tvalues.sort_index()[columns], before.tvalues[columns], atol=1e-6)
    assert_allclose(after.predict().sort_index(), before.predict(), atol=1e-6)


def test_other_focal_points_do_not_matter():
    some = HOUSES[5::40]
    expected = fit_houses("probit").params.loc[some.index]
    pd.testing.assert_frame_equal(fit_houses("probit", at=some).params, expected, rtol=1e-6)


def test_truth_is_recovered_where_the_model_holds():
    cells = simulate_land_use(120)
    local = fit_local("changed ~ distance + vacant", cells, coords=XY, at=(0.35, 0.05))
    assert (abs(local.params - [-0.6, -2, 3]) < 3 * local.bse).all(axis=None)
    found = local.diagnostics.iloc[0]
    assert abs(found["gamma"] - 1.2) < 3 * found["gamma_se"] < 0.3


def test_a_rising_profile_is_reported_at_the_bound():
    spread = np.exp(14 * squares(0) / squares(0).max())  # more than the bound allows
    houses = HOUSES.assign(sqft=spread * np.random.default_rng(0).normal(size=len(HOUSES)))
    with pytest.warns(ModelWarning, match="1 at bound"):
        local = fit_houses("gaussian", houses, at=houses[:1])
    assert not local.converged and local.bse.notna().all(axis=None)
    assert_allclose(local.diagnostics["gamma"] / 2 * np.ptp(squares(0)), reference.BOUND)


def test_local_separation_is_reported():
    cells = simulate_land_use()
    near = np.hypot(cells.x - 0.85, cells.y - 0.85) < 1.6
    cells["changed"] = np.where(near, cells.vacant > 0.35, cells.changed).astype(int)
    with pytest.warns(ModelWarning, match="separated"):
        local = fit_local("changed ~ vacant", cells, coords=XY, at=[(0.85, 0.85), (0.85, -0.85)])
    assert local.diagnostics["status"].tolist() == ["separated", "converged"]


@each_family
def test_a_gamma_that_leaves_one_row_fails_openly(family):
    with pytest.warns(ModelWarning, match="3 failed"):
        local = fit_houses(family, at=HOUSES[:3], gamma=100)
    assert local.params.isna().all(axis=None) and local.diagnostics["pvalue"].isna().all()
    assert "3 failed" in local.summary().as_text()


def test_a_point_equally_far_from_every_row_fails_openly():
    two_places = HOUSES.assign(x=HOUSES.dwell * 2.0, y=0.0)
    with pytest.warns(ModelWarning, match="1 failed"):
        local = fit_houses("probit", two_places, at=[(0, 0), (1, 0)])
    assert local.diagnostics["status"].tolist() == ["converged", "failed"]


def test_a_fixed_gamma_that_fits_badly_warns():
    with pytest.warns(ModelWarning, match="far worse than the global"):
        fit_houses("gaussian", gamma=2e-3)
