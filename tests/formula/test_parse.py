"""Text to terms."""

import numpy as np
import patsy
import pytest

from stvcm import FormulaError
from stvcm.formula import MarginSpec, display_name, parse


def labels(text):
    parsed = parse(text)
    return [term.label for term in (*parsed.smooths, *parsed.random)]


def test_the_full_model_expands_with_each_constant_once():
    parsed = parse("access ~ (income + black) * (s(t) + s(x, y) + ti(t, x, y)) | provider")
    bases = ["s(t)", "s(x,y)", "ti(t,x,y)"]
    expected = [base + by for by in ("", ":income", ":black") for base in bases]
    assert [smooth.label for smooth in parsed.smooths] == expected
    assert parsed.parametric == "1 + income + black"
    assert (parsed.response, parsed.group, parsed.intercept) == ("access", "provider", True)


@pytest.mark.parametrize(
    "right",
    [
        "a * b * c - a:b:c",
        "(a + b + c)**2",
        "(a + b) / c",
        "a / (b + c) + d",
        "a / b / c",
        "a:(b + c) * d",
        "b:a + a:b + a - 1",
        "0 + a + 1",
        "-1 + a",
        "1 + a + 0",
        "a - 0",
        "a * b - a + a",
    ],
)
def test_the_algebra_of_terms_is_patsys(right):
    theirs = patsy.ModelDesc.from_formula(right).rhs_termlist
    parsed = parse(f"y ~ {right}")
    ours = [()] * parsed.intercept + list(parsed.terms)
    assert len(ours) == len(theirs)
    assert set(map(frozenset, ours)) == {frozenset(f.code for f in t.factors) for t in theirs}


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("s(t, by=z)", "z:s(t)"),
        ("s(t):z", "z + z:s(t) + s(t, by=z)"),
        ("s(t, by=z:g)", "z:g:s(t)"),
        ("g:s(t, by=z)", "g:z + z:g:s(t)"),
        ("(1 + z):s(t)", "z * s(t)"),
        ("(z + s(t))^2", "z * s(t)"),
        ("s(t, by=z > 0)", "I(z > 0):s(t)"),
        ("z * (s(t) + s(x, k=4)) - z:s(x)", "z + s(t) + s(x, k=4) + z:s(t)"),
        ("s(x, y) + s(y, x)", "s(x, y)"),
        ("s(t, k=-1, bs=cr)", "s(t, bs='cr')"),
        (
            'te(t, x, y, k=c(7, 50), bs=c("cr", "tp"), d=c(1, 2))',
            "te(t,x,y,k=(7,50),bs=[cr,tp],d=[1,2])",
        ),
        ("(z || g)", "(1 | g) + (0 + z | g)"),
        ("(z - 1 | g)", "(0 + z | g)"),
        ("(1 | a/b)", "(1 | a) + (1 | a:b)"),
        ('Q("a (b") + `z`', "`a (b` + z"),
        ("{z^2} + f(z, raw=TRUE)", "I(z ** 2) + f(z,raw=True)"),
        ("a + -1", "0 + a"),
        ("a + b %in% a", "a + b:a"),
        ("z +\n  s(t,\n k=5)", "z + s(t, k=5)"),
    ],
)
def test_spellings_of_one_model(one, other):
    a, b = parse(f"y ~ {one}"), parse(f"y ~ {other}")
    assert (a.parametric, a.smooths, a.random) == (b.parametric, b.smooths, b.random)


def test_margins_follow_the_main_effects():
    parsed = parse("y ~ ti(t, v, u) + s(t, k=7, bs='cr') + s(u, v, k=50) + te(t, w, k=c(NA, 4))")
    time = MarginSpec(("t",), 7, "cr")
    assert parsed.smooths[0].margins == (time, MarginSpec(("u", "v"), 50))
    assert parsed.smooths[0].label == "ti(t,u,v)"
    assert parsed.smooths[3].margins == (time, MarginSpec(("w",), 4))
    assert len(parse("y ~ ti(t, u, v)").smooths[0].margins) == 3
    assert len(parse("y ~ s(u, v) + ti(t, u, v, d=c(1, 1, 1))").smooths[1].margins) == 3


def test_a_margin_prefers_the_main_effect_with_its_own_by():
    parsed = parse("y ~ z:s(t, k=5) + s(t, k=9) + w:s(u, k=4) + (1 + z + w):ti(t, u)")
    sizes = {s.label: [m.k for m in s.margins] for s in parsed.smooths if s.kind == "ti"}
    assert sizes == {"ti(t,u)": [9, 4], "ti(t,u):z": [5, 4], "ti(t,u):w": [9, 4]}


def test_labels_offsets_and_bars():
    text = (
        "y ~ `a b`:s(np.log(z)) + (1|a:b) + (0 + z | g) + offset(log(e)) + offset(o) | `my group`"
    )
    assert labels(text) == ["s(np.log(z)):a b", "(1|a:b)", "(0+z|g)"]
    assert parse(text).offsets == ("log(e)", "o")
    assert display_name(parse(text).group) == "my group"


def underlined(error):
    *_, line, carets = str(error).split("\n")
    return line[carets.index("^") : len(carets)]


