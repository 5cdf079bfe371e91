"""Every structured solver against the same model solved on n by n matrices."""

import numpy as np
import pytest
from dense_reference import check_against_dense, dense_fit

import stvcm
from stvcm.datasets import simulate_panel
from stvcm.engine.systems import groups, levels, system

SMOOTHS = "(s(t, k=4) + s(x, y, k=6) + ti(t, x, y))"


def panel(providers=1, drop=0.0, places=16, seed=0):
    data = simulate_panel(places, 5, providers, seed=seed, noise=0.5)
    rng = np.random.default_rng(seed)
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["access"] += rng.normal(size=places)[data["tract"]] * 0.5
    data["region"] = np.array(list("abcd"))[data["tract"] % 4]
    return data.sample(frac=1 - drop, random_state=seed)


def ar1_matrix(data, rho, keys):
    same = np.all([data[k].to_numpy()[:, None] == data[k].to_numpy() for k in keys], axis=0)
    return same * rho ** np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "right",
    [
        f"income * {SMOOTHS}",
        "black + te(t, x, y, d=c(1, 2), k=c(4, 6))",
        "region * s(t, k=4) + offset(black)",
        "0 + income:s(t, k=4) + s(black) + s(x, y, k=6, bs='matern')",
        "s(t, k=4) + s(income, k=5) + ti(t, income) + s(x, y, k=7) + black:s(x, y, k=5)",
        "income",
    ],
)
def test_one_group(right, method):
    fit = stvcm.fit(f"access ~ {right}", panel(places=30, drop=0.1), weights="w", method=method)
    check_against_dense(fit, restricted=method == "reml")


@pytest.mark.parametrize(
    ("drop", "variance", "solver"),
    [
        (0, "shared", groups.BalancedFactorization),
        (0.2, "shared", groups.ArrowFactorization),
        (0, "separate", groups.ArrowFactorization),
        (0.2, "separate", groups.ArrowFactorization),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_groups(drop, variance, solver, seed):
    data = panel(3, drop, seed=seed)
    fit = stvcm.fit(f"access ~ income * {SMOOTHS} | provider", data, group_variance=variance)
    assert type(fit._model.solution.factor) is solver
    check_against_dense(fit)


@pytest.mark.parametrize("drop", [0, 0.2])
@pytest.mark.parametrize("options", [{"global_interaction": False}, {"method": "ml"}])
def test_group_options(drop, options):
    fit = stvcm.fit(f"access ~ {SMOOTHS} | provider", panel(3, drop), **options)
    assert ("ti(t,x,y)" in fit.smooth_table().index) == ("method" in options)
    check_against_dense(fit, restricted="method" not in options)


@pytest.mark.parametrize("variance", ["shared", "separate"])
def test_a_thin_group_is_shrunk(variance):
    data = panel(4)
    data = data[(data["provider"] != "bank4") | (data["tract"] == 3)]
    fit = stvcm.fit(f"access ~ income * {SMOOTHS} | provider", data, group_variance=variance)
    assert "too small or too local" in " ".join(str(fit.summary()).split())
    assert "Intercept|provider" in fit.smooth_table().index
    check_against_dense(fit)


@pytest.mark.parametrize(
    ("providers", "drop", "solver"),
    [(1, 0.1, levels.LevelsFirst), (3, 0, levels.LevelsLast), (3, 0.2, levels.LevelsLast)],
)
def test_random_effects(providers, drop, solver):
    right = f"income + {SMOOTHS} + (1 | tract) + (0 + income | tract) + (1 | region)"
    fit = stvcm.fit(f"access ~ {right}" + " | provider" * (providers > 1), panel(providers, drop))
    assert type(fit._model.solution.factor) is solver
    check_against_dense(fit)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("providers", [1, 3])
def test_correlated_errors_with_gaps_and_weights(moving, providers):
    data = panel(providers, 0.2, places=40 // providers)
    data["x"] += moving * 5 * np.cos(data["t"] * data["tract"])
    formula = f"access ~ {SMOOTHS} + (0 + income | tract) + (1 | t)"
    fit = stvcm.fit(
        formula + " | provider" * (providers > 1), data, ar1=("tract", "t"), weights="w"
    )
    keys = ["tract", "provider"][: 1 + (providers > 1)]
    check_against_dense(fit, ar1_matrix(data, fit.rho, keys))
    model = fit.mixed_model()
    ratios = {label: variance / fit.scale for label, variance in model.variances.items()}
    for moved in (fit.rho - 0.01, fit.rho + 0.01):
        assert dense_fit(model, ratios, ar1_matrix(data, moved, keys)).loglik < fit.llf


def test_few_probes_reach_the_same_optimum(monkeypatch):
    arguments = f"access ~ income * {SMOOTHS} | provider", panel(3, 0.2)
    exact = stvcm.fit(*arguments)
    monkeypatch.setattr(system, "_PROBE_WORK", 0)
    probed = stvcm.fit(*arguments)
    assert probed.converged
    np.testing.assert_allclose(probed.fittedvalues, exact.fittedvalues, atol=1e-4)
    assert probed.llf == pytest.approx(exact.llf, abs=1e-6)
