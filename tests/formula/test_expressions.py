"""Names, evaluation and the allow-list."""

import math
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from stvcm import DataError, FormulaError
from stvcm.formula import parse
from stvcm.formula.expressions.expression import Expression, caller_context, columns_used


@pytest.fixture
def data():
    columns = {"y": [1.0, 0.0, 2.0, 5.0], "z": [1, 2, 3, 6], "g": list("abab"), "t": [4, 3, 2, 1]}
    return pd.DataFrame(columns, index=[10, 11, 12, 13])


def value(text, frame, **context):
    return Expression.learn(text, frame, context).evaluate(frame)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp10(z)", [10, 100, 1000, 1e6]),
        ("I(2 * z^2 + 1)", [3, 9, 19, 73]),
        ("I(-z^2)", [-1, -4, -9, -36]),
        ("I(z^-1)", [1, 1 / 2, 1 / 3, 1 / 6]),
        ("I(z^30)", [1, 2.0**30, 3.0**30, 6.0**30]),
        ("log(z, 2)", np.log2([1, 2, 3, 6])),
        ("I(z > 1 & t > 1)", [0, 1, 1, 0]),
        ("I((z > 3) | !(t < 4))", [1, 0, 0, 1]),
        ("I((z > 1) + (t > 1))", [1, 2, 2, 1]),
        ("I(1 < z <= 3)", [0, 1, 1, 0]),
        ("I(z %% 2 + z %/% 2)", [1, 1, 2, 3]),
        ("I(g %in% c('a', 'x^y'))", [1, 0, 1, 0]),
        ("ifelse(g == 'a', z, 0)", [1, 0, 3, 0]),
        ("scale(z, center=TRUE, scale=F)", [-2, -1, 0, 3]),
        ("qlogis(plogis(z))", [1, 2, 3, 6]),
        ("z / 1e-1", [10, 20, 30, 60]),
    ],
)
def test_values(text, expected, data):
    assert_allclose(value(text, data).astype(float), expected)


@pytest.mark.parametrize("name", ["C", "log", "np", "T", "yield", "pct.black", "año", "µg", "_0"])
def test_any_column_name_works_and_hides_no_function(name, data):
    frame = data.rename(columns={"z": name})
    assert_allclose(value(f"log({name}) + np.log({name})", frame), 2 * np.log(data.z))
    assert list(value(f"C({name})", frame).cat.categories) == [1, 2, 3, 6]
    assert columns_used(parse(f"y ~ {name}"), frame, {}) == ["y", name]


def test_a_bare_column_is_as_it_is_and_cbind_has_two(data):
    pd.testing.assert_series_equal(value("g", data), data.g.reset_index(drop=True))
    counts = value("cbind(y, z - y)", data)
    assert list(counts.columns) == ["y", "z - y"]
    assert_array_equal(counts, np.c_[data.y, data.z - data.y])
    with pytest.raises(FormulaError, match="2 columns where one is needed"):
        value("poly(z, 2)", data)


@pytest.mark.parametrize("text", ["center(z)", "z - mean(z)", "z - z.mean()", "z - np.mean(z)"])
def test_summaries_are_those_of_the_fit_and_skip_missing_rows(text, data):
    expression = Expression.learn(text, pd.concat([data, pd.DataFrame({"z": [np.nan]})]), {})
    assert expression.stateful
    assert_array_equal(expression.evaluate(pd.DataFrame({"z": [10, None]})), [7, np.nan])


@pytest.mark.parametrize("text", ["np.cumsum(z)", "z.rank()", "own(z)", "pd.cut(z, 2)"])
def test_a_function_that_looks_at_other_rows_is_refused(text, data):
    with pytest.raises(FormulaError, match="depends on the other rows"):
        value(text, data, own=lambda x: x / x.max(), pd=pd)


def test_fixed_classes_are_row_by_row(data):
    assert list(value("pd.cut(z, [0, 2, 9])", data, pd=pd)) == ["(0, 2]"] * 2 + ["(2, 9]"] * 2


def test_a_value_that_is_not_finite_names_its_rows(data):
    with pytest.raises(DataError, match=r"log\(y\) .* 1 of 4 rows, labelled 11.* y = 0.0.*log1p"):
        value("log(y)", data)
    with pytest.raises(DataError, match=r"sqrt\(z\) is not finite"):
        Expression.learn("sqrt(z)", data, {}).evaluate(pd.DataFrame({"z": [-1]}))
    with pytest.raises(DataError, match="distinct values"):
        value("scale(z)", data.assign(z=1))
    assert value("np.where(y > 0, log(y), 0)", data)[1] == 0


