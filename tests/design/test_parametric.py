"""The parametric matrix against patsy, and its replay on new rows."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stvcm import DataError, FormulaError, ModelWarning
from stvcm.design.linear import linear_data
from stvcm.design.parametric import Parametric
from stvcm.formula import parse
from stvcm.storage.files import load, save


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "z": rng.uniform(1, 5, n),
            "w": rng.normal(size=n),
            "g": pd.Series(rng.choice(list("abc"), n), dtype=object),
            "h": pd.Series(rng.choice(list("pqr"), n), dtype=object),
            "m": pd.Series(rng.choice(list("uv"), n), dtype=object),
            "year": rng.integers(2000, 2004, n),
        }
    )


def learn(right, data, **context):
    return Parametric.learn(parse(f"y ~ {right}"), data, context)


SAME_NAMES = [
    "z * w",
    "z * g",
    "0 + g + h",
    "z:g",
    "g:h",
    "0 + g:h",
    "g * h * m",
    "g + g:h:m",
    "m + z:g + z:g:h",
    "g / z",
    "C(year) + np.log(z) + I(z ** 2)",
    "C(g, Treatment('b')) * z",
    "C(g, Sum) * h",
    "C(g, Helmert)",
    "C(g, levels=['c', 'a', 'b'])",
    "center(z) + standardize(w)",
]
SAME_NUMBERS = ["bs(z, df=5)", "cr(z, df=4, constraints='center')", "C(g, Poly)", "C(g, Diff)"]


@pytest.mark.parametrize("right", SAME_NAMES + SAME_NUMBERS)
def test_fit_and_prediction_equal_patsys(right, data):
    new = data.iloc[[5, 3, 40]]
    theirs = patsy.dmatrix(right, data, return_type="dataframe")
    their_new = patsy.dmatrix(theirs.design_info, new, return_type="dataframe")
    design = learn(right, data)
    order = list(design.names if right in SAME_NAMES else theirs.columns)
    assert sorted(order) == sorted(theirs.columns)
    assert_allclose(design.matrix(data), theirs[order], atol=1e-12)
    assert_allclose(design.matrix(new), their_new[order], atol=1e-12)


def test_poly_is_orthonormal_and_replays(data):
    design = learn("0 + poly(z, 3)", data)
    q = np.linalg.qr(np.vander(data.z, 4, increasing=True))[0][:, 1:]
    assert_allclose(np.abs(design.matrix(data).T @ q), np.eye(3), atol=1e-10)
    assert_allclose(design.matrix(data[:2]), design.matrix(data)[:2])
    assert design.names[0] == "poly(z, 3)[1]"


def test_constants_of_varying_coefficients_and_their_factors(data):
    design = learn("`a b` * s(t) + g:s(t) + z:g:s(t)", data.assign(**{"a b": data.w}))
    assert design.names == ("Intercept", "a b", "g[T.b]", "g[T.c]", "z:g[a]", "z:g[b]", "z:g[c]")
    assert design.factors == ((), ("a b",), ("g",), ("g",), *[("z", "g")] * 3)
    assert design.columns == ("a b", "g", "z")
    assert not design.stateful and learn("scale(z)", data).stateful
    assert learn("0 + s(z)", data).matrix(data).shape == (120, 0)


@pytest.mark.parametrize("right", ["g", "C(g)", "z:C(g, Sum)", "factor(g)", "relevel(g, ref='b')"])
def test_an_unseen_level_is_an_error(right, data):
    with pytest.raises(DataError, match="'new'"):
        learn(right, data).matrix(data[:4].assign(g=["a", "b", "new", "c"]))


@pytest.mark.parametrize("right", ["z + g", "scale(z) * C(g, Sum)", "bs(z, df=4) + I(g == 'a')"])
def test_missing_inputs_keep_their_rows(right, data):
    design = learn(right, data)
    new = data[:4].assign(z=[np.nan, *data.z[1:4]], g=[*data.g[:3], None]).set_axis([7] * 4)
    matrix = design.matrix(new)
    assert np.isnan(matrix[[0, 3]]).all()
    assert_allclose(matrix[1:3], design.matrix(data)[1:3])
    assert np.isnan(design.matrix(new.assign(z=None, g=None))).all()
    assert design.matrix(data[:0]).shape == (0, len(design.names))


def test_row_order_index_and_dtypes_change_nothing(data):
    right = "scale(z) * g + C(year) + log(year) + flag + I(year > 2001) + relevel(h, 'q')"
    data = data.assign(flag=data.w > 0)
    design = learn(right, data)
    order = np.random.default_rng(1).permutation(len(data))
    for other in (
        data,
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype({"year": float, "g": "category", "z": object}),
        data.assign(h=data.h + " "),
    ):
        shuffled = other.iloc[order].set_axis([0] * len(data))
        again = learn(right, shuffled)
        assert again.names == design.names
        assert_allclose(again.matrix(shuffled), design.matrix(data)[order], atol=1e-12)
        assert_allclose(design.matrix(shuffled), design.matrix(data)[order], atol=1e-12)


def test_booleans_and_dates_are_numbers():
    dates = pd.to_datetime(["1970-01-03", "1970-02-01", "1970-03-01"])
    expected = [[1, 2, 1, 0, 0], [0, 31, 2, 29, 1], [1, 59, 3, 57, 1]]
    right = "0 + flag + day + day.dt.month + I(day - min(day)) + I(day > '1970-01-15')"
    frames = [
        pd.DataFrame({"flag": [True, False, True], "day": day})
        for day in (dates, dates.strftime("%Y-%m-%d"), dates.date)
    ]
    for fitted in frames:
        for new in frames:
            assert_array_equal(learn(right, fitted).matrix(new[1:]), expected[1:])


def test_numbers_as_text_are_refused_unless_marked_as_labels(data):
    data["price"] = [f"{v:.1f}".replace(".", ",") for v in data.z]
    for right in ("price", "log(price)", "I(price > 2)", "scale(price)", "np.clip(price, 0, 1)"):
        with pytest.raises(DataError, match="price"):
            learn(right, data)
    assert len(learn("C(price)", data).names) == data.price.nunique()


def test_faults_of_factors_are_named(data):
    with pytest.raises(DataError, match="g has only the level 'a'"):
        learn("g", data[data.g == "a"])
    with pytest.raises(DataError, match="'c', which levels="):
        learn("C(g, levels=c('a', 'b'))", data)
    with pytest.raises(FormulaError, match=r"(?s)do not suit its levels, 'a', 'b', 'c'.*\^"):
        learn("C(g, Treatment('k'))", data)
    with pytest.raises(FormulaError, match="called 'Intercept'"):
        learn("Intercept", data.assign(Intercept=data.z))


def cube(x):
    return x**3


def test_saving_and_pickling_keep_every_transform(data, tmp_path):
    right = (
        "scale(z, center=3) * C(g, contr.sum) + poly(w, 2) + bs(z, knots=cuts) + cc(w, df=1 + 2)"
        "+ cr(z, df=3, constraints='center') + cube(w - w.mean()) + np.sqrt(z * k) + scale(day)"
        "+ C(h, levels=h.unique()) + day"
    )
    data["day"] = pd.date_range("2020-01-01", periods=len(data))
    design = learn(
        right, data, cube=cube, cuts=np.array([2.0, 3.0]), k=np.int64(2), other=lambda: 0
    )
    save(design, tmp_path / "design")
    for copy in (
        pickle.loads(pickle.dumps(design)),
        load(tmp_path / "design", context={"cube": cube}),
    ):
        assert (copy.names, copy.factors) == (design.names, design.factors)
        assert_array_equal(copy.matrix(data[:7]), design.matrix(data[:7]))
    with pytest.raises(FormulaError, match=r"context=\{'cube': cube\}"):
        load(tmp_path / "design")
    parsed = parse("y ~ z * s(t, k=5) + (1 | g) | p")
    save(parsed, tmp_path / "parsed")
    assert load(tmp_path / "parsed") == parsed


def test_linear_data_has_one_row_mask(data):
    data.loc[0, "z"] = data.loc[1, "y"] = data.loc[2, "h"] = np.nan
    before = data.copy()
    with pytest.warns(ModelWarning, match="3 of 120"):
        linear = linear_data(
            "y ~ scale(z) + cube(w) + offset(log(z)) + offset(w)", data, extra=["h"]
        )
    kept = data[3:]
    assert list(linear.frame.index) == list(kept.index)
    assert_array_equal(linear.response, kept.y)
    assert_allclose(linear.X[:, 1], (kept.z - kept.z.mean()) / kept.z.std())
    assert_allclose(linear.offset, np.log(kept.z) + kept.w)
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(DataError, match="missing"):
        linear_data("y ~ z", data, missing="raise")


@pytest.mark.parametrize(
    ("right", "error", "says"),
    [
        ("z + s(w)", FormulaError, r"fit_bayes\(\) does not take smooths such as s\(w\)"),
        ("z + (1 | g)", FormulaError, r"\(1\|g\)"),
        ("z | g", FormulaError, r"\| g"),
        ("z + g + w + I(z - 2 * w + 5)", DataError, "collinear with 'z', 'w', so"),
        ("z + I(0 * w + 0.1)", DataError, "is constant"),
        ("C(z)", DataError, "too few rows: 120 for 120"),
    ],
)
def test_linear_data_refuses_by_name(right, error, says, data):
    with pytest.raises(error, match=says):
        linear_data(f"y ~ {right}", data, caller="fit_bayes")


def test_units_do_not_look_like_collinearity(data):
    assert linear_data("y ~ I(z + 1e9) + I(w * 1e-12)", data).X.shape == (120, 3)
