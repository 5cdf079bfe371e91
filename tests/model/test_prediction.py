"""Predictions, coefficients, random effects and areas."""

import numpy as np
import pandas as pd
import pytest
from dense_reference import check_against_dense
from numpy.testing import assert_allclose

import stvcm
from stvcm import DataError, ModelWarning
from stvcm.datasets import simulate_panel

DATA = simulate_panel(40, 6, 3, noise=0.5)
RIGHT = "income * (s(t, k=4) + s(x, y, k=8) + ti(t, x, y))"


@pytest.fixture(scope="module")
def grouped():
    return stvcm.fit(f"access ~ {RIGHT} | provider", DATA.sample(frac=0.9, random_state=0))


def test_a_coefficient_is_the_slope_of_the_prediction(grouped):
    rows = DATA[DATA["provider"] == "bank2"]
    at_zero = grouped.get_prediction(rows.assign(income=0.0))
    assert_allclose(grouped.coefficient("Intercept", rows, group="bank2"), at_zero[["mean", "se"]])
    slope = grouped.predict(rows.assign(income=1.0)) - at_zero["mean"]
    assert_allclose(grouped.coefficient("income", rows, group="bank2")["estimate"], slope)


def test_deviations_sum_to_zero_and_params_are_averages(grouped):
    rows = DATA[DATA["provider"] == "bank1"]
    overall = grouped.coefficient("income", rows)["estimate"]
    deviations = {
        g: grouped.coefficient("income", rows, group=g, deviation=True)["estimate"]
        for g in grouped.groups
    }
    assert_allclose(sum(deviations.values()), 0, atol=1e-10)
    own = grouped.coefficient("income", rows, group="bank3")["estimate"]
    assert_allclose(own, overall + deviations["bank3"])
    assert grouped.params["income"] == pytest.approx(overall.mean())


def test_an_unseen_group_gets_the_global_part_and_wider_intervals(grouped):
    rows = DATA.head(30).assign(income=0.0)
    with pytest.warns(ModelWarning, match="not seen: 'new'"):
        new = grouped.get_prediction(rows.assign(provider="new"))
    overall = grouped.coefficient("Intercept", rows)
    assert_allclose(new["mean"], overall["estimate"])
    assert (new["se"] > overall["se"]).all()
    assert new["se"].mean() > grouped.get_prediction(rows)["se"].mean()


def test_new_rows_keep_their_order_and_index(grouped):
    rows = DATA.iloc[[500, 3, 3, 250]]
    pd.testing.assert_series_equal(
        grouped.predict(rows), grouped.predict(DATA).iloc[[500, 3, 3, 250]]
    )


def test_prediction_faults():
    fit = stvcm.fit("access ~ provider + s(t, k=4)", DATA)
    with pytest.raises(DataError, match=r"not seen: 'bank9'"):
        fit.predict({"provider": "bank9", "t": 1997})
    with pytest.raises(DataError, match="no column 't'"):
        fit.predict({"provider": "bank1"})
    with pytest.warns(ModelWarning, match=r"outside the data's range of 't'"):
        beyond = fit.predict({"provider": "bank1", "t": [2002, 2003, 2004]})
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-10)
    with pytest.raises(DataError, match=r"no coefficient 'incme'.*Intercept"):
        fit.coefficient("incme")


def test_random_effects_are_the_blups_of_mixedlm():
    import statsmodels.formula.api as smf

    fit = stvcm.fit("access ~ income + (1 | tract)", DATA)
    theirs = smf.mixedlm("access ~ income", DATA, groups="tract").fit(gtol=1e-9)
    blups = [effect.iloc[0] for effect in theirs.random_effects.values()]
    assert_allclose(fit.random_effects()["estimate"], blups, atol=1e-5)
    variance = fit.smooth_table().loc["(1|tract)", "variance"]
    assert variance == pytest.approx(theirs.cov_re.iloc[0, 0], rel=1e-4)
    with pytest.warns(ModelWarning, match="not seen"):
        new = fit.get_prediction({"income": 0.0, "tract": 999})
    assert_allclose(new["mean"], fit.params["Intercept"])
    assert_allclose(new["se"] ** 2, fit.bse["Intercept"] ** 2 + variance)