def test_mistakes_that_numpy_would_accept_are_refused(data):
    with pytest.raises(FormulaError, match="takes 1 argument"):
        value("np.log(z, y)", data)
    with pytest.raises(FormulaError, match="holds numbers, but '2' is text"):
        value("I(z == '2')", data)


def test_a_function_cannot_change_the_table(data):
    def double(column):
        column *= 2
        return column

    assert_array_equal(value("double(y)", data, double=double), [2, 0, 4, 10])
    assert_array_equal(data.y, [1, 0, 2, 5])


def test_only_the_names_used_are_kept_and_a_column_wins(data):
    cuts = [2, 3]
    context = {"cuts": cuts, "z": 100, "unused": 1, "log": math.log, "C": 1.0, "np": np}
    expression = Expression.learn("C(np.digitize(z, cuts) + log(1))", data, context)
    cuts.append(4)
    assert (expression.names.constants, expression.names.supplied) == ({"cuts": [2, 3]}, {})
    assert list(expression.evaluate(data)) == [0, 1, 2, 2]
    assert_array_equal(value("scale(z)", data, scale=lambda x: x * 10), data.z * 10)


def test_the_callers_names_are_found_unless_given():
    mine = 3
    assert caller_context(None)["mine"] == mine and caller_context(None)["np"] is np
    assert caller_context({}) == {}


@pytest.mark.parametrize(
    ("right", "part", "says"),
    [
        ("z + s(log(incme))", "incme", "Did you mean 'income'"),
        ("lgo(z)", "lgo", "Did you mean 'log'"),
        ("np.sqr(z)", "np.sqr", "Did you mean 'np.sqrt'"),
        ("S(t)", "S", "Did you mean 's'"),
        ("lag(z)", "lag", "shift"),
        ("z(t)", "z", "z * (...)"),
        ("z + k", "k", "no column 'k'"),
        ("I(z * exp)", "exp", "no column 'exp'"),
        ("I(z * vector)", "vector", "data.assign"),
        ("table.z", "table.z", "data.assign"),
        ("(1 | tract)", "tract", "no column"),
        ("z | firm", "firm", "no column"),
        ("s(x, t)", "x", "coords="),
        ("s(z, y)", "y", "coords="),
    ],
)
def test_unknown_names_are_underlined(right, part, says, data):
    context = {"k": 3, "vector": np.ones(4), "table": data}
    with pytest.raises(FormulaError) as caught:
        columns_used(parse(f"y ~ {right}"), data.assign(income=1), context)
    message, line, carets = str(caught.value).split("\n")
    assert says in message
    assert line[carets.index("^") : len(carets)] == part
    assert carets.index("^") > line.index("~")


def test_coordinates_stand_in_for_x_and_y_inside_smooths_only(data):
    parsed = parse("y ~ s(t) + s(x,y) + ti(t,x,y) | g")
    assert columns_used(parsed, data, {}, aliases=("x", "y")) == ["y", "t", "g"]
    with pytest.raises(FormulaError, match="also stands on the right"):
        columns_used(parse("y ~ y + s(x, y)"), data, {}, aliases=("x", "y"))
    assert columns_used(parse("I(y / z) ~ log(z)"), data, {}) == ["y", "z"]


@pytest.mark.parametrize(
    "text",
    [
        "print(z)",
        "np.load(z)",
        "np.log.reduce(z)",
        "os.getcwd()",
        "z.to_string()",
        "I(z).to_string()",
        "z.map(np.load)",
        "z.__class__",
        "__builtins__['len'](z)",
        "c(z)[0]()",
        "(lambda: z)()",
    ],
)
@pytest.mark.parametrize("claimed", [False, True])
def test_a_file_cannot_name_code_outside_the_allow_list(text, claimed, data):
    state = Expression.learn("log(z)", data, {}).to_state() | {"text": text}
    if claimed:
        state["supplied"] = (text.partition("(")[0],)
    with pytest.raises(FormulaError):
        Expression.from_state(state, {"os": os, "np": np, "__builtins__": {"len": len}})


def test_a_function_of_the_callers_is_passed_again_by_its_whole_name(data):
    expression = Expression.learn("special.erf(scale(z))", data, {"special": special, "scale": abs})
    state = expression.to_state()
    with pytest.raises(FormulaError, match="uses scale"):  # not silently the built-in one
        Expression.from_state(state, {"special.erf": special.erf})
    loaded = Expression.from_state(state, {"special.erf": special.erf, "scale": abs})
    assert_allclose(loaded.evaluate(data), special.erf(data.z))
