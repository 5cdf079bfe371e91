"""Joint draws and totals, against dense algebra and against the predictions' own errors."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense_errors import TRUTH, correlated_panel, covariance, place_sds
from error_layouts import NOISY, force, layout
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import stvcm
from stvcm import DataError, ModelWarning
from stvcm.correlation.solvers.choice import Solvers

pytestmark = pytest.mark.filterwarnings("ignore::stvcm.ModelWarning")
N = 10_000
PANEL = NOISY.drop(["lasting_shared", "passing_shared"]).to_dict()


def errors(**changes):
    return stvcm.Correlation(("x", "y"), "t", fixed=PANEL | changes)


def limit(comparisons):
    """In Monte Carlo standard errors. Sound draws pass it in one test of 10,000."""
    return stats.norm.isf(1e-4 / (2 * comparisons))


def assert_normal(draws, mean, C):
    draws, n, variances = np.asarray(draws), draws.shape[1], np.diag(C).clip(0)
    z, slack = limit(C.size), 1e-5 * variances.max()
    assert (np.abs(draws.mean(axis=1) - mean) <= z * np.sqrt(variances / n + slack / n)).all()
    spread = np.sqrt((np.outer(variances, variances) + C**2) / n)
    assert (np.abs(np.cov(draws) - C) <= z * spread + slack).all()
    assert draws.sum(axis=0).var() == pytest.approx(C.sum(), rel=limit(1) * np.sqrt(2 / n))


def assert_moments(draws, mean, se):
    """For any distribution, with the Monte Carlo errors taken from the draws."""
    draws, z = np.asarray(draws), limit(2 * len(draws))
    squares = (draws - np.asarray(mean)[:, None]) ** 2
    for values, expected in [(draws, mean), (squares, np.square(se))]:
        off = np.abs(values.mean(axis=1) - expected)
        assert (off <= z * stats.sem(values, axis=1) + 1e-5).all()


def universal_kriging(fit, old, new, X, weights=1.0):
    """The mean, the covariance of new observations, and that of their means."""
    both, n, estimates = pd.concat([old, new]), len(old), fit.correlation
    sd = np.broadcast_to(place_sds(fit), n)
    if np.ptp(sd):  # a new place takes its six nearest
        places = old.assign(sd=sd).drop_duplicates(["x", "y"])
        apart = cdist(new[["x", "y"]], places[["x", "y"]])
        near = places["sd"].to_numpy()[np.argsort(apart)[:, :6]]
        sd = np.append(sd, np.where(apart.min(axis=1) == 0, near[:, 0], stats.gmean(near, axis=1)))
    else:
        sd = np.ones(len(both))
    root = np.sqrt(np.broadcast_to(weights, len(both)))
    V, X = covariance(estimates, both, sd) / np.outer(root, root), np.asarray(X(both), float)
    system = np.block([[V[:n, :n], X[:n]], [X[:n].T, np.zeros((X.shape[1],) * 2)]])
    right = np.vstack([V[:n, n:], X[n:].T])
    solved = np.linalg.solve(system, right)
    C = V[n:, n:] - right.T @ solved

    # A mean lacks the noise, and what its own series would not show even if that were seen bare.
    own = estimates.reindex(["passing_own_sd", "rho", "time_step"]).dropna()
    K = covariance(pd.concat([own, pd.Series({"passing_shared": 0})]), both, sd)
    fresh = K[n:, n:] - K[n:, :n] @ np.linalg.pinv(K[:n, :n]) @ K[:n, n:]
    share, groups = estimates.get("passing_shared", 0), max(len(fit.groups), 1)
    fresh *= min(1 - share, 1 + (groups - 1) * share)
    fresh += estimates.get("noise_sd", 0) ** 2 * np.eye(len(new))
    return solved[:n].T @ old["v"], C, C - fresh / np.outer(root[n:], root[n:])


def assert_kriged(fit, old, new, X, weights=1.0):
    mean, *covariances = universal_kriging(fit, old, new, X, weights)
    for which, C in zip(["observation", "mean"], covariances, strict=True):
        assert_normal(fit.draw(new, N, which), mean, C)
        found = fit.get_prediction(new, observation=which == "observation")
        assert_allclose(found["mean"], mean, atol=1e-5)
        assert_allclose(found["se"] ** 2, np.diag(C), rtol=1e-4, atol=1e-5)
    assert_allclose(fit.draw(new, 5, "linear"), fit.draw(new, 5))


def split(data):
    """New places, later times and gaps; and then a row that was seen, and one twice."""
    new = (data["tract"] < 1) | (data.index % 13 == 0)
    later = data["t"] > data["t"].max() - 2
    old = data[~new & ~later]
    parts = [data[new][::2], data[later & data["tract"].isin([3, 4])], old[:1], data[new][:1]]
    return old, pd.concat(parts)


def line(table):
    return np.column_stack([np.ones(len(table)), table["income"]])


def by_group(table):
    labels = pd.get_dummies(table["provider"]).to_numpy()
    return np.hstack([labels, labels * table[["income"]].to_numpy()])


@pytest.mark.parametrize("solver", ["dense", "state space"])
@pytest.mark.parametrize("noise", [0, 0.4])
def test_a_weighted_panel_with_gaps(solver, noise, monkeypatch):
    force(monkeypatch, solver)
    old, new = split(correlated_panel(14, 7))
    fit = stvcm.fit("v ~ income", old, weights="w", correlation=errors(noise_sd=noise))
    assert_kriged(fit, old, new, line, pd.concat([old, new])["w"])


def test_places_with_multipliers():
    data, rng = correlated_panel(16, 12), np.random.default_rng(0)
    data["v"] += np.exp(rng.normal(0, 0.8, 16))[data["tract"]] * rng.normal(size=len(data))
    old, new = split(data)
    fit = stvcm.fit("v ~ income", old, correlation=stvcm.Correlation(("x", "y"), "t"))
    assert fit.correlation["shock_spread"] > 0.2
    assert_kriged(fit, old, new, line)


@pytest.mark.parametrize("share", [0.6, -0.4])
def test_groups(share):
    old, new = split(correlated_panel(8, 6, 3))
    correlation = errors(lasting_shared=share / 2, passing_shared=share)
    fit = stvcm.fit("v ~ income | provider", old, correlation=correlation)
    assert_kriged(fit, old, new, by_group)


@pytest.mark.parametrize("name", ["points", "clusters", "yearly points", "daily points"])
def test_scattered_points(name):
    data, _, options = layout(name, 90)
    old, new = data[data.index % 5 > 0].assign(income=data["z"]), data[::5].assign(income=0.5)
    assert_kriged(stvcm.fit("v ~ income", old, **options), old, new, line)


def test_one_series():
    data = correlated_panel(2, 50).query("tract == 0").reset_index(drop=True)
    new = data.index.isin([0, 20, 21, 22, 30, 47, 48, 49])
    fixed = {"common_sd": 1, "rho": 0.8, "noise_sd": 0.3}
    fit = stvcm.fit("v ~ income", data[~new], correlation=stvcm.Correlation(time="t", fixed=fixed))
    assert_kriged(fit, data[~new], data[new], line)


def test_areas(monkeypatch):
    data, _, options = layout("areas", 64)
    data = data.assign(income=data["z"])
    new = (data["place"] == 5) | ((data["t"] == 3) & (data["place"] < 8))
    fit = stvcm.fit("v ~ income", data[~new], **options)
    # The reference takes two coordinates, and areas have more. So x stands for a row's point.
    points, data["x"] = fit._model.errors.locate(data)[0], np.arange(len(data))
    monkeypatch.setattr("dense_errors.cdist", lambda a, b: cdist(points[a["x"]], points[b["x"]]))
    assert_kriged(fit, data[~new], data[new], line)


def test_each_new_group_has_errors_of_its_own():
    data = correlated_panel(8, 4, 3)
    correlation = errors(lasting_shared=0.5, passing_shared=0.5)
    fit = stvcm.fit("v ~ income | provider", data, correlation=correlation)
    new = data.iloc[[0, 0, 0]].assign(provider=["p", "q", "q"])
    draws, found = fit.draw(new, N, "observation"), fit.get_prediction(new, observation=True)
    assert_moments(draws, found["mean"], found["se"])
    apart = covariance(fit.correlation, new)[[0, 1], [1, 2]]
    assert np.var(draws.iloc[0] - draws.iloc[1]) > 2 * (apart[1] - apart[0] + 0.4**2)
    assert np.var(draws.iloc[1] - draws.iloc[2]) == pytest.approx(
        2 * 0.4**2, rel=limit(1) * np.sqrt(2 / N)
    )


def test_a_negative_share_that_no_further_group_can_have():
    data = correlated_panel(8, 4, 2)
    correlation = errors(lasting_shared=-0.8, passing_shared=-0.8)
    fit = stvcm.fit("v ~ income | provider", data, correlation=correlation)
    new = data[:3].assign(provider="new")
    found, plain = (fit.get_prediction(new, observation=True, exclude=e) for e in (None, "errors"))
    assert_allclose(found, plain)
    with pytest.raises(DataError, match="negatively correlated"):
        fit.draw(new)


def test_neighbours_give_a_total_nearly_its_exact_spread(monkeypatch):
    data = layout("points", 250)[0].assign(income=lambda table: table["z"])
    fixed = {"lasting_field_sd": 1, "lasting_range": 60, "noise_sd": 0.5}
    fit = stvcm.fit("v ~ income", data, correlation=stvcm.Correlation(("x", "y"), fixed=fixed))
    x, y = np.indices((25, 25)).reshape(2, -1) * 16.0
    new = pd.DataFrame({"x": x, "y": y, "income": 0.0})
    mean, _, C = universal_kriging(fit, data, new, line)
    fit = pickle.loads(pickle.dumps(fit))
    force(monkeypatch, "vecchia")
    monkeypatch.setattr(Solvers, "exact", lambda *given: None)
    monkeypatch.setattr("stvcm.correlation.solvers.choice._BLOCK", 64)
    found, sd = fit.total(new, n=N).iloc[0], np.sqrt(C.sum())
    assert abs(found["estimate"] - mean.sum()) < 0.1 * sd
    assert found["se"] == pytest.approx(sd, rel=limit(1) / np.sqrt(2 * N))


@pytest.fixture(scope="module")
def data():
    data, rng = correlated_panel(16, 6, 3), np.random.default_rng(0)
    mean = np.exp(1 + data["error"] / 3)
    trials = rng.integers(1, 9, len(data))
    return data.assign(
        count=rng.poisson(mean * data["w"]),
        amount=rng.gamma(3, mean / 3),
        trials=trials,
        share=rng.binomial(trials, mean / (3 + mean)) / trials,
        kind=np.array(list("abcd"))[data["tract"] % 4],
        day=pd.to_datetime(data["t"].astype(int).astype(str)),
    )


@pytest.fixture(scope="module")
def new(data):
    """With levels and groups that the fits have not seen."""
    new = data[::29].copy()
    return pd.concat([new, new[:4].assign(tract=[99, 99, 98, 0], provider=list("ppqq"), kind="e")])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("v ~ income + s(t, k=4) + offset(w)", {"weights": "w"}),
        ("v ~ income + (1 | tract) + (0 + income | kind)", {}),
        ("v ~ income * s(t, k=4) + (1 | tract) | provider", {}),
        ("v ~ s(t, kind, bs='fs', k=4)", {"call": stvcm.gam}),
        ("v ~ income | provider", {"ar1": ("tract", "t"), "weights": "w"}),
        ("v ~ s(t, k=4) + (1 | kind) | provider", {"correlation": errors()}),
    ],
)
@pytest.mark.parametrize("which", ["mean", "observation"])
def test_gaussian_draws_have_the_predictions_errors(formula, options, which, data, new):
    options = dict(options)
    fit = options.pop("call", stvcm.fit)(formula, data, **options)
    found = fit.get_prediction(new, observation=which == "observation")
    assert_moments(fit.draw(new, N, which), found["mean"], found["se"])


def test_draws_are_joint_as_in_least_squares(data):
    import statsmodels.formula.api as smf

    fit, theirs = stvcm.fit("v ~ income", data), smf.ols("v ~ income", data).fit()
    X = line(data[:5])
    C = X @ theirs.cov_params().to_numpy() @ X.T
    assert_normal(fit.draw(data[:5], N), X @ theirs.params, C)
    new = fit.draw(data[:5], N, "observation")
    assert_normal(new, X @ theirs.params, C + theirs.scale * np.eye(5))


def test_rows_of_a_new_level_share_its_effect(data):
    fit = stvcm.fit("v ~ 1 + (1 | tract)", data)
    variance = fit.mixed_model().variances["(1|tract)"]
    level = np.array([99, 98, 99])
    C = fit.bse.iloc[0] ** 2 + variance * (level[:, None] == level)
    assert_normal(fit.draw({"tract": level}, N), fit.params.iloc[0], C)


def test_new_observations_under_ar1_follow_one_another(data):
    data = data[data["provider"] == data["provider"].iloc[0]]
    fit = stvcm.fit("v ~ 1", data, ar1=("tract", "t"))
    new = pd.DataFrame({"tract": [1, 1, 1, 2], "t": [2010, 2013, 2011, 2010]})
    apart, same = cdist(new[["t"]], new[["t"]]), cdist(new[["tract"]], new[["tract"]]) == 0
    C = fit.bse.iloc[0] ** 2 + fit.scale * fit.rho**apart * same
    assert_normal(fit.draw(new, N, "observation"), fit.params.iloc[0], C)
    with pytest.raises(DataError, match="need 'tract', 't'"):
        fit.draw(new[["t"]], which="observation")


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ income + offset(log(w))", {"family": "poisson"}),
        ("amount ~ income", {"family": "gamma", "weights": "w"}),
        ("share ~ income", {"family": "binomial", "weights": "trials"}),
    ],
)
def test_other_families(formula, options, correlated, data, new):
    held = {k: v / 3 if k.endswith("_sd") else v for k, v in TRUTH.items() if k in PANEL}
    correlation = stvcm.Correlation(("x", "y"), "t", fixed=held) if correlated else None
    fit, new = stvcm.fit(formula, data[:96], correlation=correlation, **options), new.copy()
    new.loc[:, "t"] += np.arange(len(new)) % 2 * 6
    linear = fit.get_prediction(new, which="linear")
    assert_moments(fit.draw(new, N, "linear"), linear["mean"], linear["se"])

    means, found = fit.draw(new, N), fit.get_prediction(new)
    beyond = [means.lt(found["lower"], axis=0), means.gt(found["upper"], axis=0)]
    tail = stats.norm.sf((linear["upper"] - linear["mean"]) / linear["se"])
    assert_moments(np.vstack(beyond), np.tile(tail, 2), np.tile(np.sqrt(tail * (1 - tail)), 2))

    found = fit.get_prediction(new, observation=True)
    draws = fit.draw(new, N, "observation")
    assert_moments(draws, draws.mean(axis=1), found["se"])
    apart = stats.ttest_ind(draws, means, axis=1, equal_var=False).statistic
    assert (np.abs(apart) < limit(len(new))).all()
    slack = limit(2 * len(new)) * np.sqrt(0.025 / N)
    assert (draws.lt(found["lower"], axis=0).mean(axis=1) < 0.025 + slack).all()
    assert (draws.le(found["upper"], axis=0).mean(axis=1) > 0.975 - slack).all()


def test_a_fit_from_a_dask_table_draws_like_one_in_memory(data):
    dask = pytest.importorskip("dask.dataframe")
    table = dask.from_pandas(data, npartitions=2)
    fits = [stvcm.fit("count ~ income", own, family="poisson") for own in (data, table)]
    assert_allclose(*(fit.total(data) for fit in fits), rtol=1e-5)
    assert_allclose(*(fit.draw(data, 3, "observation") for fit in fits))
    with pytest.raises(DataError, match="in memory"):
        fits[1].draw(table)
    with pytest.raises(DataError, match="keeps no rows"):
        fits[1].cross_validate()


SAVED = Path(__file__).parents[1] / "saved"
OLD = ["fit-v1", "fit-counts-v1", "fit-binary-v1", "ar1-v2", "gam-v2", "tweedie-v2", "beta-v2"]
OLD += [path.stem for path in sorted(SAVED.glob("errors-*")) if "check" not in path.stem]


@pytest.mark.parametrize("name", OLD)
def test_fits_of_earlier_releases(name):
    fit = stvcm.load(SAVED / f"{name}.stvcm")
    new = fit._model.kept()[::23][:6].copy()
    if fit.correlation is not None:
        new["t"] += 1
    found = fit.get_prediction(new, which="linear")
    assert_moments(fit.draw(new, 2000, "linear"), found["mean"], found["se"])
    assert np.isfinite(fit.total(new, n=50)).all(axis=None)
    by = None if fit._model.ar1 is None else list(fit._model.ar1.unit)
    assert np.isfinite(fit.cross_validate(by).rmse)


@pytest.fixture(scope="module")
def fit(data):
    return stvcm.fit("v ~ income", data[:96], weights="w", correlation=errors())


def test_missing_inputs_seeds_and_the_table(fit, data):
    new = data[:4].assign(income=[0, np.nan, 1, 2], x=[1, 2, 3, np.nan]).set_axis(list("aabc"))
    before, draws = new.copy(), fit.draw(new, 7)
    assert draws.isna().sum(axis=1).tolist() == [0, 7, 0, 7]
    pd.testing.assert_frame_equal(new, before)
    pd.testing.assert_frame_equal(draws.dropna(), fit.draw(new.dropna(), 7))
    assert fit.draw(new[1:2], 7).isna().all(axis=None)
    assert_allclose(pickle.loads(pickle.dumps(fit)).draw(new, 7), draws)
    for seed in (1, None):
        assert (fit.draw(new, 7, seed=seed) != draws).all(axis=None)


def test_batches_of_draws_differ(fit, data, monkeypatch):
    monkeypatch.setattr("stvcm.model.predicting.totals._AT_ONCE", 96 * 700)
    new = data[:3].assign(t=2005)
    draws, found = fit.draw(new, 2000), fit.get_prediction(new)
    assert draws.iloc[0].nunique() == 2000
    assert_moments(draws, found["mean"], found["se"])
    assert fit.total(new, n=2000)["se"].item() == pytest.approx(draws.sum().std())


def test_other_kinds_of_table(fit, data):
    polars, geopandas = pytest.importorskip("polars"), pytest.importorskip("geopandas")
    new = data[["x", "y", "t", "income", "w"]][:5]
    for table in (new.to_dict("list"), polars.DataFrame(new.to_dict("list"))):
        assert_allclose(fit.draw(table, 3), fit.draw(new, 3))
        assert_allclose(fit.total(table, "w", "t"), fit.total(new, "w", "t"))
    points = geopandas.points_from_xy(data["x"], data["y"])
    mapped = geopandas.GeoDataFrame(data.drop(columns=["x", "y"]), geometry=points)
    fits = [stvcm.fit("v ~ s(x, y, k=6)", table) for table in (mapped, data)]
    assert_allclose(fits[0].total(mapped, "w", "kind"), fits[1].total(data, "w", "kind"), rtol=1e-5)


@pytest.mark.parametrize("weight", [np.nan, 0])
def test_a_row_is_predicted_alike_in_any_company(fit, data, weight):
    new = data[:5].assign(t=2003)
    company = pd.concat([new, new.assign(w=weight, x=new["x"] + 1, t=2002)])
    for observation in (False, True):
        alone, together = (fit.get_prediction(t, observation=observation) for t in (new, company))
        assert_allclose(together[:5], alone, rtol=1e-9)


@pytest.mark.parametrize("by", [None, "kind", "day", "label", ["day", "label"], ("kind",)])
@pytest.mark.parametrize("average", [False, True])
def test_a_total_adds_up_the_predictions(by, average, data):
    fit = stvcm.fit("count ~ income", data, family="poisson")
    new = data.assign(label=pd.Categorical(data["kind"], list("dcbaz")))[::-1]
    found = fit.total(new, "w", by, average, n=200, level=0.8)
    keys = np.zeros(len(new)) if by is None else [new[c] for c in np.atleast_1d(by)]

    def add(values):
        sums = values.mul(new["w"], axis=0).groupby(keys, observed=True).sum()
        return sums.div(new["w"].groupby(keys, observed=True).sum() if average else 1, axis=0)

    expected, draws = add(fit.predict(new)), add(fit.draw(new, 200))
    assert list(found.index) == (["total"] if by is None else list(expected.index))
    assert_allclose(found["estimate"], expected)
    assert_allclose(found["se"], draws.std(axis=1))
    assert_allclose(found[["lower", "upper"]].T, draws.quantile([0.1, 0.9], axis=1))


def test_a_total_of_counts_averages_over_the_errors(data):
    fixed = {"lasting_field_sd": 0.8, "lasting_range": 90, "lasting_own_sd": 0.6, "noise_sd": 0}
    correlation = stvcm.Correlation(("x", "y"), fixed=fixed)
    fit = stvcm.fit("count ~ 1", data[:96], family="poisson", correlation=correlation)
    expected = 2 * 2.5 * np.exp(fit.params.iloc[0] + (0.8**2 + 0.6**2) / 2)
    for weights in (2.5, [1, 4]):
        found = fit.total({"x": [1e6, 2e6], "y": 0}, weights)
        assert found["estimate"].item() == pytest.approx(expected)


def test_a_total_over_many_new_levels_says_that_it_lies_apart(data):
    rng = np.random.default_rng(0)
    level = np.arange(600) // 4
    counts = {"level": level, "count": rng.poisson(np.exp(1 + rng.normal(size=150)[level]))}
    fit = stvcm.fit("count ~ 1 + (1 | level)", counts, family="poisson")
    with pytest.warns(ModelWarning, match="outside most of their own draws"):
        fit.total({"level": 1000 + np.arange(3000)}, n=200)


def test_a_year_of_zeros_has_a_total_of_zero(data):
    data = data.assign(count=data["count"] * (data["t"] != 1997))
    fit = stvcm.fit("count ~ 0 + factor(t)", data, family="poisson")
    with pytest.warns(ModelWarning, match="48 rows of new lie in a level where 'count' never"):
        found = fit.total(data, by="t")
    assert_allclose(found["estimate"], data.groupby("t")["count"].sum(), atol=1e-4)
    assert_allclose(found.loc[1997], 0, atol=1e-4)
    zeros = data[data["t"] == 1997]
    assert not fit.draw(zeros, 10, "observation").any(axis=None)
    assert_allclose(fit.get_prediction(zeros, observation=True), 0, atol=1e-3)
    assert_allclose(fit.cross_validate().table.loc[zeros.index, "log_density"], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "area"}, "no column 'area', which weights= needs"),
        ({"weights": [1, 2]}, "4 values"),
        ({"weights": [1, 2, np.nan, 1]}, "missing"),
        ({"weights": pd.Series(1, [9, 8, 7, 6])}, "index of weights="),
        ({"weights": [0.1, 0.2, -0.3, 0], "average": True}, "adds up to zero"),
        ({"by": "year"}, "no column 'year', which by= needs"),
        ({"by": "gap"}, "missing in 1 rows"),
        ({"by": np.arange(4)}, "name of a column"),
        ({"level": 95}, "level"),
        ({"n": 1}, "too few"),
        ({"n": 10**9}, "the limit is"),
        ({"seed": -1}, "seed="),
        ({"new": None}, "table in memory"),
        ({"new": {"x": [1, None], "y": 1, "t": 1, "income": 1}}, "1 of the 2 rows.*in 'x'"),
    ],
)
def test_totals_refuse(fit, data, options, message):
    with pytest.raises(ValueError, match=message):
        fit.total(**{"new": data[:4].assign(gap=[1, 1, None, 2])} | options)


def test_draws_refuse(fit, data):
    large = data.loc[data.index.repeat(400)].assign(row=lambda table: np.arange(len(table)))
    with pytest.raises(DataError, match="GB of memory"):
        fit.draw(large, 10**7)
    with pytest.raises(DataError, match="many hours"):
        fit.total(large, n=10**7)
    with pytest.raises(DataError, match="GB of memory"):
        fit.total(large, by="row", n=800_000)
    with pytest.raises(ValueError, match="which="):
        fit.draw(data, which="median")
    quasi = stvcm.fit("share ~ income", data, family="quasi_binomial")
    with pytest.raises(DataError, match="no distribution"):
        quasi.draw(data, 2, "observation")


def test_the_posterior_warns_only_where_it_leaves_errors_out(fit, data, recwarn):
    stvcm.fit("v ~ income", data, ar1=(["tract", "provider"], "t")).posterior()
    assert not recwarn
    with pytest.warns(ModelWarning, match=r"leaves out the correlated errors.*total\(\)"):
        fit.posterior()
