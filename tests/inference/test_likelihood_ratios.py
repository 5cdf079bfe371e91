"""The RLRT, the group test and the summary's tests."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import stvcm
from stvcm.datasets import simulate_panel
from stvcm.inference.rlrt import largest_ratio, simulate


def noise(data, seed=0):
    return np.random.default_rng(seed).normal(size=len(data))


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("access ~ s(t, k=6)", "s(t)"),
        ("access ~ s(t, k=5) + s(x, y, k=8) + ti(t, x, y)", "s(x,y)"),
        ("access ~ income * s(t, k=5) + (1 | tract)", "(1|tract)"),
        ("access ~ income * s(t, k=5) + (1 | tract)", "s(t):income"),
    ],
)
def test_statistic_is_the_dense_likelihood_ratio(dense, formula, term):
    fit = stvcm.fit(formula, simulate_panel(14, 7, noise=0.3, seed=1))
    model = dense(fit)
    expected = model.best([label for label in model.Z if label != term]) - model.best(list(model.Z))
    assert expected > 0
    assert fit.rlrt(term).statistic == pytest.approx(expected, abs=1e-3)


def test_a_fit_by_ml_is_tested_by_reml(data):
    first, second = (
        stvcm.fit("access ~ s(t, k=5) + s(x, y, k=8)", data, method=method).rlrt("s(x,y)")
        for method in ("reml", "ml")
    )
    assert second.statistic == pytest.approx(first.statistic, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "response"),
    [({"ar1": ("tract", "t")}, "access"), ({"family": "poisson"}, "cases")],
)
def test_statistic_is_that_of_two_separate_fits(options, response):
    data = simulate_panel(40, 7, interaction=1, seed=1)
    data["cases"] = np.random.default_rng(0).poisson(np.exp(data["true_Intercept"] / 3))
    formula = f"{response} ~ s(t, k=4) + s(x, y, k=8)"
    null, whole = (stvcm.fit(formula + more, data, **options) for more in ("", " + ti(t, x, y)"))
    found = whole.rlrt("ti(t,x,y)", method="spectral")
    assert found.statistic == pytest.approx(2 * (whole.llf - null.llf), abs=2e-3)
    assert found.statistic > 1


def test_one_way_null_is_the_f_distribution():
    """With a balanced random intercept the RLRT rises with the F statistic, and is 0 below 1."""
    levels, each, draws = 8, 5, 40_000
    between, within = levels - 1, levels * (each - 1)
    null = simulate(np.full(between, each), between + within, draws, np.random.default_rng(0))
    for f in (1.2, 2, 3.5):
        dof = between + within
        statistic = dof * np.log((between * f + within) / dof) - between * np.log(f)
        tail = stats.f.sf(f, between, within)
        assert (null > statistic).mean() == pytest.approx(tail, abs=4 * np.sqrt(tail / draws))


@pytest.mark.parametrize("dof", [np.inf, 12, 500])
def test_largest_ratio_skips_no_maximum(dof):
    rng, values = np.random.default_rng(0), 50 / np.arange(1, 7) ** 4
    squares = rng.chisquare(1, (300, 6))
    rest = rng.chisquare(dof - 6, 300) if np.isfinite(dof) else None
    signal = np.outer(values, np.logspace(-6, 6, 2000))
    gain = squares @ (signal / (1 + signal))
    if rest is not None:
        gain = -dof * np.log(1 - gain / (rest + squares.sum(axis=1))[:, None])
    expected = (gain - np.log1p(signal).sum(axis=0)).max(axis=1).clip(0)
    assert_allclose(largest_ratio(values, squares, rest, dof), expected, atol=0.02)
    assert largest_ratio(values, 0 * squares[:1], None, np.inf) == 0


def test_bootstrap_agrees_with_the_spectral_null_where_a_random_effect_hides_the_term():
    """Under the null the tracts' effects take up the surface; replicates must not inherit it."""
    data = simulate_panel(40, 4, seed=3)
    data["access"] = (
        1.5 * np.sin(data["x"] / 50) + 0.5 * noise(data)[data["tract"]] + 0.5 * noise(data, 1)
    )
    fit = stvcm.fit("access ~ s(x, y, k=10) + (1 | tract)", data)
    assert fit.rlrt("s(x,y)").pvalue < 0.001
    assert fit.rlrt("s(x,y)", method="bootstrap", n_sim=39).pvalue <= 0.05


