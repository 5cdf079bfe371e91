"""What the summary of a fit says."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf

import stvcm
from stvcm.report.formatting import escape_latex


@pytest.fixture(scope="module")
def data():
    return stvcm.datasets.simulate_panel(40, 8, providers=3)


def section(fit, title):
    """The lines under a heading, with single spaces."""
    (block,) = (b for b in str(fit.summary()).split("\n\n") if b.startswith(title))
    return [" ".join(line.split()) for line in block.splitlines()[2:] if line.strip("=")]


def numbers(lines):
    head, *rows = (line.replace("<", "").split() for line in lines)
    return {r[0]: dict(zip(head[::-1], map(float, r[:0:-1]), strict=False)) for r in rows}


def test_how_the_formula_was_read(data):
    formula = "access ~ black + s(x, y, k=6) + s(t, k=5, by=income) + (1 | tract) | provider"
    fit = stvcm.fit(formula, data, ar1=("tract", "t"))
    lines = section(fit, "How the formula was read")
    assert {
        "Response: access",
        "Intercept: constant + s(x,y)",
        "Coefficient of income: constant + s(t)",
        "Constant coefficients: black",
        "Basis of t: radial, k=5",
        "Random effects: (1|tract)",
        "Errors: AR(1) over t, within each tract, provider",
    } <= set(lines)


def test_without_smooths_the_coefficients_are_those_of_ols(data):
    formula, data = "access ~ income + black", data[::40]
    ols = smf.ols(formula, data).fit()
    for name, row in numbers(section(stvcm.fit(formula, data), "Parametric")).items():
        shown = [row[column] for column in ("estimate", "se", "statistic", "lower", "upper")]
        expected = [ols.params[name], ols.bse[name], ols.tvalues[name], *ols.conf_int().loc[name]]
        np.testing.assert_allclose(shown, expected, atol=2e-3)


def test_random_effects_show_their_variance(data):
    formula = "access ~ income"
    reference = smf.mixedlm(formula, data, groups="tract").fit().cov_re.iloc[0, 0]
    row = numbers(section(stvcm.fit(formula + " + (1 | tract)", data), "Random effects"))
    shown = [row["(1|tract)"][column] for column in ("levels", "variance", "sd")]
    np.testing.assert_allclose(shown, [40, reference, np.sqrt(reference)], rtol=2e-3)


def test_the_table_by_group_has_each_ones_rows_and_average(data):
    data = data[(data["provider"] != "bank2") | (data["tract"] < 30)]
    rows = section(stvcm.fit("access ~ s(t, k=4) | provider", data), "Groups")[1:]
    for row, (label, group) in zip(rows, data.groupby("provider"), strict=True):
        name, count, _, level = row.split()
        assert (name, int(count)) == (label, len(group))
        assert float(level) == pytest.approx(group["access"].mean(), abs=2e-3)


def test_zero_variances_and_dropped_rows_are_noted():
    t = np.repeat(np.arange(10.0), 2)
    v = t + np.tile([-1, 1], 10)  # the mean at each time is exactly on a line
    with pytest.warns(stvcm.ModelWarning):
        fit = stvcm.fit("v ~ s(t)", {"t": [*t, 3], "v": [*v, np.nan]})
    notes = " ".join(section(fit, "Notes"))
    assert "Variance estimated as zero: 's(t)'" in notes
    assert "1 of 21" in notes


def test_convergence_is_stated(data):
    fit = stvcm.fit("access ~ s(t, k=4)", data)
    model = fit._model
    stopped = replace(model.solution, converged=False)
    failed = stvcm.Fit(replace(model, solution=stopped))
    assert "Converged: yes" in " ".join(str(fit.summary()).split())
    assert "Converged: NO" in " ".join(str(failed.summary()).split())


def test_names_stay_text_in_html_and_latex(data):
    name, group = "<i>$a_b$ 5%", "<b>$&_"
    odd = data.rename(columns={"income": name}).replace({"provider": {"bank1": group}})
    fit = stvcm.fit(f"access ~ black + `{name}` * s(t, k=4) | provider", odd)
    for summary, labels in [(fit.summary(), [name, group]), (fit.check().summary(), [name])]:
        page, latex = ElementTree.fromstring(summary.as_html()), summary.as_latex()
        assert page.find(".//i") is None and page.find(".//b") is None
        for label in labels:
            assert label in "".join(page.itertext())
            assert escape_latex(label) in latex and label not in latex
