"""Work that is too large is refused before it starts, and work just under a limit is done."""

import numpy as np
import pandas as pd
import pytest
from input_cases import panel

import stvcm
from stvcm.design.linear import linear_data
from stvcm.formula import parse
from stvcm.inputs import limits
from stvcm.runtime import seeded_batches


def joined(count, operator, form="a{}"):
    return operator.join(map(form.format, range(count)))


@pytest.mark.parametrize(
    ("right", "words"),
    [
        (joined(20_000, "+"), "100,000. Compute"),
        ("(" * 31 + "a" + ")" * 31, "nested 30 deep"),
        (f"I({joined(400, '+')})", "200 operations"),
        (f"I({'-' * 20_000}a)", "200 operations"),
        (joined(25, "*"), "5,000 terms"),
        (f"({joined(25, '+')})^25", "5,000 terms"),
        (f"({joined(400, '+')})^2", "100,000 products"),
        (joined(31, ":"), "30 variables"),
        (f"te({joined(31, ',')})", "30 variables"),
        (joined(1001, "+", "s(a{})"), "1,000 smooths"),
        ("s(a, k=10001)", "10,000 knots"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_past_a_limit(right, words):
    with pytest.raises(stvcm.FormulaError, match=words) as caught:
        parse(f"v ~ {right}")
    assert len(str(caught.value)) < 1200


def test_formulas_at_the_limits():
    assert len(parse(f"v ~ ({joined(12, '+')})^12").terms) == 2**12 - 1
    values = np.random.default_rng(0).normal(size=(20, 200))
    data = pd.DataFrame(values).add_prefix("a").assign(v=1.0)
    model = linear_data(f"v ~ {'(' * 29}I({joined(200, '+')}){')' * 29}", data)
    assert model.X[:, 1] == pytest.approx(values.sum(axis=1))


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("z | u", {}, r"\| u has 6,000 groups.*\(1 \| u\)"),
        ("u", {}, r"too large.*widest term is u \(5,999"),
        ("u:C(id)", {}, "too large"),
        ("C(u, Sum)", {}, "Merge some of its levels"),
        ("s(z, k=2000)", {}, "Lower k"),
        ("poly(z, 1000000000)", {}, "Lower its df or degree"),
        ("s(z)", {"knots": {"z": np.linspace(0, 1, 10_001)}}, "10,001 knots"),
        (
            "s(id, bs='mrf', k=2000)",
            {"adjacency": {i: [i + 1] for i in range(5999)}},
            "6,000 areas.*centroids",
        ),
        (joined(11, ":", "C(id > {})"), {}, "crosses 11 factors"),
    ],
)
def test_a_model_past_a_limit(monkeypatch, right, options, words):
    monkeypatch.setattr(limits, "machine_memory", lambda: 5e8)
    z, v = np.random.default_rng(0).uniform(size=(2, 12_000))
    ids = np.arange(12_000) // 2
    data = {"id": ids, "u": [f"u{i}" for i in ids], "z": z, "v": v}
    with pytest.raises((stvcm.DataError, stvcm.FormulaError), match=words):
        stvcm.fit(f"v ~ {right}", data, **options)


def test_too_many_draws(monkeypatch):
    fit = stvcm.fit("v ~ s(z)", panel())
    for call in (
        lambda: fit.band("Intercept", over="z", n_sim=10**10),
        lambda: fit.rlrt("s(z)", n_sim=10**10),
        lambda: seeded_batches(10**10, 1, 0),
    ):
        with pytest.raises(stvcm.DataError, match="10,000,000"):
            call()
    monkeypatch.setattr(limits, "machine_memory", lambda: 1e8)
    with pytest.raises(stvcm.DataError, match="Lower n_sim"):
        fit.band("Intercept", over="z", n_sim=10**6)