def test_bootstrap_and_spectral_pvalues_agree():
    data = simulate_panel(20, 8, seed=3)
    data["access"] = 0.25 * np.sin(data["t"] - 1996) + data["true_income"] + noise(data)
    fit = stvcm.fit("access ~ s(t, k=6) + s(x, y, k=6)", data)
    quick, slow = fit.rlrt("s(t)"), fit.rlrt("s(t)", method="bootstrap", n_sim=300)
    assert 0.01 < quick.pvalue < 0.5
    assert slow.pvalue == pytest.approx(quick.pvalue, abs=3 * np.sqrt(quick.pvalue / 300))


def test_counts_are_bootstrapped_and_an_executor_changes_nothing(data):
    cases = np.random.default_rng(0).poisson(np.exp(1 + 0.2 * np.sin(data["t"])))
    fit = stvcm.fit("cases ~ s(t, k=5)", data.assign(cases=cases), family="poisson")
    alone = fit.rlrt("s(t)", n_sim=20)
    assert alone.method == "parametric bootstrap"
    assert alone.statistic > 0
    with ThreadPoolExecutor(2) as executor:
        assert fit.rlrt("s(t)", n_sim=20, executor=executor) == alone
    assert fit.shape_tests()["method"].tolist() == ["spectral, on the working model"]


def test_a_pvalue_is_never_zero(data):
    test = stvcm.fit("e ~ s(t, k=6)", data.assign(e=(data["t"] - 1999) ** 2 + noise(data))).rlrt(
        "s(t)", n_sim=999
    )
    assert test.pvalue == 0.001
    assert "p <= 0.001" in repr(test)


def test_a_term_may_be_spelled_as_in_the_formula(fit):
    expected = fit.rlrt("s(t):income", n_sim=99)
    for spelling in ("income:s(t)", "s(t, by=income)", "income : s(t, k=5)", "s( t ) : income"):
        assert fit.rlrt(spelling, n_sim=99) == expected
    for wrong in ("income * s(t)", "income", "s(t", "s(t):black"):
        with pytest.raises(stvcm.DataError, match=r"It has: 's\(t\)', 's\(x,y\)'"):
            fit.rlrt(wrong)


def test_interaction_tests_are_the_single_tests(fit):
    table = fit.interaction_tests(n_sim=500)
    assert table.index.tolist() == ["Intercept", "income"]
    for row in table.itertuples():
        single = fit.rlrt(row.term, n_sim=500)
        assert (row.statistic, row.pvalue) == (single.statistic, single.pvalue)


def test_which_variances_a_group_tests(grouped, grouped_data):
    def tested(fit, term, **options):
        return fit.rlrt(term, n_sim=9, **options).term

    assert tested(grouped, "s(t)") == "s(t)"
    assert tested(grouped, "s(t)", deviation=True) == "s(t)|provider"
    assert tested(grouped, "s(t)", group="bank1") == "s(t) and s(t)|provider"
    formula = "access ~ s(t, k=4) + s(x, y, k=5) + ti(t, x, y) | provider"
    paper = stvcm.fit(formula, grouped_data, group_variance="separate", global_interaction=False)
    assert tested(paper, "s(t)", group="bank2", deviation=True) == "s(t)|provider[bank2]"
    for label in paper.smooth_table().index:
        assert tested(paper, label) == label
    assert paper.interaction_tests(n_sim=9)["term"].tolist() == ["ti(t,x,y)|provider"]
    with pytest.raises(stvcm.DataError, match="needs deviation=True"):
        paper.rlrt("ti(t,x,y)")


