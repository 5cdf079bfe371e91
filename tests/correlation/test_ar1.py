"""AR(1) errors: the whitening against dense algebra, the step, and uneven times against nlme."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import stvcm
from stvcm.correlation.ar1 import AR1

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")
NLME = json.loads((Path(__file__).parent / "reference" / "car1.json").read_text())["cases"]
MONTHS = pd.date_range("2020-01-01", periods=10, freq="MS")


def panel(rho, seed=0):
    rng = np.random.default_rng(seed)
    unit, t = np.indices((30, 10)).reshape(2, -1)
    errors = rng.normal(size=(30, 10)) @ linalg.cholesky(linalg.toeplitz(rho ** np.arange(10)))
    z = rng.normal(size=300)
    return pd.DataFrame({"id": unit, "t": t, "z": z, "v": z / 2 + errors.ravel()})


def fit(data, **options):
    return stvcm.fit("v ~ z", data, ar1=("id", "t"), **options)


def step_of(found):
    return str(found.summary()).split("AR(1) step")[1].splitlines()[0].strip(": ")


@pytest.mark.parametrize(("rho", "last"), [(-0.6, 6), (0.0, 6), (0.9, 6), (0.9, 4.3)])
def test_whitening_inverts_the_cholesky_factor(rho, last):
    unit, t = np.array([2, 0, 0, 1, 0, 2, 0]), np.array([2, 0, 1, 3, 4, 3, last])
    root = linalg.cholesky((unit == unit[:, None]) * rho ** abs(t - t[:, None]), lower=True)
    links = AR1.link(unit, t).links(rho)
    assert_allclose(links.whiten(root), np.eye(7), atol=1e-12)
    assert_allclose(links.matrix() @ root, np.eye(7), atol=1e-12)
    assert_allclose(links.accumulate(links.spread * np.eye(7)), root, atol=1e-12)


def test_draws_have_the_stated_covariance():
    unit, t = np.indices((20_000, 4)).reshape(2, -1)
    drawn = AR1.link(unit, t).links(-0.7).draw(np.random.default_rng(0), 1)
    wanted = linalg.toeplitz((-0.7) ** np.arange(4))
    assert_allclose(np.cov(drawn.reshape(-1, 4).T), wanted, atol=0.04)  # 4 standard errors


@pytest.mark.parametrize("name", NLME)
def test_uneven_times_agree_with_nlme(name):
    r = NLME[name]
    found = fit(pd.DataFrame(r["data"]).sample(frac=1, random_state=0))
    assert found.converged
    assert_allclose(np.log(found.rho) / found._model.ar1.step.size, np.log(r["phi"]), rtol=2e-3)
    assert_allclose(found.params, r["params"], atol=1e-4)
    assert_allclose(found.bse, r["bse"], rtol=1e-3)
    assert_allclose(found.scale, r["scale"], rtol=1e-3)
    assert_allclose(found.llf, r["llf"], atol=1e-4)


def one_late(times, by):
    times = pd.Series(times)
    times[5] += by
    return times


def twice_daily(**zone):
    return pd.date_range("2021-03-12", periods=10, freq="12h", **zone)


CLOCKS = {
    "1 month": lambda d: MONTHS[d.t],
    "3 months": lambda d: pd.date_range("2020", periods=10, freq="QE")[d.t],
    "1 year": lambda d: pd.date_range("2000", periods=10, freq="YS")[d.t].astype(str),
    "1 period of t": lambda d: MONTHS.to_period("M")[d.t],
    "5 units of t": lambda d: 1950 + 5 * d.t,
    "2 units of t": lambda d: 2 * d.t + d.id % 2,
    "30.44 units of t": lambda d: (MONTHS - pd.Timestamp("1899-12-30")).days[d.t],
    "1 month, one late": lambda d: one_late(MONTHS[d.t], pd.Timedelta(days=1)),
    "1 month, staggered": lambda d: MONTHS[d.t] + pd.to_timedelta(d.id % 28, "D"),
    "30 days": lambda d: pd.date_range("2020", periods=10, freq="30D")[d.t],
    "12 hours, by the clock": lambda d: twice_daily().tz_localize("America/New_York")[d.t],
    "12 hours, elapsed": lambda d: twice_daily(tz="America/New_York")[d.t],
    "1 hour": lambda d: MONTHS[0] + pd.to_timedelta(60 * d.t + d.id, "min"),
    "90 seconds": lambda d: pd.to_timedelta(90 * d.t, "s"),
}


@pytest.mark.parametrize("rho", [0.6, -0.6])
@pytest.mark.parametrize("clock", CLOCKS)
def test_every_way_to_write_the_times_gives_one_fit(clock, rho):
    data = panel(rho)
    base, found = fit(data), fit(data.assign(t=CLOCKS[clock](data)))
    assert_allclose([found.rho, *found.bse], [base.rho, *base.bse], rtol=1e-6)
    assert step_of(found) == clock.split(",")[0].replace("90 seconds", "1.5 minutes")


@pytest.mark.parametrize("rho", [0.6, -0.6])
@pytest.mark.parametrize("late", [1, 2, 3])
def test_one_date_well_off_the_grid_changes_little(rho, late):
    data = panel(rho)
    found = fit(data.assign(t=one_late(7 * data["t"], late)))
    assert found.converged and step_of(found) == "7 units of t"
    assert_allclose(found.rho, fit(data).rho, atol=0.01)


def test_the_step_survives_missing_rows_on_staggered_clocks():
    data = panel(-0.6).sample(frac=0.45, random_state=0)
    assert_allclose(fit(data.assign(t=data["t"] + data["id"] / 97)).rho, fit(data).rho)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_best_of_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    data = panel([0.0, 0.3, 0.9][seed % 3], seed)
    data["t"] = rng.gamma([0.5, 5][seed % 2], size=(30, 10)).cumsum(axis=1).ravel() + data["t"] / 99
    found = fit(data)
    problem = found._model.problem()
    criteria = [
        replace(problem, errors=None, products=problem.errors.products(problem.sample, rho))
        .solve(found._model.solution.penalty)
        .criterion
        for rho in np.exp(-np.geomspace(0.01, 700, 40))
    ]
    assert found.converged
    assert found._model.solution.criterion < min(criteria) + 1e-3


def test_rows_of_weight_zero_are_dropped_rows():
    data = panel(0.6).assign(w=np.random.default_rng(1).integers(4, size=300))
    data.loc[data["w"] == 0, ["v", "t"]] = 50, 3  # neither is read
    found, dropped = fit(data, weights="w"), fit(data[data["w"] > 0], weights="w")
    for name in ("rho", "params", "bse", "llf", "nobs"):
        assert_allclose(getattr(found, name), getattr(dropped, name), rtol=1e-6)
    assert_allclose(found.check().autocorrelation, dropped.check().autocorrelation, rtol=1e-6)
    assert found.fittedvalues.notna().all()


def test_times_that_differ_by_rounding_are_duplicates():
    data = panel(0.5).assign(t=lambda d: d["t"] / 10)
    data.loc[4, "t"] = 0.1 + 0.2
    with pytest.raises(stvcm.DataError, match="one row for each unit and time"):
        fit(data)


def test_a_saved_fit_keeps_its_step(tmp_path):
    data = panel(0.6).assign(t=CLOCKS["2 units of t"])
    found = fit(data)
    found.save(tmp_path / "fit.stvcm")
    assert step_of(stvcm.load(tmp_path / "fit.stvcm")) == "2 units of t"
    # Format 1 kept no step, and its rho was per step of the grid through all units' times.
    model = found._model
    old = replace(model.ar1, step=None)
    assert set(old.link(data, model.rows()).gaps) == {2}
    assert str(old.step_in(data)) == "1 unit of t"


@pytest.mark.parametrize("clock", ["30.44 units of t", "1 month, one late", "1 hour"])
def test_mixed_frequencies_read_the_step_alike(clock):
    low, high = stvcm.datasets.simulate_mixed_frequency(30, 10, 3, rho=-0.5)
    when = CLOCKS[clock](pd.DataFrame({"id": low["unit"], "t": low["t"] - 1}))
    base, found = (
        stvcm.fit_mixed_frequency("y ~ s(x) + z + w", *tables, unit="unit", time="t")
        for tables in [(low, high), (low.assign(t=when), high.assign(t=np.repeat(list(when), 3)))]
    )
    assert_allclose(found.rho, base.rho, rtol=1e-6)
    assert step_of(found) == clock.split(",")[0]


def test_groups_of_moving_units_that_differ_only_in_weight_keep_their_own_products():
    """Their columns are equal, and the weights are inside their whitening."""
    data = stvcm.datasets.simulate_panel(30, 6, 2)
    data["animal"] = (data["tract"] + data["t"]) % 30
    data["w"] = np.where(data["provider"] == data["provider"].iloc[0], 1.0, 3.0)
    fit = stvcm.fit("access ~ s(x, y, k=6) | provider", data, ar1=("animal", "t"), weights="w")
    first, second = fit._model.solution.grams
    assert_allclose(second, 3 * first, atol=1e-9 * np.abs(first).max())
