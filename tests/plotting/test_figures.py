"""Panels, literal labels and curves."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from stvcm.plotting.figures import draw_curve, panels, plain


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_new_grid_has_no_spare_panels():
    figure, axes = panels(5, columns=2)
    assert figure.axes == axes
    assert len(axes) == 5
    assert axes[0].get_gridspec().get_geometry() == (3, 2)


def test_the_callers_axes_are_used():
    figure = plt.figure()
    grid = figure.subfigures(1, 2)[0].subplots(2, 2)
    assert panels(4, grid) == (figure, list(grid.flat))
    assert panels(1, grid[1, 0]) == (figure, [grid[1, 0]])
    with pytest.raises(ValueError, match="3 panels, but ax= holds 1"):
        panels(3, grid[0, 0])
    with pytest.raises(TypeError, match="Axes"):
        panels(1, figure)


def test_labels_are_drawn_as_written():
    name = r"_cost $\bad_$ 5%"
    figure, (ax,) = panels(1)
    draw_curve(ax, [0, 1], [0, 1], label=name, title=name, xlabel=plain(name))
    ax.legend()
    picture = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    assert picture.getvalue().count(f"{name}</text>") == 3


def test_a_curve_is_drawn_in_order_inside_its_band():
    _, (ax,) = panels(1)
    estimate = pd.Series([30, 10, 20], dtype="Int64", index=[7, 7, 1])
    draw_curve(ax, [2008, 2004, 2006], estimate, estimate - 1, estimate + 2)
    assert ax.lines[0].get_xydata().tolist() == [[2004, 10], [2006, 20], [2008, 30]]
    band = {tuple(corner) for corner in ax.collections[0].get_paths()[0].vertices}
    assert band == {(2004, 9), (2006, 19), (2008, 29), (2004, 12), (2006, 22), (2008, 32)}
    assert ax.get_xticks().tolist() == list(range(2003, 2010))


DAYS = pd.date_range("2020-01-01", periods=3, freq="MS")


@pytest.mark.parametrize(
    "times", [DAYS, DAYS.date, DAYS.to_period("M"), DAYS.tz_localize("Asia/Tokyo")]
)
def test_every_kind_of_date_is_placed_alike(times):
    _, (ax,) = panels(1)
    draw_curve(ax, pd.Series(times), [1, 2, 3], [0, 1, 2], [2, 3, 4])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), DAYS.to_numpy())
