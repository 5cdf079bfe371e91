"""Summaries as text, HTML and LaTeX."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from stvcm.report.formatting import format_column, format_fact
from stvcm.report.summary import Facts, Notes, Summary, Table

AWKWARD = "<b>a_b & 5% $x$</b>"


def everywhere(text):
    table = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    return Summary(text, [Facts(text, {text: text}), Table(text, table), Notes(text, [text])])


def rows(frame):
    """The words on each line of a table."""
    return [line.split() for line in str(Summary("", [Table(None, frame)])).splitlines()[2:-1]]


def test_layout():
    table = pd.DataFrame(
        {"estimate": [12.345, -0.0312], "se": [0.51, 0.0044], "pvalue": [0, 0.0027]},
        index=["Intercept", "income"],
    )
    sections = [
        Facts(None, {"Rows": 25000, "AIC": 12345.678, "Converged": True}),
        Table("Coefficients", table),
        Table("Empty", table[:0]),
        Notes("Notes", ["", "Two rows were dropped."]),
    ]
    summary = Summary("A fit", sections)
    assert [" ".join(line.split()) for line in str(summary).splitlines()] == [
        "A fit",
        "=" * 78,
        "Rows: 25,000 Converged: yes",
        "AIC: 12345.68",
        "",
        "Coefficients",
        "-" * 78,
        "estimate se pvalue",
        "Intercept 12.3450 0.5100 <1e-16",
        "income -0.0312 0.0044 0.0027",
        "",
        "Notes",
        "-" * 78,
        "- Two rows were dropped.",
        "=" * 78,
    ]
    assert repr(summary) == summary.as_text()


def test_listed_facts_start_in_one_column():
    facts = Facts(None, {"A": "x", "Longer name": "word " * 20}, listed=True)
    lines = str(Summary("", [facts])).splitlines()[2:-1]
    assert [line[:14] for line in lines] == ["A:           x", "Longer name: w", " " * 13 + "w"]


def test_numbers_given_as_text_align_as_numbers():
    table = Table(None, pd.DataFrame({"factor": ["2.5", "inf"], "kind": ["a", "b"]}))
    assert r"\begin{tabular}{rl}" in Summary("", [table]).as_latex()


def test_numbers_of_any_size_keep_two_digits_and_stay_short():
    rng = np.random.default_rng(0)
    for spread in (1, 4, 12, 200):
        for _ in range(50):
            values = rng.normal(size=5) * 10.0 ** rng.uniform(-spread, spread, 5)
            cells = format_column("estimate", values)
            np.testing.assert_allclose(np.array(cells, dtype=float), values, rtol=0.05)
            assert max(map(len, cells)) <= 15


def test_special_values():
    values = [np.nan, pd.NA, None, np.inf, -0.0, 2008, True, pd.Timestamp("2020-03-01")]
    expected = ["", "", "", "inf", "0.000", "2008", "True", "2020-03-01"]
    assert format_column("x", values) == expected
    assert format_fact("rho", None) == "n/a"


def test_a_pvalue_never_prints_as_zero():
    cells = format_column("pvalue_adjusted", [0, 1e-300, 4e-5, 1.0])
    assert cells == ["<1e-16", "<1e-16", "4.0e-05", "1.0000"]
    assert format_fact("p-value", 0.0) == "<1e-16"


def test_the_index_is_shown_unless_it_counts_rows():
    frame = pd.DataFrame({"a": ["u", "u"], "b": [2001, 2002], "n": [5, 6]})
    expected = [["a", "b", "n"], ["u", "2001", "5"], ["u", "2002", "6"]]
    assert rows(frame) == rows(frame.set_index(["a", "b"])) == expected


def test_wide_tables_and_long_text_fit_and_lose_nothing():
    wide = pd.DataFrame([np.arange(1000, 1030)], index=["q" * 130]).add_prefix("column_")
    for summary in (everywhere("long " * 60), Summary("Wide", [Table(None, wide)])):
        assert max(map(len, str(summary).splitlines())) <= 100
    assert str(everywhere("long " * 60)).count("long") == 11 * 60
    assert {str(n) for n in range(1000, 1030)} <= {word for row in rows(wide) for word in row}


def test_labels_stay_text_in_html():
    page = ElementTree.fromstring(everywhere(AWKWARD)._repr_html_())
    assert page.find(".//b") is None
    assert "".join(page.itertext()).count(AWKWARD) == 11


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("a_b & 5% $x$ #1", r"a\_b \& 5\% \$x\$ \#1"),
        ("\\it{x}", r"\textbackslash{}it\{x\}"),
        ("[y] ~ a<b", r"{[}y{]} \textasciitilde{} a\textless{}b"),
    ],
)
def test_labels_stay_text_in_latex(text, escaped):
    assert everywhere(text).as_latex().count(escaped) == 11