def test_group_test_of_a_constant_coefficient_is_the_f_test(grouped_data):
    test = stvcm.fit("access ~ black | provider", grouped_data).group_test("black", n_sim=100_000)
    whole, null = (
        smf.ols(f"access ~ black {sign} provider", grouped_data).fit() for sign in ("*", "+")
    )
    f, pvalue, df = whole.compare_f_test(null)
    assert test.statistic == pytest.approx(f * df)
    assert test.pvalue == pytest.approx(pvalue, abs=0.006)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_group_test_sees_levels_slopes_and_bends(grouped_data, power):
    shape = np.polynomial.legendre.Legendre.basis(power)((grouped_data["t"] - 1998.5) / 2.5)
    extra = 2 * shape * (grouped_data["provider"] == "bank1") * grouped_data["income"]
    data = grouped_data.assign(access=extra + noise(grouped_data))
    fit = stvcm.fit("access ~ income * s(t, k=5) | provider", data)
    assert fit.group_test("income").pvalue < 0.001
    assert fit.group_test("Intercept").pvalue > 0.001


def test_summary_test_of_a_straight_smooth_is_the_t_test(data):
    line = 0.1 * (data["t"] - 1999)
    errors = noise(data) - data.assign(e=noise(data)).groupby("t")["e"].transform("mean")
    data = data.assign(access=line + errors)  # no trace of a bend, so the variance is zero
    row = stvcm.fit("access ~ s(t, k=5)", data).smooth_table().loc["s(t)"]
    assert row["pvalue"] == pytest.approx(smf.ols("access ~ t", data).fit().pvalues["t"], rel=1e-5)


def test_summary_test_of_a_balanced_random_intercept_is_near_the_f_test(data):
    data = data.assign(access=0.6 * noise(data)[data["tract"]] + noise(data, 1))
    row = stvcm.fit("access ~ (1 | tract)", data).smooth_table().loc["(1|tract)"]
    assert row["pvalue"] == pytest.approx(
        smf.ols("access ~ C(tract)", data).fit().f_pvalue, rel=0.2
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.rlrt("s(t)", method="exact"), "'spectral', 'bootstrap'"),
        (lambda fit: fit.rlrt("s(t)", n_sim=0), "positive whole number"),
        (lambda fit: fit.rlrt("s(t)", seed="a"), "seed='a'"),
        (lambda fit: fit.rlrt("s(t)", deviation=True), "no groups"),
        (lambda fit: fit.group_test("Intercept"), "no groups"),
        (lambda fit: fit.interaction_tests(), "no interaction"),
    ],
)
def test_bad_arguments(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(stvcm.fit("access ~ s(t, k=4)", data))


def test_summary_tests_separate_variances_at_their_mean(grouped_data, dense):
    bend = 3 * np.sin(grouped_data["t"]) * (grouped_data["provider"] == "bank1")
    data = grouped_data.assign(access=bend + noise(grouped_data))
    fit = stvcm.fit("access ~ s(t, k=5) | provider", data, group_variance="separate")
    model = dense(fit)
    own = [label for label in model.Z if "|" in label]
    assert len({model.variances[label] for label in own}) > 1
    shared = model.variances | dict.fromkeys(own, np.mean([model.variances[k] for k in own]))
    whole = model.y @ model.projection(shared)[0] @ model.y
    levels = np.eye(3)[grouped_data["provider"].factorize()[0]]
    model.X = np.column_stack([levels, grouped_data["t"] - 1998])
    null = model.y @ model.projection({"s(t)": shared["s(t)"]})[0] @ model.y
    found = fit.smooth_table().loc["s(t)|provider", "statistic"]
    assert found == pytest.approx((null - whole) / fit.scale, rel=1e-6)
