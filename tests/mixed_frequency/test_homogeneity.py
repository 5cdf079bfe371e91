"""The homogeneity test: its parts against plain loops, and the whole by simulation."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from panel_helpers import fit, small
from scipy import stats

import stvcm
from stvcm.correlation.ar1 import AR1
from stvcm.inference.monte_carlo import critical_value, simulated_pvalue
from stvcm.mixed_frequency.null import ConstantEffect, replicate
from stvcm.mixed_frequency.serial import WithinCorrelation
from stvcm.mixed_frequency.slopes import Groups, PairsBootstrap, dispersion, mean_gap

pytestmark = pytest.mark.filterwarnings("ignore:.*(random walk|share shocks)")


def test_mean_gap_is_the_papers_sum_over_pairs():
    rng = np.random.default_rng(0)
    lower = rng.integers(0, 12, (15, 6)).astype(float)  # whole numbers, so that ends tie
    upper = lower + rng.integers(0, 4, lower.shape)
    for column, found in enumerate(mean_gap(lower, upper)):
        gaps = [
            0 if l1 <= u2 and l2 <= u1 else min(abs(u1 - l2), abs(l1 - u2))
            for (l1, u1), (l2, u2) in combinations(np.c_[lower[:, column], upper[:, column]], 2)
        ]
        assert_allclose(found, np.mean(gaps))


def test_mean_gap_needs_no_pairwise_matrix():
    lower = np.arange(5000.0)[:, None]
    tracemalloc.start()
    found = mean_gap(lower, lower + 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found, 5001 / 3 - 0.5)
    assert peak < 5000**2 / 10


def test_dispersion_is_cochrans_q():
    from statsmodels.stats.meta_analysis import combine_effects

    slope, se = np.random.default_rng(0).uniform(0.5, 2, (2, 9, 1))
    assert_allclose(dispersion(slope, se), combine_effects(slope[:, 0], se[:, 0] ** 2).q)


def test_pairs_bootstrap_equals_a_loop_of_least_squares_fits():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 25, 3))
    members = np.split(rng.permutation(25), [7, 18])
    bootstrap = PairsBootstrap(members, 40, rng)
    slope, se = bootstrap(x, y)
    counts = {len(rows): drawn.astype(int) for _, rows, drawn in bootstrap._blocks}
    for group, rows in enumerate(members):
        assert (counts[len(rows)].sum(axis=1) == len(rows)).all()
        samples = [rows, *(np.repeat(rows, drawn) for drawn in counts[len(rows)])]
        for j in range(3):
            fits = [np.linalg.lstsq(x[s, j, None], y[s, j], rcond=None)[0][0] for s in samples]
            assert_allclose([slope[group, j], se[group, j]], [fits[0], np.std(fits[1:], ddof=1)])


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.8])
def test_within_correlation_is_unbiased_in_short_panels(rho):
    low, _ = small(4000, 8, 1, rho=rho, shares=(0, 0, 0, 1))
    low = low[(low["t"] != 4) | (low["unit"] % 2 == 0)]
    unit, t = low["unit"].to_numpy() - 1, low["t"].to_numpy()
    centred = Groups(unit).centre(low[["y"]].to_numpy())
    assert_allclose(WithinCorrelation(AR1.link(unit, t), unit)(centred), rho, atol=0.025)


def test_within_correlation_does_not_depend_on_its_passes(monkeypatch):
    unit, t = np.repeat(np.arange(5), 6), np.tile([0, 1, 2, 4, 5, 6], 5)
    residuals = np.random.default_rng(0).normal(size=(30, 20))
    whole = WithinCorrelation(AR1.link(unit, t), unit)(residuals)
    monkeypatch.setattr("stvcm.mixed_frequency.serial._MOST_CELLS", 200)
    assert_allclose(WithinCorrelation(AR1.link(unit, t), unit)(residuals), whole)


def test_slopes_across_time_are_least_squares_on_partial_residuals():
    low, high = small(20, 8)
    found = fit(low, high)
    X = np.c_[found._rows.X[:, 1:], np.eye(8)[low["t"] - 1]]
    common = np.linalg.lstsq(X, low["y"], rcond=None)[0]
    low["partial"] = low["y"] - X[:, 1:] @ common[1:]
    wanted = [np.polyfit(part["z"], part["partial"], 1)[0] for _, part in low.groupby("t")]
    test = found.homogeneity_test("z", across="time", level=0.9)
    table = test.intervals
    assert_allclose(table["estimate"], wanted)
    assert_allclose(table["upper"] - table["estimate"], stats.norm.ppf(0.95) * table["se"])
    assert_allclose(test.statistic, mean_gap(table[["lower"]].values, table[["upper"]].values))


def test_null_replicates_keep_common_shocks_and_unequal_variances():
    low, high = small(6, 400, 1, common_shocks=0.6, sd_ratio=5)
    rows = fit(low, high)._rows
    model = ConstantEffect(rows.X, 1, rows.unit, rows.period, rows.ar1(), "unit")
    null = model.generator(rows.y[:, None])
    drawn = (null.draw(1, np.random.default_rng(0)) - null.mean).reshape(6, 400)
    real = (rows.y - null.mean[:, 0]).reshape(6, 400)
    assert_allclose(drawn.std(axis=1), real.std(axis=1), rtol=0.15)
    assert_allclose(np.corrcoef(drawn), np.corrcoef(real), atol=0.15)
    assert abs(np.corrcoef(drawn.ravel(), real.ravel())[0, 1]) < 0.2


@pytest.mark.parametrize(("across", "column"), [("unit", 0), ("time", 0), ("unit", None)])
def test_pvalues_are_uniform_with_common_shocks_and_unequal_variances(across, column):
    found = []
    for seed in range(150):
        low, _ = small(16, 24, 1, common_shocks=0.5, sd_ratio=4, covariate_rho=0.5, seed=seed)
        unit, t = low["unit"].to_numpy() - 1, low["t"].to_numpy()
        design = low[["z", "w", "smooth"]].to_numpy()
        model = ConstantEffect(design, column, unit, t, AR1.link(unit, t), across)
        values = replicate(model, low["y"].to_numpy(), n_boot=50, n_sim=19, seed=seed + 1000)
        found.append(
            [
                simulated_pvalue(values.statistics[name][0], values.statistics[name][1:])
                for name in ("d", "q")
            ]
        )
    # Within 3.3 Monte Carlo standard errors. The benchmarks measure the size more finely.
    assert_allclose(np.mean(np.array(found) <= 0.25, axis=0), 0.25, atol=0.117)


@pytest.mark.parametrize("statistic", ["d", "q"])
@pytest.mark.parametrize(
    ("name", "across", "truth"),
    [("z", "unit", "beta"), ("z", "time", "beta"), ("w", "unit", "gamma"), ("rho", "unit", "rho")],
)
def test_names_the_groups_that_differ(name, across, truth, statistic):
    periods, deviation = (200, -1.0) if name == "rho" else (40, 2.0)
    low, high = small(
        30, periods, 2, rho=0.6, vary=name, across=across, affected=3, deviation=deviation
    )
    test = fit(low, high).homogeneity_test(name, across, statistic=statistic, level=0.99)
    differing = low.loc[low[truth] != low[truth].median(), "unit" if across == "unit" else "t"]
    assert test.pvalue <= 0.01 and test.statistic > test.critical_value
    assert test.standouts == sorted(set(differing))


def test_critical_value_and_pvalue_agree():
    rng = np.random.default_rng(0)
    for size in (20, 40, 201):
        for _ in range(200):
            values = rng.integers(0, 30, size).astype(float)
            assert (values[0] > critical_value(values[1:], 0.95)) == (
                simulated_pvalue(values[0], values[1:]) <= 0.05
            )


def test_levels_and_the_covariates_zero_change_nothing():
    low, high = small(affected=2)
    moved = low.assign(z=low["z"] - 100, y=low["y"] + 50 * low["unit"])
    one, two = (fit(table, high).homogeneity_test("z") for table in (low, moved))
    assert_allclose(one.intervals["lower"], two.intervals["lower"])
    assert_allclose(one.critical_value, two.critical_value)


def test_depends_on_the_seed_and_not_on_the_executor():
    found = fit(*small(30, 30))
    with ThreadPoolExecutor(2) as pool:
        shared = found.homogeneity_test("z", executor=pool).null_distribution
    assert_array_equal(shared, found.homogeneity_test("z").null_distribution)
    assert not np.array_equal(shared, found.homogeneity_test("z", seed=1).null_distribution)


def test_short_and_constant_units_are_named():
    low, high = small()
    low.loc[low["unit"] == 2, "z"] = 100.1
    low = low[(low["unit"] != 7) | (low["t"] <= 3)]
    with pytest.warns(stvcm.ModelWarning, match="too short.*'7'.*z is constant: '2'"):
        test = fit(low, high).homogeneity_test("z")
    assert sorted(test.excluded.index) == [2, 7] and len(test.intervals) == 8
    assert np.isfinite(test.null_distribution).all()
    with pytest.warns(stvcm.ModelWarning) as caught:
        fit(low, high, method="backfit")
    said = " ".join(str(warning.message) for warning in caught)
    assert "z is constant: '2'; too short: '7'" in said and "rho leaves out" in said


def test_refuses_what_cannot_be_tested():
    low, high = small()
    found = fit(low.assign(price=np.sqrt(low["t"])), high, "y ~ s(x) + z + price")
    for arguments, message in [
        ({"name": "Z"}, "Did you mean 'z'"),
        ({"name": "s(x)"}, "cannot be tested"),
        ({"name": "rho", "across": "time"}, "only be compared"),
        ({"name": "z", "across": "units"}, "Did you mean 'unit'"),
        ({"name": "z", "n_sim": 10}, "at least 19"),
        ({"name": "z", "n_boot": 1}, "n_boot"),
        ({"name": "price", "across": "time"}, "price is constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            found.homogeneity_test(**arguments)
    with pytest.warns(stvcm.ModelWarning, match="only 6 units"):
        fit(*small(6)).homogeneity_test("z", across="time")
