"""Bases and their Demmler-Reinsch form, against SciPy's splines and plain algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, RBFInterpolator, make_smoothing_spline

from stvcm.basis.knots import place_knots
from stvcm.basis.margin import Margin
from stvcm.basis.markov import MarkovField
from stvcm.basis.radial import ThinPlate
from stvcm.basis.splines import CubicSplines, PSplines

RNG = np.random.default_rng(0)
LINE = np.sort(RNG.uniform(3, 9, 40))[:, None]
PLANE = np.unique(RNG.uniform(0, 5, (60, 2)), axis=0)
KINDS = [(LINE, bs) for bs in ("cr", "tp", "ps", "cc", "matern")]
KINDS += [(PLANE, bs) for bs in (None, "tp", "matern")]


@pytest.mark.parametrize(("points", "bs"), KINDS)
def test_columns_are_centred_and_orthonormal_and_the_penalty_is_diagonal(points, bs):
    margin = Margin.learn(points, bs, 9)
    X = margin.evaluate(points)
    assert_allclose(X.mean(axis=0), 0, atol=1e-9)
    assert_allclose(X.T @ X / len(X), np.eye(margin.width), atol=1e-8)
    penalty = margin.rotation.T @ margin.basis.penalty() @ margin.rotation
    penalty *= margin.precision[-1] / penalty[-1, -1]
    assert_allclose(penalty, np.diag(margin.precision), atol=1e-7 * margin.precision[-1])


@pytest.mark.parametrize(("points", "bs"), KINDS)
def test_units_and_origin_change_nothing(points, bs):
    moved = 1000 * points - 7e5
    first, second = Margin.learn(points, bs, 9), Margin.learn(moved, bs, 9)
    assert_allclose(second.evaluate(moved), first.evaluate(points), atol=1e-6)
    assert_allclose(second.precision, first.precision, rtol=1e-6)


def test_cubic_splines_give_scipys_smoothing_spline():
    y, basis = np.sin(LINE[:, 0]) + np.cos(17 * LINE[:, 0]) / 5, CubicSplines(LINE[:, 0], False)
    X = basis.design(LINE)
    ours = X @ np.linalg.solve(X.T @ X + 0.3 * basis.penalty(), X.T @ y)
    assert_allclose(ours, make_smoothing_spline(LINE[:, 0], y, lam=0.3)(LINE[:, 0]), atol=1e-6)


def test_the_cyclic_penalty_is_the_integral_of_the_squared_curvature():
    knots, values = np.array([0, 1, 2.5, 3, 5]), np.array([1.0, -2, 0.5, 3])
    spline = CubicSpline(knots, [*values, values[0]], bc_type="periodic")
    grid = np.linspace(0, 5, 200_001)
    expected = 5 * np.mean(spline((grid[1:] + grid[:-1]) / 2, 2) ** 2)
    assert values @ CubicSplines(knots, True).penalty() @ values == pytest.approx(expected)


def test_thin_plate_splines_interpolate_as_scipys_do():
    basis, y, new = ThinPlate.on(PLANE), np.sin(PLANE).sum(axis=1), PLANE[:9] + 0.2
    ours = basis.design(new) @ np.linalg.solve(basis.design(PLANE), y)
    assert_allclose(ours, RBFInterpolator(PLANE, y, kernel="thin_plate_spline")(new), atol=1e-7)


def test_p_splines_sum_to_one_and_go_on_as_lines():
    basis = PSplines.spanning(3, 9, 8)
    assert_allclose(basis.design(LINE).sum(axis=1), 1)
    assert_allclose(np.diff(basis.design(np.array([[10.0], [11], [12]])), 2, axis=0), 0, atol=1e-12)


def test_a_markov_field_penalizes_the_differences_of_neighbours():
    edges, values = np.array([[0, 1], [1, 2], [0, 2], [2, 3]]), np.array([1.0, 4, 2, -3])
    penalty = MarkovField(edges, np.ones(4, dtype=bool)).penalty()
    assert values @ penalty @ values == pytest.approx(9 + 4 + 1 + 25)


def test_space_filling_knots_leave_no_point_farther_than_they_are_from_each_other():
    knots = place_knots(PLANE, 12)
    apart = np.linalg.norm(knots[:, None] - knots, axis=2)[np.triu_indices(12, 1)].min()
    assert np.linalg.norm(PLANE[:, None] - knots, axis=2).min(axis=1).max() <= apart
