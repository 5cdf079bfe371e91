"""The shortcuts of large models give the answers of the plain search."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm.inference import rlrt

FORMULA = "access ~ income * (s(t, k=6) + s(x, y, k=30) + ti(t, x, y))"


def count_as_large(monkeypatch):
    monkeypatch.setattr("stvcm.engine.large.columns._MANY_COLUMNS", 100)
    monkeypatch.setattr("stvcm.engine.errors.fitting.AFFORDABLE", 1e6)
    monkeypatch.setattr("stvcm.engine.large.columns._FEWEST", 30)


def counts(data):
    rng = np.random.default_rng(0)
    return data.assign(access=rng.negative_binomial(8, 8 / (8 + np.exp(1 + data["access"] / 4))))


PANEL = stvcm.datasets.simulate_panel(150, 8)
CASES = {
    "plain": (FORMULA, PANEL, {}),
    "ml": (FORMULA, PANEL, {"method": "ml"}),
    "te and sp": ("access ~ income * te(t, x, y, d=c(1, 2), k=c(6, 30), sp=c(2, -1))", PANEL, {}),
    "random effects": (FORMULA + " + (1 | tract) + (1 | t)", PANEL, {}),
    "groups": (
        FORMULA + " | provider",
        stvcm.datasets.simulate_panel(80, 8, 3).sample(frac=0.8, random_state=0),
        {},
    ),
    "poisson": (FORMULA, counts(PANEL), {"family": "poisson"}),
    "negative binomial": (FORMULA, counts(PANEL), {"family": "negative_binomial"}),
    "binary": (FORMULA, PANEL.eval("access = access > 0"), {"family": "binomial"}),
    "gamma": (FORMULA, PANEL.eval("access = exp(access / 3)"), {"family": "gamma"}),
    "scaled t": (FORMULA, PANEL, {"family": "scaled_t"}),
}


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_same(name, monkeypatch):
    formula, data, options = CASES[name]
    plain = stvcm.fit(formula, data, **options)
    count_as_large(monkeypatch)
    quick = stvcm.fit(formula, data, **options)
    assert quick.converged and quick.llf == pytest.approx(plain.llf, abs=1e-5)
    # A thousandth of a standard error, which is what the search promises, and some to spare.
    ours, theirs = quick.get_prediction(), plain.get_prediction()
    assert (np.abs(ours["mean"] - theirs["mean"]) < 3e-3 * theirs["se"]).all()


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
def test_the_tests_are_the_same(monkeypatch):
    fit = stvcm.fit(FORMULA, PANEL)
    plain = fit.shape_tests(), fit.interaction_tests()
    count_as_large(monkeypatch)
    for ours, theirs in zip((fit.shape_tests(), fit.interaction_tests()), plain, strict=True):
        assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-3, atol=2e-3)
        assert_allclose(ours["pvalue"], theirs["pvalue"], atol=1e-3)


def test_correlated_errors_end_within_their_tolerance(monkeypatch):
    from dense_errors import correlated_panel

    data = correlated_panel(100, 8)
    formula = FORMULA.replace("access", "v")
    plain = stvcm.fit(formula, data, correlation="auto")
    tests = plain.shape_tests()["statistic"]
    count_as_large(monkeypatch)
    quick = stvcm.fit(formula, data, correlation="auto")
    assert quick.converged and quick.llf == pytest.approx(plain.llf, abs=0.5)
    ours, theirs = quick.coefficient("income"), plain.coefficient("income")
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["se"]).all()
    assert_allclose(quick.shape_tests()["statistic"], tests, rtol=0.1, atol=0.3)
    # What the tests have kept must not stop the problem from going to an executor's workers.
    assert pickle.loads(pickle.dumps(quick._model.problem())).errors.cells


@pytest.mark.parametrize("dof", [np.inf, 40])
def test_no_simulated_statistic_is_beyond_reach(dof):
    values = np.logspace(3, -6, 30)
    largest = rlrt.simulate(values, dof, 100_000, np.random.default_rng(0)).max()
    assert not rlrt.beyond_reach(2 * largest, 1, 10_000)
    assert rlrt.beyond_reach(60, 1, 10_000) and not rlrt.beyond_reach(60, 2, 10_000)