@pytest.mark.parametrize(
    ("text", "part", "says"),
    [
        ("y ~ s(t, k=5) + s(t, k=6)", "s(t, k=6)", "different options"),
        ("y ~ z + s(t):s(x, y)", "s(t):s(x, y)", "ti(t, x, y)"),
        ("y ~ s(t, fx=2)", "fx=2", "TRUE or FALSE"),
        ("y ~ s(t, sp='a')", "sp='a'", "numbers"),
        ("y ~ s(t, m=1.5)", "m=1.5", "whole"),
        ("y ~ s(t, k=1/0)", "k=1/0", "whole"),
        ("y ~ s(t, k=f(3))", "k=f(3)", "variable"),
        ("y ~ s(t, id=c(1, 2))", "s(t, id=c(1, 2))", "one label"),
        ("y ~ s(t, pc=0)", "pc=0", "terms()"),
        ("y ~ s(t, xt='cr')", "s(t, xt='cr')", '"fs"'),
        ("y ~ s(a, xt=list(nb=nb))", "xt=list(nb=nb)", "adjacency="),
        ('y ~ s(t, bs="gp")', 'bs="gp"', "matern"),
        ('y ~ te(t, g, bs=c("cr", "re"))', 'te(t, g, bs=c("cr", "re"))', 'bs="fs"'),
        ("y ~ t2(t, x)", "t2(t, x)", "te()"),
        ("y ~ s(t, bss='cr')", "bss='cr'", "Did you mean 'bs'"),
        ("y ~ s(t, k=K)", "k=K", "names no variable"),
        ("y ~ s(t, k=4.5)", "k=4.5", "whole"),
        ("y ~ s(t, 7)", "7", "k=7"),
        ("y ~ s(t, t)", "t", "twice"),
        ("y ~ s()", "s()", "needs a variable"),
        ("y ~ ti(t, x, y, k=c(7, 50))", "ti(t, x, y, k=c(7, 50))", "d="),
        ("y ~ ti(t, x, y, d=c(1, 1))", "ti(t, x, y, d=c(1, 1))", "adds up to 2"),
        ("y ~ s(u, v) + ti(u, v)", "ti(u, v)", "d=c(1, 1)"),
        ("y ~ s(t, u) + s(u, v) + ti(t, u, v)", "ti(t, u, v)", "several"),
        ("y ~ log(s(t))", "log(s(t))", "term of its own"),
        ("y ~ z + (z | g)", "(z | g)", "(1 | g) + (0 + z | g)"),
        ("y ~ (1 + z | g)", "(1 + z | g)", "(1 | g) + (0 + z | g)"),
        ("y ~ (s(t) | g)", "(s(t) | g)", "without brackets"),
        ("y ~ (1 | a + b)", "a + b", "(1 | a) + (1 | b)"),
        ("y ~ z:(1 | g)", "z:(1 | g)", "term of its own"),
        ("y ~ z * offset(e)", "z * offset(e)", "term of its own"),
        ("y ~ s(t) | g + z", "g + z", "ends the formula"),
        ("y ~ z * s(t) - z", "z", "constant part"),
        ("y ~ income * w - incme:w", "incme:w", "Did you mean 'income:w'"),
        ("y ~ w + z^2", "z^2", "I(z^2)"),
        ("y ~ 2 * z", "2", "I()"),
        ("y ~ 1 / z", "1 / z", "variable on each side"),
        ("y ~ net income", "net income", "backticks"),
        ("y ~ z > 0", "z > 0", "I()"),
        ("y ~ z +", "+", "after"),
        ("y ~ s(t + z", "(", "never closed"),
        ("y ~ z)", ")", "closes nothing"),
        ("y ~ `a b", "`", "never closed"),
        ("y ~ .", ".", "list them"),
        ("y ~ 0", "0", "nothing to estimate"),
        ("y = z", "y = z", "one ~"),
        ("~ z", "~", "response"),
        ("a + b ~ z", "a + b", "cbind"),
        ("y ~ cbind(a, b)", "cbind(a, b)", "response"),
        ("y ~ I([v for v in z])", "I([v for v in z])", "Cannot read"),
    ],
)
def test_errors_underline_the_fault_and_give_the_remedy(text, part, says):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    assert underlined(caught.value) == part
    assert says in str(caught.value)


def test_parsing_evaluates_nothing(capsys):
    assert parse("y ~ print('ran')").terms == (("print('ran')",),)
    assert capsys.readouterr().out == ""


def test_a_mistyped_formula_gives_a_formula_error_or_a_model():
    rng = np.random.default_rng(0)
    good = 'log(y) ~ (z + `a b`) * (s(t, k=7) + ti(t, x, d=c(1,1), bs="cr")) + (z || a/b) - 1 | g'
    refused = 0
    for _ in range(1500):
        text = list(good)
        for i in rng.integers(len(text), size=rng.integers(1, 4)):
            text[i] = rng.choice(["", *"()[]{}+-*/:^|~,=.`'\"01z $\\"])
        try:
            parse("".join(text))
        except FormulaError as error:
            refused += 1
            assert "^" in str(error)
    assert 0 < refused < 1500
