"""The one simulated p-value, and its rule for ties."""

import numpy as np
import pytest

from stvcm.inference.monte_carlo import critical_value, simulated_pvalue


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_rounding_is_a_tie_in_any_unit(unit):
    null = unit * np.array([0.1, 0.3, 0.7])
    assert simulated_pvalue(unit * (0.1 + 0.2), null) == 3 / 4
    assert simulated_pvalue(unit * 0.3001, null) == 2 / 4


@pytest.mark.parametrize("draws", [5, 19, 20, 99])
def test_the_critical_value_gives_the_decision_of_the_pvalue(draws):
    null = np.random.default_rng(draws).chisquare(1, draws).round(1)
    for statistic in [*null, *(null + 1e-12), *(null + 0.05)]:
        assert (statistic > critical_value(null, 0.95)) == (
            simulated_pvalue(statistic, null) <= 0.05
        )
