"""The engine's routes, derivatives and optima, against plain algebra and statsmodels."""

import re
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import stvcm
from stvcm.datasets import load_carolinas, simulate_panel
from stvcm.design import design
from stvcm.engine import newton
from stvcm.engine.gaussian import fit_reml
from stvcm.engine.generalized import laplace
from stvcm.engine.reml import GaussianMode
from stvcm.linalg import columns
from stvcm.linalg.columns import Columns
from stvcm.linalg.kronecker import PanelColumns

SMOOTHS = "(s(t, k=4) + s(x, y, k=7) + ti(t, x, y))"


@pytest.fixture(scope="module")
def data():
    data = simulate_panel(30, 6, 2, noise=0.5).sample(frac=0.9, random_state=0)
    rng = np.random.default_rng(0)
    mean = np.exp(1 + data["access"] / 5)
    return data.assign(
        w=rng.uniform(0.5, 2, len(data)),
        count=rng.poisson(mean),
        yes=(rng.uniform(size=len(data)) < mean / (3 + mean)).astype(int),
        amount=rng.gamma(5, mean / 5),
    )


@pytest.mark.parametrize("route", [Columns, PanelColumns])
def test_both_routes_equal_the_written_out_matrix(data, route, monkeypatch):
    monkeypatch.setattr(design, "choose_route", route)
    monkeypatch.setattr(columns, "CHUNK_VALUES", 500)
    fit = stvcm.fit(f"access ~ income * {SMOOTHS} + black:s(x, y, k=5) + s(hispanic)", data)
    rows = fit._model.rows().groups[0].columns
    assert type(rows) is route
    X, rng = rows.dense(slice(None)), np.random.default_rng(0)
    weights, b, root = (
        rng.normal(size=len(X)),
        rng.normal(size=X.shape[1]),
        rng.normal(size=X.shape),
    )
    matrix = root.T @ root
    assert_allclose(rows.gram(weights), X.T @ (weights[:, None] * X), atol=1e-10)
    assert_allclose(rows.multiply(b), X @ b, atol=1e-11)
    assert_allclose(rows.transposed(weights), X.T @ weights, atol=1e-11)
    assert_allclose(rows.quadratic(matrix), np.diag(X @ matrix @ X.T), rtol=1e-11)


def test_panels_and_scattered_points_choose_their_routes(data):
    for table, route in ((data, PanelColumns), (data.assign(x=data["x"] + data["w"]), Columns)):
        fit = stvcm.fit(f"access ~ {SMOOTHS}", table)
        assert type(fit._model.rows().groups[0].columns) is route


def differences(function, at):
    steps = np.diag(1e-4 * at)
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in steps])


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize(
    "right",
    [
        f"income * {SMOOTHS}",
        "te(t, x, y, d=c(1, 2), k=c(4, 6))",
        f"{SMOOTHS} + (1|tract) | provider",
    ],
)
def test_gaussian_derivatives_equal_finite_differences(data, right, restricted):
    solution = stvcm.fit(f"access ~ {right}", data)._model.solution
    at = np.linspace(0.02, 0.2, len(solution.variances))

    def mode(v):
        system = solution.factor.system
        return GaussianMode(solution.products, system, solution.penalty, v, restricted)

    slopes = mode(at).derivatives()
    assert_allclose(slopes.gradient, differences(lambda v: mode(v).criterion, at), rtol=1e-5)
    expected = differences(lambda v: mode(v).derivatives().gradient, at)
    assert_allclose(slopes.hessian, expected, rtol=1e-5, atol=1e-8 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore:Overdispersion")
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", "poisson"),
        ("yes", "probit"),
        ("amount", "gamma"),
        ("count", sm.families.NegativeBinomial(alpha=0.2)),
    ],
)
def test_laplace_gradient_equals_finite_differences(data, response, family):
    model = stvcm.fit(f"{response} ~ {SMOOTHS} + (1 | tract)", data, family=family)._model
    solution = model.solution
    search = laplace.Modes(model.rows(), solution.family, solution.penalty, True, solution)
    at = np.linspace(0.02, 0.2, len(solution.variances))
    expected = differences(lambda v: search.evaluate(v).criterion, at)
    assert_allclose(search.evaluate(at).derivatives().gradient, expected, rtol=1e-4)


