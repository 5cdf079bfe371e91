"""Kernel rates and sample locations, against closed forms."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from stvcm.access.geometry import boundary_segments, sample_locations
from stvcm.access.rates import kernel_sums, share_inside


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
