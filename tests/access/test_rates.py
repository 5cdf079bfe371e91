"""Kernel rates and the distance exponent, against closed forms and other estimators."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from stvcm import DataError
from stvcm.access.geometry import boundary_segments, sample_locations
from stvcm.access.rates import distance_exponent, kernel_sums, share_inside


@pytest.mark.parametrize("sd", [0.002, 0.05, 0.3, 50])  # the first is summed pair by pair
def test_kernel_sums_equal_the_sum_over_pairs_far_into_the_tails(sd):
    rng = np.random.default_rng(0)
    at, points, weights = rng.random((400, 2)), rng.random((500, 2)) / 2, rng.random((500, 2))
    kernel = np.exp(-cdist(at, points, "sqeuclidean") / (2 * sd**2)) / (2 * np.pi * sd**2)
    assert_allclose(kernel_sums(at, points, weights, sd), kernel @ weights, 1e-10, 1e-250)


@pytest.mark.parametrize("sd", [0.1, 1, 10])
def test_edge_correction_in_a_turned_rectangle_with_a_hole(sd):
    at = np.random.default_rng(1).uniform(0, (8, 5), (300, 2))

    def mass(low, high):
        return (stats.norm.cdf(high, at, sd) - stats.norm.cdf(low, at, sd)).prod(axis=1)

    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    region = shapely.transform(
        shapely.box(0, 0, 8, 5) - shapely.box(2, 1, 3, 4), lambda p: p @ turn
    )
    found = share_inside(at @ turn, boundary_segments(region), sd)
    assert_allclose(found, mass((0, 0), (8, 5)) - mass((2, 1), (3, 4)), atol=1e-7)


def test_locations_are_uniform_over_parts_and_avoid_holes():
    shape = (shapely.box(0, 0, 2, 2) - shapely.box(0.5, 0.5, 1.5, 1.5)) | shapely.box(9, 9, 10, 10)
    shifts = np.random.default_rng(0).uniform(size=(200, 2))
    points = np.stack([sample_locations(shape, 20, shift) for shift in shifts])
    assert shapely.contains_xy(shape, *points.reshape(-1, 2).T).all()
    on_island = (points[:, :, 0] > 5).mean(axis=1)
    assert abs(on_island.mean() - 0.25) < 4 * stats.sem(on_island)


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

    beta = distance_exponent(cost, weight)
    assert beta == pytest.approx(optimize.fsolve(equations, (3.9, 0.7))[1], abs=1e-6)
    assert abs(beta - 0.7) < 0.02 < abs(np.polyfit(x, y, 1)[0] - 0.7)


def test_exponent_of_exact_and_of_flat_data():
    cost = np.array([1.0, 2, 4, 8, 0, np.nan])
    assert distance_exponent(cost, np.array([8.0, 4, 2, 1, 5, 5])) == pytest.approx(1)
    with pytest.raises(DataError, match="beta cannot be estimated"):
        distance_exponent(np.ones(6), np.arange(1.0, 7))