def test_the_better_of_two_optima_is_found():
    solution = stvcm.fit("log(income) ~ s(density, k=30)", load_carolinas())._model.solution
    curve = np.array(
        [
            fit_reml(solution.products, solution.penalty, start=v, held=np.array([True])).criterion
            for v in np.logspace(-3, 6, 40)[:, None]
        ]
    )
    assert (np.diff(np.sign(np.diff(curve))) > 0).sum() == 2
    assert solution.criterion <= curve.min()


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("right", [f"income + {SMOOTHS}", "s(t, k=4) + (1 | tract) | provider"])
def test_the_backends_agree(data, right, method):
    options = {"weights": "w", "method": method}
    native = stvcm.fit(f"access ~ {right}", data, **options)
    mixed = stvcm.fit(f"access ~ {right}", data, backend="statsmodels", **options)
    assert mixed.converged
    assert "MixedLM" in str(mixed.summary())
    assert_allclose(mixed.fittedvalues, native.fittedvalues, atol=1e-4 * data["access"].std())
    assert_allclose(mixed.bse, native.bse, rtol=1e-3)
    assert mixed.llf == pytest.approx(native.llf, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Overdispersion", "ignore:.*does not respect the domain")
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("access", sm.families.Gaussian()),
        ("amount", sm.families.Gaussian(sm.families.links.Log())),
        ("count", sm.families.Poisson()),
        ("count", sm.families.NegativeBinomial(alpha=0.3)),
        ("yes", sm.families.Binomial(sm.families.links.CLogLog())),
        ("amount", sm.families.InverseGaussian(sm.families.links.Log())),
        ("amount", sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_without_smooths_it_is_statsmodels_glm(data, response, family):
    formula = f"{response} ~ income * provider + black"
    ours = stvcm.fit(f"{formula} + offset(w / 10)", data, family=family)
    theirs = smf.glm(formula, data, family=family, offset=data["w"] / 10).fit(tol=1e-12)
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-6)
    unscaled = ours.bse[theirs.params.index] / np.sqrt(ours.scale)
    assert_allclose(unscaled, theirs.bse / np.sqrt(theirs.scale), rtol=1e-5)


def test_a_variance_of_zero_is_exact_and_reported(data):
    noise = np.random.default_rng(0).normal(size=len(data))
    line = data.assign(
        z=data["t"] + noise - data.assign(e=noise).groupby("t")["e"].transform("mean")
    )
    fit = stvcm.fit("z ~ s(t, k=5)", line)
    assert fit.smooth_table().loc["s(t)", "variance"] == 0
    assert fit.edf == pytest.approx(2)
    assert re.search(r"as zero.*s\(t\)", " ".join(str(fit.summary()).split()))


def test_a_fit_that_stops_early_says_so(data, monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 1)
    with pytest.warns(stvcm.ModelWarning, match="did not converge"):
        fit = stvcm.fit(f"access ~ {SMOOTHS}", data)
    assert not fit.converged
    assert "NOT converged" in repr(fit)
    assert "did not converge" in " ".join(str(fit.summary()).split())


def test_cross_products_add_over_rows(data):
    model = stvcm.fit(f"access ~ {SMOOTHS} + (1 | tract) | provider", data)._model
    rows = model.rows()
    half = np.arange(len(rows.y)) % 2
    parts = [replace(rows, weights=w).products(w, rows.y - rows.offset) for w in (half, 1 - half)]
    total, whole = parts[0] + parts[1], model.solution.products
    assert total.nobs == whole.nobs
    assert_allclose(total.rhs, whole.rhs, atol=1e-9)
    assert_allclose(total.gram.cross, whole.gram.cross, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("right", [f"income * {SMOOTHS}", "te(t, x, y, d=c(1, 2), k=c(3, 5))"])
def test_sparse_binary_data_converge(right, seed):
    data = simulate_panel(25, 6, seed=seed)
    data["yes"] = np.random.default_rng(seed).logistic(size=len(data)) < data["access"] / 3
    fit = stvcm.fit(f"yes ~ {right}", data, family="binomial")
    assert fit.converged
    assert fit._model.solution.steps < 30


def test_a_wide_models_own_start_for_rho_leads_to_the_same_fit(monkeypatch):
    data = simulate_panel(150, 8)
    data["access"] += np.random.default_rng(0).normal(size=(150, 8)).cumsum(axis=1).ravel()
    arguments = f"access ~ income * {SMOOTHS} + (1 | tract)", data
    careful = stvcm.fit(*arguments, ar1=("tract", "t"))
    monkeypatch.setattr("stvcm.engine.errors.serial._WIDE", 10)
    quick = stvcm.fit(*arguments, ar1=("tract", "t"))
    assert quick.converged
    assert quick.llf == pytest.approx(careful.llf, abs=1e-4)


def test_a_fit_restores_the_users_thread_settings(data):
    with threadpool_limits(2):
        before = threadpool_info()
        stvcm.fit("access ~ s(t, k=4)", data)
        assert threadpool_info() == before


def test_a_linear_model_has_the_tests_and_intervals_of_least_squares(data):
    ours = stvcm.fit("access ~ income + black", data, weights="w")
    theirs = smf.wls("access ~ income + black", data, weights=data["w"]).fit()
    assert_allclose(ours.conf_int(0.9), theirs.conf_int(0.1))
    assert_allclose([ours.tvalues, ours.pvalues], [theirs.tvalues, theirs.pvalues], rtol=1e-6)
    assert_allclose(ours.get_prediction()["lower"], theirs.get_prediction().conf_int()[:, 0])


def test_a_fit_keeps_the_trace_of_its_search(data):
    solution = stvcm.fit(f"access ~ {SMOOTHS}", data)._model.solution
    assert solution.trace.shape == (solution.steps + 1, 1 + len(solution.variances))
    assert (np.diff(solution.trace[:, 0]) < 1e-5).all()
    assert_allclose(solution.trace[-1], [solution.criterion, *solution.variances])
    assert solution.stopped == "a further step would gain nothing"
