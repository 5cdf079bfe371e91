"""The distance exponent: its estimate, its interval, and when 1 stands in for it."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from stvcm import DataError, ModelWarning, accessibility
from stvcm.access.exponent import distance_exponent, map_quarters

pytestmark = pytest.mark.filterwarnings("error::stvcm.ModelWarning")


def slope(cost, weight):
    places = np.random.default_rng(0).random((len(cost), 2))
    return distance_exponent(cost[:, None], weight[:, None], places)


def test_exponent_solves_hubers_equations_and_resists_outliers():
    rng = np.random.default_rng(2)
    cost = rng.lognormal(size=2000)
    weight = 50 * cost**-0.7 * rng.lognormal(0, 0.1, 2000)
    weight[np.argsort(cost)[-400::10]] *= 1e4
    x, y = -np.log(cost), np.log(weight)

    def equations(line):
        residual = y - line[0] - line[1] * x
        pull = np.clip(residual * stats.norm.ppf(0.75) / np.median(np.abs(residual)), -1.345, 1.345)
        return pull.mean(), (pull * x).mean()

    beta = slope(cost, weight).value
    assert beta == pytest.approx(optimize.fsolve(equations, (3.9, 0.7))[1], abs=1e-6)
    assert abs(beta - 0.7) < 0.02 < abs(np.polyfit(x, y, 1)[0] - 0.7)


def test_exponent_of_exact_and_of_flat_data():
    cost = np.array([1.0, 2, 4, 8, 0, np.nan])
    assert_allclose(slope(cost, np.array([8.0, 4, 2, 1, 5, 5])), 1)
    assert slope(cost, np.full(6, 3.0)).lower == 0
    with pytest.raises(DataError, match="beta cannot be estimated"):
        slope(np.ones(6), np.arange(1.0, 7))


def test_the_interval_is_the_jackknife_of_refits_and_ignores_repeated_years():
    rng = np.random.default_rng(3)
    places, x = rng.random((900, 2)), rng.normal(size=900)
    y = 0.5 * x + np.sin(5 * places[:, 0]) + rng.standard_t(4, 900)
    cost, weight = np.exp(-x)[:, None], np.exp(y)[:, None]
    found, block = distance_exponent(cost, weight, places), map_quarters(places)
    assert np.bincount(block).tolist() == [225] * 4

    refits = [sm.RLM(y[block != g], sm.add_constant(x[block != g])).fit() for g in range(4)]
    variance = 3 / 4 * sum((fit.params[1] - found.value) ** 2 for fit in refits)
    margin = stats.t.ppf(0.975, 3) * np.sqrt(variance)
    assert found.upper - found.value == pytest.approx(margin, rel=0.05)  # one step, not many
    assert_allclose(distance_exponent(np.tile(cost, 5), np.tile(weight, 5), places), found)


def region(power):
    """People and sites both gather at a centre; with `power` above 1, the people more so."""
    rng = np.random.default_rng(4)
    homes, sites = rng.uniform(-2, 2, (400, 2)), rng.normal(0, 0.9, (150, 2))
    people = 1000 * np.exp(-power * (homes**2).sum(axis=1) / (2 * 0.9**2))
    return (
        {"x": homes[:, 0], "y": homes[:, 1], "population": people},
        {"x": sites[:, 0], "y": sites[:, 1]},
    )


def test_a_clearly_positive_estimate_is_used_without_a_warning():
    result = accessibility(*region(3))
    assert result.beta == accessibility(*region(3), beta="estimate").beta > 1
    assert "Beta (estimated)" in str(result.summary()) and "95% interval" in str(result.summary())


@pytest.mark.parametrize(("power", "sign"), [(0, -1), (1.5, 1)])
def test_any_other_estimate_gives_way_to_one(power, sign, recwarn):
    assert np.sign(accessibility(*region(power), beta="estimate").beta) == sign
    with pytest.warns(ModelWarning, match="not clearly positive, so beta=1 is used"):
        result = accessibility(*region(power))
    assert result.beta == 1
    assert result.table.equals(accessibility(*region(power), beta=1).table)
    assert "so beta=1 is used" in " ".join(str(result.summary()).split())


def test_too_few_places_give_one_unless_the_estimate_is_asked_for():
    tables = {"x": [0, 4], "y": [0, 0], "population": [10, 30]}, {"x": [1], "y": [3]}
    with pytest.warns(ModelWarning, match="cannot be estimated.* beta=1 is used"):
        assert accessibility(*tables, k=1).beta == 1
    with pytest.raises(DataError, match="cannot be estimated"):
        accessibility(*tables, k=1, beta="estimate")
