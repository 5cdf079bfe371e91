"""The simplest function inside a band."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import stvcm
from stvcm.datasets import simulate_panel
from stvcm.inference.shapes import simplest_shape


def some_line_fits(t, lower, upper):
    """By Helly's theorem it is enough that a line passes through every three of the intervals."""
    for i, j, k in itertools.combinations(range(len(t)), 3):
        ends, weights = [i, k], np.array([t[k] - t[j], t[j] - t[i]]) / (t[k] - t[i])
        if weights @ lower[ends] > upper[j] or weights @ upper[ends] < lower[j]:
            return False
    return True


def test_curves_agree_with_brute_force():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(80):
        t = 2000 + np.sort(rng.uniform(size=8))
        middle, half = rng.normal(0, 2) * (t - 2000) + rng.normal(0, 0.4, 8), rng.uniform(0.3, 1, 8)
        lower, upper = middle - half, middle + half
        expected = "linear" if some_line_fits(t, lower, upper) else "nonlinear"
        shape, line = simplest_shape(t[:, None], lower, upper)
        assert shape == ("constant" if lower.max() <= upper.min() else expected)
        assert line is None or (np.abs(line[0] + line[1] * t - middle) <= half + 1e-7).all()
        seen.add(shape)
    assert len(seen) == 3


def test_surfaces_of_many_points_agree_with_one_whole_programme():
    rng, seen = np.random.default_rng(1), set()
    for bump in np.linspace(0, 3, 12):
        points = rng.uniform(size=(700, 2))
        middle, half = points @ [5, -3], rng.uniform(0.5, 1, 700)
        middle[351] += bump  # one point, which the first subset leaves out
        rows = np.column_stack([np.ones(700), points])
        whole = linprog(
            np.zeros(3),
            np.vstack([rows, -rows]),
            np.append(middle + half, half - middle),
            bounds=(None, None),
        )
        shape, _ = simplest_shape(points, middle - half, middle + half)
        assert shape == ("linear" if whole.success else "nonlinear")
        seen.add(shape)
    assert len(seen) == 2


@pytest.fixture(scope="module")
def planted():
    data, rng = simulate_panel(60, 10, 2), np.random.default_rng(0)
    t, x = (data["t"] - 2000) / 3, (data["x"] - 200) / 100
    sign = np.where(data["provider"] == "bank1", 1, 0)
    mean = np.sin(2 * t) + x + data["income"] * (t + x**2) + data["black"] * (1 + sign * t**2)
    return data.assign(access=mean + rng.normal(0, 0.5, len(data)))


FORMULA = "access ~ (income + black) * (s(t, k=8) + s(x, y, k=30))"


def test_planted_shapes_are_found(planted):
    fit = stvcm.fit(FORMULA, planted[planted["provider"] == "bank2"])
    table = fit.shape_tests().set_index(["coefficient", "over"])
    assert table["shape"].to_dict() == {
        ("Intercept", "t"): "nonlinear",
        ("Intercept", "x, y"): "linear",
        ("income", "t"): "linear",
        ("income", "x, y"): "nonlinear",
        ("black", "t"): "constant",
        ("black", "x, y"): "constant",
    }
    assert ((table["pvalue"] < 0.001) == (table["shape"] == "nonlinear")).all()
    assert table.loc[("income", "t"), "pvalue"] == fit.rlrt("s(t):income").pvalue

    test = fit.shape_test("Intercept", ("x", "y"))
    found = test.table
    assert found["line"].between(found["lower"], found["upper"]).all()
    assert_allclose(found["line"], test.line["Intercept"] + found[["x", "y"]] @ test.line[1:])
    assert test.line["x"] == pytest.approx(0.01, abs=0.002)
    assert fit.shape_test("Intercept", "t").line is None


def test_each_group_gets_its_shape_from_the_joint_band(planted):
    fit = stvcm.fit(FORMULA + " | provider", planted)
    test = fit.shape_test("black", "t", group="all")
    assert test.shape == "nonlinear"
    assert test.line["shape"].to_dict() == {"bank1": "nonlinear", "bank2": "constant"}
    table = fit.shape_tests(group="all").query("coefficient == 'black' and over == 't'")
    assert table.set_index("provider")["shape"].to_dict() == test.line["shape"].to_dict()
    assert fit.shape_test("income", "t", group="bank1", deviation=True).shape == "constant"


def test_areas_have_no_plane(planted):
    rank = planted["x"].rank(method="dense").astype(int)
    chain = [(i, i + 1) for i in range(1, 60)]
    fit = stvcm.fit('x ~ s(area, bs="mrf", k=10)', planted.assign(area=rank), adjacency=chain)
    assert fit.shape_test("Intercept").shape == "nonlinear"


def test_te_has_shapes_but_no_test_of_one_margin(data):
    table = stvcm.fit("access ~ te(t, x, y, d=(1, 2), k=(4, 6))", data).shape_tests()
    assert table["over"].tolist() == ["t", "x, y"]
    assert table["pvalue"].isna().all()
