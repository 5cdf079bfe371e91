"""Summaries, plots, immutability and saving."""

import dataclasses
import pickle
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panel_helpers import fit, small
from scipy import stats

import stvcm

LOW, HIGH = small(affected=1, deviation=0.02)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("method", ["reml", "backfit"])
def test_saved_and_pickled_results_give_the_same_numbers(method, tmp_path):
    found = fit(LOW, HIGH, "y ~ s(sqrt(x), bs='ps') + scale(z) + w", method=method)
    for result in found, found.homogeneity_test("w", "time"), found.band():
        result.save(tmp_path / "result.stvcm")
        for copy in stvcm.load(tmp_path / "result.stvcm"), pickle.loads(pickle.dumps(result)):
            assert repr(copy) == repr(result)
            if result is found:
                assert_allclose(copy.predict(LOW, HIGH), found.fittedvalues)
                pd.testing.assert_frame_equal(copy.band().table, found.band().table)
                assert copy.homogeneity_test("w").pvalue == found.homogeneity_test("w").pvalue
            if hasattr(result, "summary"):
                assert str(copy.summary()) == str(result.summary())


def test_the_first_saved_format_still_opens():
    saved = stvcm.load(Path(__file__).parents[1] / "saved" / "panel-v1.stvcm")
    assert_allclose(
        [saved.params["z"], saved.bse["z"], saved.rho], [1.310247, 0.0421089, 0.517558], rtol=1e-5
    )
    low = pd.DataFrame({"unit": [1], "t": [25], "z": [100.0], "w": [50.0]})
    high = pd.DataFrame({"unit": 1, "t": 25, "x": [0.1, 0.2, 0.5, 0.9]})
    assert_allclose(saved.predict(low, high), 152.002106, rtol=1e-6)
    assert len(saved.band().table) == 100 and len(saved.homogeneity_test("z").intervals) == 10


def test_names_follow_the_main_fit():
    found = fit(
        LOW, HIGH.assign(v=HIGH["x"].to_numpy()[::-1]), "y ~ s(x) + s(v) + z", method="REML"
    )
    assert found.method == "reml"
    assert_allclose(found.tvalues, found.params / found.bse)
    assert [ax.get_xlabel() for ax in found.plot().axes] == ["x", "v"]
    assert [ax.get_xlabel() for ax in found.plot("v").axes] == ["v"]


def test_results_cannot_be_changed():
    found = fit(LOW, HIGH)
    test, params = found.homogeneity_test("z"), found.params
    table = test.intervals
    params["z"], table["estimate"] = 0, 0
    assert found.params["z"] != 0 and test.intervals["estimate"].all()
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.pvalue = 0


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("across", ["unit", "time"])
def test_plots_and_summaries_show_labels_as_they_are(across):
    low, high = small(20, 30, across=across, affected=1, deviation=4)
    for table in low, high:
        table["unit"] = "<$" + table["unit"].astype(str) + "_$"
        table["t"] = pd.period_range("2020-01", periods=31, freq="M")[table["t"]]
    found = fit(low, high.rename(columns={"x": "$x^$"}), "y ~ s(`$x^$`) + z + w")
    test = found.homogeneity_test("z", across)
    figure, axes = plt.subplots(2)
    assert test.plot(ax=axes[0]) is figure and found.plot(ax=axes[1]) is figure
    figure.canvas.draw()
    marked = axes[0].collections[1].get_segments()
    wanted = test.intervals.loc[test.standouts, ["lower", "upper"]]
    assert_allclose([segment[:, 1] for segment in marked], wanted)
    assert_allclose(axes[1].lines[-1].get_ydata(), found.band().table["estimate"])
    assert str(test.standouts[0]) in str(test.summary())
    assert "<$" not in test.summary().as_html()


@pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
@pytest.mark.parametrize("across", ["unit", "time"])
def test_names_do_not_collide_and_the_smallest_pvalue_is_a_bound(across):
    test = fit(*small(90, 90, 1, across=across, affected=18)).homogeneity_test(
        "z", across, n_sim=19
    )
    figure = test.plot()
    figure.canvas.draw()
    labels = figure.axes[0].child_axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == list(map(str, test.standouts))
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert "effect of z on y" in figure.axes[0].get_title()
    assert "p ≤ 0.05" in figure.axes[0].get_title()
    assert "p <= 0.05" in repr(test) and "<= 0.05" in str(test.summary())


def test_conf_int_reads_alpha():
    found = fit(LOW, HIGH)
    reach = stats.t.ppf(0.95, found.nobs - found.edf) * found.bse
    for limits in found.conf_int(0.1), found.conf_int(alpha=0.1), found.conf_int(0.9):
        assert_allclose(limits["upper"], found.params + reach)


def test_a_band_has_the_main_models_table():
    main = stvcm.fit("y ~ s(z)", LOW).band("Intercept").table
    found = fit(LOW, HIGH)
    table = found.band().table
    assert list(table.columns[1:]) == list(main.columns[1:])
    reach = stats.t.ppf(0.975, found.nobs - found.edf) * table["se"]
    assert_allclose(table["pointwise_upper"], table["estimate"] + reach)


def test_too_many_draws_are_refused():
    found = fit(LOW, HIGH)
    for argument in ("n_sim", "n_boot"):
        with pytest.raises(ValueError, match=f"{argument}=.*limit"):
            found.homogeneity_test("z", **{argument: 10**9})
    with pytest.raises(ValueError, match=r"n_sim=.*limit"):
        found.band(n_sim=10**9)