def test_every_way_to_write_a_binomial_outcome():
    rng = np.random.default_rng(0)
    cells = DATA.head(90).assign(k=lambda d: rng.binomial(4, 1 / (1 + np.exp(-d["income"]))))
    each = cells.loc[cells.index.repeat(4)]
    each = each.assign(yes=each.groupby(level=0).cumcount() < each["k"])
    right, family = "income + s(t, k=4)", {"family": "binomial"}
    expected = stvcm.fit(f"cbind(k, 4 - k) ~ {right}", cells, **family).predict(cells)
    fits = [
        stvcm.fit(f"I(k / 4) ~ {right}", cells, weights=np.full(90, 4), **family),
        stvcm.fit(f"yes ~ {right}", each, **family),
        stvcm.fit(f"yes ~ {right}", each.assign(yes=np.where(each["yes"], "y", "n")), **family),
    ]
    for fit in fits:
        assert_allclose(fit.predict(cells), expected, atol=1e-6)


def test_areas_with_islands_components_and_no_data():
    # Two chains, the island 39, and 50 (attached) and 60-61 (apart) without data.
    edges = [(i, i + 1) for i in range(38) if i != 19] + [(39, 39), (0, 50), (60, 61)]
    formula = "access ~ income * s(tract, bs='mrf') + s(t, k=4) + ti(t, tract)"
    fit = stvcm.fit(formula, DATA.head(240), adjacency=edges)
    check_against_dense(fit)
    areas = fit.coefficient("income", {"tract": [0, 50, 60], "t": 1997})
    assert areas["estimate"][1] == pytest.approx(areas["estimate"][0])
    assert areas["se"][1] > areas["se"][0]
    assert np.isfinite(areas.to_numpy()).all()
    as_dict = {
        a: [b for pair in edges for b in pair if a in pair and b != a] for a in np.unique(edges)
    }
    again = stvcm.fit(formula, DATA.head(240), adjacency=as_dict)
    assert_allclose(again.fittedvalues, fit.fittedvalues)


class Hats:
    """Straight lines between knots, with a penalty on their changes of slope."""

    def __init__(self, points, k):
        self.knots = np.linspace(points.min(), points.max(), k)

    def design(self, points):
        units = np.eye(len(self.knots))
        return np.column_stack([np.interp(points[:, 0], self.knots, unit) for unit in units])

    def penalty(self):
        bends = np.diff(np.eye(len(self.knots)), 2, axis=0)
        return bends.T @ bends


def test_a_basis_of_ones_own_is_penalized_as_it_asks(tmp_path):
    fit = stvcm.fit(
        "access ~ s(black, bs=Hats, k=8)", DATA.assign(access=np.sin(2 * DATA["black"]))
    )
    basis = Hats(DATA[["black"]].to_numpy(), 8)
    X, y = basis.design(DATA[["black"]].to_numpy()), np.sin(2 * DATA["black"].to_numpy())
    b = np.linalg.lstsq(X, fit.fittedvalues, rcond=None)[0]
    # The penalized normal equations, X'(y - Xb) = lambda S b, for some lambda > 0.
    score, pull = X.T @ (y - X @ b), basis.penalty() @ b
    smoothing = score @ pull / (pull @ pull)
    assert smoothing > 0
    assert_allclose(score, smoothing * pull, atol=1e-9)

    fit.save(tmp_path / "fit")
    with pytest.raises(DataError, match="context="):
        stvcm.load(tmp_path / "fit")
    assert_allclose(
        stvcm.load(tmp_path / "fit", context={"Hats": Hats}).predict(), fit.fittedvalues
    )


def test_a_faulty_basis_is_named():
    class Lopsided(Hats):
        def penalty(self):
            return np.triu(super().penalty())

    with pytest.raises(DataError, match=r"Lopsided\.penalty\(\) must be symmetric"):
        stvcm.fit("access ~ s(t, bs=Lopsided, k=4)", DATA)


@pytest.mark.parametrize("rule", ["spacefill", "kmeans"])
def test_knot_rules_ignore_row_order(rule):
    fits = [
        stvcm.fit("access ~ s(x, y, k=9)", table, knots={("x", "y"): rule})
        for table in (DATA, DATA.iloc[::-1])
    ]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues.sort_index(), atol=1e-8)
