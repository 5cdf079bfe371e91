"""The scikit-learn regressor."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import stvcm
from stvcm.datasets import simulate_panel
from stvcm.estimator import Regressor

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the data's range")

DATA = simulate_panel(60, 10).sort_values("t")
X, Y = DATA.drop(columns="access"), DATA["access"]
RIGHT = "income * s(x, y, k=12) + black + hispanic"


@pytest.mark.parametrize("folds", [GroupKFold(3), TimeSeriesSplit(3)])
def test_scores_equal_linear_regressions(folds):
    options = {"cv": folds, "groups": DATA["tract"] if isinstance(folds, GroupKFold) else None}
    ours = cross_val_score(Regressor("income + black"), X, Y, **options)
    assert_allclose(ours, cross_val_score(LinearRegression(), X[["income", "black"]], Y, **options))


@pytest.mark.parametrize(
    ("formula", "table", "y"),
    [
        (RIGHT, X, Y),
        (f"~ {RIGHT}", X, Y.to_numpy()),
        (f"access ~ {RIGHT}", X, Y),
        (f"access ~ {RIGHT}", DATA, Y),
        (f"access ~ {RIGHT}", DATA, None),
    ],
)
def test_every_way_to_give_the_response(formula, table, y):
    weights = np.linspace(1, 2, len(DATA))
    expected = stvcm.fit(f"access ~ {RIGHT}", DATA, weights=weights)
    model = pickle.loads(pickle.dumps(clone(Regressor(formula)).fit(table, y, weights)))
    assert is_regressor(model)
    assert_allclose(model.predict(X), expected.fittedvalues)
    assert model.score(table, y) == pytest.approx(1 - (expected.resid**2).mean() / Y.var(ddof=0))
    assert "(target)" not in table


def test_a_search_finds_the_varying_coefficient():
    grid = {"formula": ["income + black + hispanic", RIGHT]}
    search = GridSearchCV(Regressor("income"), grid, cv=GroupKFold(3)).fit(X, Y, groups=X["t"])
    assert search.best_params_ == {"formula": RIGHT}


@pytest.mark.parametrize("table", [X, DATA])
def test_a_response_on_another_scale_is_refused(table):
    with pytest.raises(stvcm.DataError, match="scored on the wrong scale"):
        Regressor("exp(access) ~ income").fit(table, Y)


def test_misuse():
    with pytest.raises(NotFittedError):
        Regressor(RIGHT).predict(X)
    with pytest.raises(stvcm.DataError, match="set_output"):
        Regressor(RIGHT).fit(X.to_numpy(), Y)
    with pytest.raises(stvcm.DataError, match="y has 5 values"):
        Regressor(RIGHT).fit(X, Y[:5])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    exceptions = {
        "check_dtype_object": "a dict among the values raises DataError, not TypeError",
        "check_sample_weights_pandas_series": "its y equals x0, and an exact fit is refused",
    }
    results = check_estimator(Regressor("x0"), on_fail=None)
    assert {r["check_name"] for r in results if r["status"] == "failed"} <= set(exceptions)
    assert sum(r["status"] == "passed" for r in results) > 40


def test_arrays_have_numbered_columns():
    table = X[["income", "black"]]
    expected = LinearRegression().fit(table, Y).predict(table)
    assert_allclose(
        make_pipeline(StandardScaler(), Regressor("x0 + x1")).fit(table, Y).predict(table), expected
    )
    assert_allclose(Regressor("black + income").fit(table, Y).predict(table.to_numpy()), expected)


def test_a_score_leaves_out_the_rows_that_the_fit_did():
    table, y, weights = X.copy(), Y.copy(), np.linspace(1, 2, len(X))
    table.iloc[3, table.columns.get_loc("income")] = y.iloc[7] = np.nan
    keep = ~np.isin(np.arange(len(X)), [3, 7])
    clean = X[["income"]][keep], Y[keep], weights[keep]
    with pytest.warns(stvcm.ModelWarning, match="Dropped 2 of 600") as caught:
        score = Regressor("income").fit(table, y, weights).score(table, y, weights)
    assert score == pytest.approx(LinearRegression().fit(*clean).score(*clean))
    assert [warning.filename for warning in caught] == [__file__] * 2
    with pytest.raises(stvcm.DataError, match="missing"):
        Regressor("income", missing="raise").fit(X, Y).score(table, Y)


def test_correlated_errors_are_passed_on():
    errors = stvcm.Correlation(space=("x", "y"), time="t")
    model = clone(Regressor("income", correlation=errors)).fit(X, Y)
    expected = stvcm.fit("access ~ income", DATA, correlation=errors)
    assert_allclose(model.result_.correlation, expected.correlation)
    assert_allclose(model.predict(X.head(20)), expected.predict(X.head(20)))
