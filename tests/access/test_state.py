"""The simulated state carries its planted inequities through to the measure."""

import numpy as np
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal

import stvcm
from stvcm.datasets import simulate_state


def test_planted_inequities_show_in_an_ordinary_regression():
    state = simulate_state()
    network = stvcm.Network.from_tables(state["nodes"], state["edges"])
    table = stvcm.accessibility(
        state["communities"],
        state["sites"],
        network=network,
        provider="provider",
        bandwidth=6,
        beta=1,
    ).table
    formula = (
        "np.log(access) ~ np.log(population) + I(true_income * income) + I(true_black * black)"
        " + hispanic + income:C(provider, Sum)"
    )
    fit = smf.ols(formula, table).fit(cov_type="cluster", cov_kwds={"groups": table["community"]})
    z = fit.tvalues
    assert z["I(true_black * black)"] > 4 and z["I(true_income * income)"] > 4
    assert z["income:C(provider, Sum)[S.bank2]"] > 4
    assert abs(z["hispanic"]) < 3
    assert np.isfinite(table["access"]).all()


def test_the_seed_fixes_every_table():
    first, again, other = (simulate_state(9, 100, 100, seed=seed) for seed in (1, 1, 2))
    for name, table in first.items():
        assert_frame_equal(table, again[name])
        assert not table.equals(other[name])
