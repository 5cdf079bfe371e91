"""Every solver on the same tables: exact ones against dense algebra, the others against those."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_errors import covariance as written_out
from error_layouts import BOTH, LAYOUTS, force, layout
from numpy.testing import assert_allclose

import stvcm
from stvcm.correlation import kriging
from stvcm.correlation.parts import VARIANCES
from stvcm.correlation.reduction import Reduction
from stvcm.correlation.solvers import choice, panel_gram
from stvcm.correlation.solvers.choice import Plan
from stvcm.correlation.solvers.solver import Exact, Sequential
from stvcm.design.error_parts import entry_of

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the data's range")
PANELS = ["panel", "noisy panel", "a few gaps", "areas", "groups"]


def words(fit):
    return " ".join(str(fit.summary()).split())


def random_model(name, n=200, noise=True):
    """A layout's error model, a covariance with every part in it, and the rows' matrix."""
    table, formula, options = layout(name, n)
    model, rng = stvcm.fit(formula, table, **options)._model, np.random.default_rng(1)
    errors, values = model.error_model(), {}
    for name in errors.names:
        low, high = (1, 4) if "range" in name else (0.3, 0.7)
        values[name] = rng.uniform(low, high) * (noise or name != "noise")
    sd = rng.uniform(0.5, 1.5, len(errors.cells.points))
    covariance = replace(errors.covariance(values), values=values, sd=sd, dormant=())
    covariance = covariance if noise else covariance.only({*VARIANCES} - {"noise"})

    cells = errors.cells.take(errors.cell)
    rows = pd.DataFrame(cells.points[cells.place]).assign(t=cells.time, provider=cells.group)
    entries = pd.Series(
        {entry_of(k): v ** (0.5 if k in VARIANCES else 1) for k, v in values.items()}
    )
    V = written_out(entries, rows, sd[cells.place], list(range(cells.points.shape[1])))
    return model, covariance, V


def reductions(model, covariance, known=0.0):
    errors = model.error_model()
    for offer in errors.solvers.offers(covariance, Plan(pace=0.5)):
        yield (
            offer,
            lambda own, b=offer.build: Reduction(errors.cell, own, known + 0.0 * errors.cell, b),
        )


@pytest.mark.parametrize(
    ("name", "noise"), [(name, True) for name in LAYOUTS] + [(name, False) for name in PANELS]
)
def test_exact_solvers_are_dense_algebra_and_all_have_their_own_derivatives(
    name, noise, monkeypatch
):
    monkeypatch.setattr(choice, "_BLOCK", 16)
    model, covariance, V = random_model(name, noise=noise)
    rows, rng, inverse = model.rows(), np.random.default_rng(2), np.linalg.inv(V)
    R = np.linalg.cholesky(V) @ rng.normal(size=(len(V), 3))
    X = np.hstack([X for *_, X in rows.column_runs()])
    dense = next(own for offer, own in reductions(model, covariance) if offer.name == "dense")
    information = dense(covariance).derivatives(R).information
    for offer, reduced in reductions(model, covariance):
        own = reduced(covariance)
        gram, solved = own.gram(rows, np.ones(len(V))), X.T @ own.solve(X)
        between = 0 if gram.between is None else gram.between
        first = slice(rows.layout.width)
        assert_allclose(
            gram.dense[0] + np.atleast_2d(between)[first, first], solved[first, first], atol=1e-6
        )
        if offer.exact:
            assert own.logdet == pytest.approx(np.linalg.slogdet(V)[1], rel=1e-6, abs=1e-5)
            assert_allclose(own.solve(R), inverse @ R, atol=1e-6)
            # With another curvature, a search could end at another optimum.
            assert_allclose(own.derivatives(R).information, information, rtol=1e-4, atol=1e-4)
        if isinstance(own.solver, Sequential):
            assert_allclose(own.inverse_diagonal(), np.diag(own.solve(np.eye(len(V)))), rtol=1e-6)
        if isinstance(own.solver, Exact):
            white = own.whiten(np.eye(len(V)))
            assert_allclose(white.T @ white, inverse, atol=1e-6)

        def criterion(name, step, reduced=reduced):
            there = reduced(covariance.moved(**{name: covariance[name] + step}))
            return there.logdet + np.vdot(R, there.solve(R))

        slopes = [(criterion(n, 1e-5) - criterion(n, -1e-5)) / 2e-5 for n in covariance.active]
        assert_allclose(
            own.derivatives(R).gradient, slopes, rtol=1e-3, atol=5e-3, err_msg=offer.name
        )


@pytest.mark.parametrize("name", ["clusters", "long series", "groups with gaps"])
def test_rows_with_variances_of_their_own_reduce_to_cells(name):
    model, covariance, V = random_model(name)
    known = np.random.default_rng(0).uniform(0, 3, len(V))
    V, R = V + np.diag(known), np.random.default_rng(1).normal(size=(len(V), 2))
    for offer, reduced in reductions(model, covariance, known):
        if offer.name in ("dense", "state space"):
            own, a = reduced(covariance), np.linalg.solve(V, R)
            assert_allclose(own.solve(R), a, atol=1e-6)
            slope = own.derivatives(R).gradient[covariance.active.index("noise")]
            assert slope == pytest.approx(np.trace(np.linalg.inv(V)) - np.vdot(a, a))
            # Whitened draws are independent: 4,000 of them, and 5 standard errors.
            white = own.whiten(own.draw(np.random.default_rng(2), 4000))
            assert_allclose(np.cov(white[::9]), np.eye(len(white[::9])), atol=5 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize("name", ["long series", "yearly points", "groups with gaps"])
def test_the_kalman_filter_kriges_as_the_dense_matrix_does(name):
    model, covariance, _ = random_model(name)
    cells, rng = model.error_model().cells, np.random.default_rng(0)
    points = np.vstack([cells.points[[0] * 10], cells.points[rng.integers(4, size=20)] + 0.3])
    time = rng.integers(-2, cells.times[-1] + 3, 30) + np.tile([0, 0, 0.5], 10)
    new = kriging.joined(
        cells, covariance, points, time, rng.integers(cells.groups + 1, size=30), 6
    )
    values = rng.normal(size=(len(cells), 2))
    dense, filtered = (
        reduced(covariance).solver.kriging(*new)
        for offer, reduced in reductions(model, covariance)
        if offer.name in ("dense", "state space")
    )
    assert_allclose(filtered.predict(values), dense.predict(values), atol=1e-6)
    assert_allclose(filtered.explained(), dense.explained(), atol=1e-6)


@pytest.mark.parametrize("name", LAYOUTS)
def test_exact_solvers_give_one_fit(name, monkeypatch):
    table, formula, options = layout(name, 200)
    if name in PANELS:  # noise takes the panel's shortcut out of the exact ones
        options["correlation"] = replace(options["correlation"], fixed={"noise_sd": 0})
    fits = {}
    for solver in ["dense", "state space", "kronecker"][: 1 + ("t" in table) + (name in PANELS)]:
        force(monkeypatch, solver)
        fit = fits[solver] = stvcm.fit(formula, table, **options)
        assert fit.converged and "Computation: exact" in words(fit)
        assert fit.llf == pytest.approx(fits["dense"].llf, abs=1e-6 * len(table) ** 0.5)
        # The search ends a few ten-thousandths of a standard error from the optimum.
        assert (np.abs(fit.params - fits["dense"].params) < 1e-3 * fit.bse).all()


def compared(name, n, monkeypatch):
    """An exact fit and an approximate one, and the ratio of their errors on held-out places."""
    table, formula, options = layout(name, n)
    # A second passing field gives such small tables rival optima, whichever the solver.
    options["correlation"] = replace(options["correlation"], fixed={"broad_field_sd": 0})
    held, fits, errors = table["place"] % 10 == 3, [], []
    for exact in (True, False):
        with monkeypatch.context() as patch:
            if not exact:
                force(patch, "kronecker" if name in PANELS else "vecchia", exact=False)
                patch.setattr(choice.Solvers, "exact", lambda *given: None)
                patch.setattr(choice, "_BLOCK", 64)
            fits.append(stvcm.fit(formula, table[~held], **options))
            errors.append(np.std(fits[-1].predict(table[held]) - table["v"][held]))
            text = words(fits[-1])
    return *fits, errors[1] / errors[0], text


@pytest.mark.parametrize("name", LAYOUTS)
def test_approximate_solvers_refine_until_they_are_close(name, monkeypatch):
    exact, approximate, ratio, _ = compared(name, 1000, monkeypatch)
    assert approximate.converged and ratio == pytest.approx(1, abs=0.03)
    assert (np.abs(approximate.params - exact.params) < 0.1 * exact.bse).all()
    assert_allclose(approximate.bse, exact.bse, rtol=0.03)


def test_a_fit_that_cannot_refine_says_how_far_off_it_may_be(monkeypatch):
    monkeypatch.setattr("stvcm.engine.errors.fitting._COSTLIEST", 0)
    monkeypatch.setattr("stvcm.model.fitting.estimation._FAR_OFF", 1)
    monkeypatch.setattr(choice, "_BLOCK", 4)
    force(monkeypatch, "vecchia")
    table, formula, options = layout("daily points", 400)
    with pytest.warns(stvcm.ModelWarning, match="may be off by up to"):
        fit = stvcm.fit(formula, table, **options)
    assert "Vecchia's approximation" in words(fit) and "twice the neighbours would move" in words(
        fit
    )
    assert words(pickle.loads(pickle.dumps(fit))) == words(fit)


@pytest.mark.parametrize("name", ["many gaps", "daily points", "long series"])
def test_every_cell_is_new_once_and_given_only_earlier_ones(name):
    solvers = random_model(name, 500)[0].error_model().solvers
    extended, blocks = solvers._neighbours(Plan(pace=0.5), 0, solvers.cells, 40)
    seen = np.zeros(len(extended), dtype=int)
    for block in blocks:
        assert seen[block.patch.cells[: -block.new]].all()
        seen[block.targets] += 1
    assert (seen == 1).all() and len(extended) > len(solvers.cells)


def test_the_panels_score_for_noise_is_the_dense_one():
    model, covariance, V = random_model("groups", noise=False)
    covariance, R = (
        replace(covariance, dormant=()),
        np.random.default_rng(0).normal(size=(len(V), 2)),
    )
    found = {o.name: own(covariance).derivatives(R) for o, own in reductions(model, covariance)}
    assert_allclose(found["kronecker"].gradient, found["dense"].gradient, rtol=1e-5)


@pytest.mark.parametrize(("places", "gaps"), [(40, 0), (150, 5)])
def test_a_short_panels_cross_products_go_time_by_time(places, gaps, monkeypatch):
    force(monkeypatch, "kronecker", exact=places < 100)
    data = stvcm.datasets.simulate_panel(places, 11).drop(index=range(40, 40 + gaps))
    formula = "access ~ income * (s(t, k=9) + s(x, y, k=12) + ti(t, x, y))"
    fit = stvcm.fit(formula, data, correlation=replace(BOTH, fixed={"noise_sd": 0}))
    problem, taken, original = fit._model.problem(), [], panel_gram._time_by_time
    V = problem.regression(fit._model.solution.penalty).reduction(
        problem.state(fit._model.solution)
    )
    monkeypatch.setattr(panel_gram, "_time_by_time", lambda *a: taken.append(1) or original(*a))
    root = np.random.default_rng(0).uniform(1, 2, len(data))
    X = root[:, None] * problem.rows.dense(np.arange(len(data)))
    expected = X.T @ V.solve(X)
    size = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(V.gram(problem.rows, root).dense[0] / size, expected / size, atol=1e-9)
    assert taken


def test_memory_is_linear_in_the_times():
    peaks = []
    for days in (150, 600):
        place, t = np.indices((6, days)).reshape(2, -1)
        table = pd.DataFrame({"x": place % 3, "y": place // 3, "t": t})
        table = table.assign(v=np.random.default_rng(0).normal(size=len(t))).sample(
            frac=0.9, random_state=0
        )
        tracemalloc.start()
        fit = stvcm.fit("v ~ 1", table, correlation=BOTH)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert "exact, with a Kalman filter" in words(fit) and peaks[1] < 4.5 * peaks[0]


def test_the_fit_keeps_one_trace():
    table, formula, options = layout("panel", 200)
    solution = stvcm.fit(formula + " + s(t, k=4)", table, **options)._model.solution
    assert len(solution.trace) == solution.steps + 1 > 3
    assert solution.trace[-1, 0] == pytest.approx(solution.criterion, abs=1e-5)
