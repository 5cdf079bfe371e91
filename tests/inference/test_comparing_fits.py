"""`compare`: what it shows, and what it refuses."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stvcm

BASE = "access ~ income + s(t, k=5) + s(x, y, k=8)"


def test_aic_of_linear_models_is_that_of_least_squares(data):
    formulas = {"small": "access ~ income", "large": "access ~ income + black"}
    table = stvcm.compare({name: stvcm.fit(f, data) for name, f in formulas.items()})
    expected = np.array([smf.ols(f, data).fit().aic + 2 for f in formulas.values()])  # the scale
    assert table.index.tolist() == list(formulas)
    assert_allclose(table["aic"], expected)
    assert_allclose(table["delta_aic"], expected - expected.min(), atol=1e-8)


def test_likelihoods_are_shown_for_the_same_fixed_effects_in_any_order(data):
    other = "access ~ s(x, y, k=10) + s(t, k=5) + ti(t, x, y) + income + (1 | tract)"
    fits = [stvcm.fit(BASE, data), stvcm.fit(other, data.sample(frac=1, random_state=0))]
    assert stvcm.compare(fits, by="llf")["llf"].tolist() == [fit.llf for fit in fits]


@pytest.mark.parametrize(
    ("formula", "changes"),
    [
        (BASE + " + black", {}),
        (BASE, {"income": lambda table: 10 * table["income"]}),
        (BASE, {"income": lambda table: table["black"]}),
    ],
)
def test_reml_likelihoods_need_the_same_fixed_effects(data, formula, changes):
    cases = [(BASE, data), (formula, data.assign(**changes))]
    fits = [stvcm.fit(*case) for case in cases]
    assert "llf" not in stvcm.compare(*fits)
    with pytest.raises(stvcm.DataError, match="Different fixed effects"):
        stvcm.compare(*fits, by="llf")
    assert "llf" in stvcm.compare([stvcm.fit(*case, method="ml") for case in cases])


def test_other_obstacles_to_likelihoods(data):
    with pytest.raises(stvcm.DataError, match="REML beside ML"):
        stvcm.compare([stvcm.fit(BASE, data, method=m) for m in ("reml", "ml")], by="llf")
    data = data.assign(high=np.arange(len(data)) % 3 == 0)
    links = [stvcm.fit("high ~ income", data, family=family) for family in ("logit", "probit")]
    with pytest.raises(stvcm.DataError, match="Different links"):
        stvcm.compare(links, by="llf")


def test_different_rows_or_responses_are_refused(data):
    data = data.assign(odd=data["tract"] % 2, even=1 - data["tract"] % 2)
    for first, second in [
        (stvcm.fit(BASE, data), stvcm.fit(BASE, data[1:])),
        (stvcm.fit(BASE, data[:-1]), stvcm.fit(BASE, data[1:])),
        (stvcm.fit("odd ~ income", data), stvcm.fit("even ~ income", data)),
    ]:
        with pytest.raises(stvcm.DataError, match="different rows or responses"):
            stvcm.compare(first, second)
    with pytest.raises(stvcm.DataError, match="probabilities and another densities"):
        stvcm.compare([stvcm.fit("odd ~ income", data, family=f) for f in ("gaussian", "logit")])


def test_bad_arguments(fit):
    with pytest.raises(TypeError, match="two or more"):
        stvcm.compare(fit)
    for names in (["a"], ["a", "a"]):
        with pytest.raises(ValueError, match="a different name for each"):
            stvcm.compare(fit, fit, names=names)
    with pytest.raises(ValueError, match="'aic', 'llf'"):
        stvcm.compare(fit, fit, by="bic")
