"""The simulated panel follows the model that it reports."""

import numpy as np
import pytest

from stvcm.datasets import simulate_panel


def errors(data):
    slopes = sum(data[name] * data[f"true_{name}"] for name in ("income", "black", "hispanic"))
    return data["access"] - data["true_Intercept"] - slopes


def test_the_response_is_the_truth_plus_noise():
    np.testing.assert_allclose(errors(simulate_panel(30, 4, 3, noise=0)), 0, atol=1e-12)
    residuals = errors(simulate_panel(500, 20, noise=2))
    assert residuals.std() == pytest.approx(2, rel=4 / np.sqrt(2 * len(residuals)))


@pytest.mark.parametrize("interaction", [0, 0.3])
def test_no_interaction_means_separable(interaction):
    table = simulate_panel(40, 6, interaction=interaction)["true_income"].to_numpy().reshape(40, 6)
    remainder = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
    assert (np.abs(remainder).max() < 1e-12) == (interaction == 0)


def test_providers_average_to_the_common_coefficients():
    several = simulate_panel(20, 5, 3).groupby(["tract", "t"])["true_black"]
    np.testing.assert_allclose(several.mean(), simulate_panel(20, 5)["true_black"], atol=1e-12)
    assert several.std().min() > 0


def test_a_seed_keeps_its_numbers():
    rows = simulate_panel(20, 5, 2, seed=1).iloc[[0, -1]][["x", "income", "access", "true_black"]]
    expected = [
        [204.72864988, 0.48811294, 3.50894039, 1.22291556],
        [183.73435315, 1.71566622, 5.58168488, 0.44628893],
    ]
    np.testing.assert_allclose(rows, expected, atol=1e-8)


@pytest.mark.parametrize(
    "bad", [{"places": 1}, {"times": 2.5}, {"providers": 0}, {"noise": -1}, {"interaction": np.nan}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))}="):
        simulate_panel(**{"places": 10, "times": 3, **bad})
