"""The scikit-learn regressor."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit, cross_val_score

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
    with pytest.raises(stvcm.DataError, match="X must be a table with named columns"):
        Regressor(RIGHT).fit(X.to_numpy(), Y)
    with pytest.raises(stvcm.DataError, match="y has 5 values"):
        Regressor(RIGHT).fit(X, Y[:5])
