"""A Dask table gives the fit that the same rows give in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stvcm
from stvcm import DataError, ModelWarning
from stvcm.datasets import simulate_panel
from stvcm.model.fitting import partitions, sketch

SMOOTHS = "(s(t, k=4) + s(x, y, k=8) + ti(t, x, y))"


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    data = simulate_panel(40, 6, 3, noise=0.5)
    rng = np.random.default_rng(0)
    mean = np.exp(1 + data["access"] / 5)
    return data.assign(
        w=rng.uniform(0.5, 2, len(data)),
        count=rng.negative_binomial(8, 8 / (8 + mean)),
        answer=np.where(rng.uniform(size=len(data)) < mean / (3 + mean), "yes", "no"),
        amount=rng.gamma(5, mean / 5),
        region=np.array(list("abc"))[data["tract"] // 14],
        date=pd.to_datetime(data["t"].astype(str), format="%Y"),
    )


def assert_same(ours, expected, data):
    assert_allclose(ours.get_prediction(data), expected.get_prediction(data), rtol=0, atol=1e-8)
    assert_allclose(ours.params, expected.params, atol=1e-8)
    assert_allclose([ours.edf, ours.llf, ours.aic], [expected.edf, expected.llf, expected.aic])
    assert ours.nobs == expected.nobs


@pytest.mark.filterwarnings("ignore:Overdispersion")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"access ~ income * {SMOOTHS}", {"weights": "w"}),
        (f"access ~ income * {SMOOTHS} | provider", {}),
        ("access ~ region * s(date, k=4) + s(black) + C(t > 1998):income + (1 | tract)", {}),
        ("count ~ offset(log(w)) + income * s(t, k=4) | provider", {"family": "poisson"}),
        ("count ~ s(t, k=4)", {"family": "negative_binomial"}),
        ("answer ~ income + s(x, y, k=8)", {"family": "probit"}),
        ("amount ~ income + s(x, y, k=8)", {"family": "gamma"}),
    ],
)
def test_equals_the_fit_in_memory(data, formula, options):
    # The rows are in order, so no partition has every group.
    split = stvcm.fit(formula, dd.from_pandas(data, npartitions=2), **options)
    assert_same(split, stvcm.fit(formula, data, **options), data)


def test_thin_groups_empty_partitions_chunks_and_padded_headers(data, monkeypatch):
    monkeypatch.setattr(partitions, "_CHUNK_ROWS", 50)
    table = dd.from_pandas(data.rename(columns={"t": " t "}), npartitions=9)
    table = table[(table["provider"] != "bank1") | (table["tract"] == 39)]
    formula = "access ~ income * s(t, k=4) + s(x, y, k=8) | provider"
    split, whole = stvcm.fit(formula, table), stvcm.fit(formula, table.compute())
    assert "Intercept|provider" in split.smooth_table().index
    assert_same(split, whole, data)
    lazy = split.predict(table)
    assert isinstance(lazy, dd.Series)
    pd.testing.assert_series_equal(lazy.compute(), whole.fittedvalues)
    pd.testing.assert_frame_equal(split.get_prediction(table).compute(), whole.get_prediction())


def test_categories_that_differ_by_partition_stay_labels(data):
    table = dd.from_pandas(data.assign(code=data.index // 200), npartitions=4)
    table["code"] = table["code"].astype("category")
    names = ["Intercept", "code[T.1]", "code[T.2]", "code[T.3]"]
    assert list(stvcm.fit("access ~ code", table).params.index) == names


def test_missing_values_are_counted_over_all_partitions(data):
    holed = data.assign(income=data["income"].mask(data.index % 100 == 0))
    table = dd.from_pandas(holed, npartitions=3)
    with pytest.warns(ModelWarning, match=r"Dropped 8 of 720 rows .*income: 8"):
        fit = stvcm.fit("access ~ income * s(t, k=4)", table)
    assert fit.nobs == 712
    assert fit.predict(table).isna().sum().compute() == 8
    with pytest.raises(DataError, match="8 of 720 rows"):
        stvcm.fit("access ~ income", table, missing="raise")


def test_a_continuous_variable_is_sampled_not_gathered(data, monkeypatch):
    for module in (sketch, partitions):
        monkeypatch.setattr(module, "MOST_POINTS", 100)
    monkeypatch.setattr(sketch, "_FEW", 5)
    arguments = {"formula": "access ~ s(w)", "knots": {"w": np.linspace(0.5, 2, 6)}}
    split = stvcm.fit(data=dd.from_pandas(data, npartitions=3), **arguments)
    assert (
        len(split._model.design.domains[0].points) < 130 + 20
    )  # and each column's five next extremes
    assert "from a sample of 100" in " ".join(str(split.summary()).split())
    assert_allclose(split.predict(data), stvcm.fit(data=data, **arguments).fittedvalues, atol=1e-5)


def test_the_result_infers_and_saves_without_rows(data, tmp_path):
    formula = f"access ~ income * {SMOOTHS}"
    stvcm.fit(formula, dd.from_pandas(data, npartitions=2)).save(tmp_path / "fit")
    split, whole = stvcm.load(tmp_path / "fit"), stvcm.fit(formula, data)
    assert_allclose(split.band("income", "t").table, whole.band("income", "t").table, rtol=1e-5)
    assert_allclose(split.rlrt("s(t)").statistic, whole.rlrt("s(t)").statistic, rtol=1e-6)
    assert "s(t):income" in str(split.summary())
    with pytest.raises(DataError, match="keeps no rows"):
        split.check()


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("scale(income)", {}, r"scale\(income\) learns from all the rows"),
        ("s(t, k=4)", {"ar1": ("tract", "t")}, "ar1= needs each unit's rows together"),
        ("s(t, k=4)", {"backend": "statsmodels"}, "MixedLM needs all rows"),
        ("s(t, k=4)", {"weights": np.ones(720)}, "weights= must name a column"),
        ("log(black)", {}, r"log\(black\) is not finite"),
    ],
)
def test_refusals(data, right, options, message):
    with pytest.raises(DataError, match=message):
        stvcm.fit(f"access ~ {right}", dd.from_pandas(data, npartitions=2), **options)


def test_on_a_cluster_with_a_worker_in_another_process(data):
    from distributed import Client, LocalCluster

    formula = f"access ~ income * {SMOOTHS} | provider"
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        table = dd.from_pandas(data, npartitions=5)
        whole = stvcm.fit(formula, data)
        with dask.config.set(scheduler=client):
            split = stvcm.fit(formula, table)
            assert_allclose(split.predict(table).compute(), whole.fittedvalues, atol=1e-8)
    assert_same(split, whole, data)


def test_prediction_reads_headers_as_fitting_does(data):
    table = dd.from_pandas(data.rename(columns={"t": "\ufefft"}), npartitions=2)
    fit = stvcm.fit("access ~ s(t, k=4)", table)
    assert_allclose(fit.predict(table).compute(), fit.predict(data))


@pytest.mark.parametrize(
    "label", [lambda t: t.astype({"b": "category"}), lambda t: t.categorize(["b"])]
)
def test_categories_have_the_order_that_they_have_in_memory(label):
    z, noise = np.random.default_rng(0).normal(size=(2, 300))
    data = pd.DataFrame({"z": z, "unused": 1, "b": np.where(z > noise, "ill", "healthy")})
    table = label(dd.from_pandas(data.sort_values("b", ascending=False, ignore_index=True), 4))
    split, whole = (stvcm.fit("b ~ z", t, family="binomial") for t in (table, table.compute()))
    assert split.params.to_dict() == pytest.approx(whole.params.to_dict())


def test_correlated_errors_are_refused(data):
    with pytest.raises(DataError, match=r"correlation= needs all rows.*data.compute\(\)"):
        stvcm.fit("access ~ s(t)", dd.from_pandas(data, npartitions=2), correlation="auto")
