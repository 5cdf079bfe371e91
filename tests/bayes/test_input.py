"""What fit_bayes accepts, what it refuses, and what must not matter."""

import pickle
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from bayes_cases import quick_fit

import stvcm
from stvcm import DataError, FormulaError, ModelWarning
from stvcm.bayes import fit as entry
from stvcm.bayes.sampler import chains
from stvcm.bayes.sampler.compiler import announcing, numba


def estimates(fit, name="x2"):
    return fit.coefficient(name)["estimate"].to_numpy()


class PicklingExecutor(Executor):
    """Passes tasks and answers through pickle, as other processes would."""

    def submit(self, function):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(function))())))
        return future


def test_a_seed_gives_the_same_draws_however_the_work_is_shared(study, monkeypatch):
    first = estimates(quick_fit(*study, seed=5))
    assert not np.array_equal(first, estimates(quick_fit(*study, seed=6)))
    monkeypatch.setattr(chains, "_ROUND_WORK", 10_000)
    with ThreadPoolExecutor(1) as one:
        for executor in (one, PicklingExecutor()):
            assert np.array_equal(first, estimates(quick_fit(*study, seed=5, executor=executor)))


def test_thinning_keeps_every_nth_draw(study):
    whole, thinned = (
        quick_fit(*study, draws=60 // thin, thin=thin).to_arviz().posterior["fixed"].values
        for thin in (1, 3)
    )
    np.testing.assert_allclose(whole[:, 2::3], thinned, rtol=1e-12)


@pytest.mark.parametrize("model", [1, 2, 3, 4, 5])
def test_row_order_units_offsets_and_names_change_nothing(study, model):
    data, edges = study
    other = data.sample(frac=1, random_state=0).rename(columns={"x2": "a b"})
    other["a b"] = 1000 * other["a b"] + 5e4
    other["year"] = pd.to_datetime((other["year"] + 2000).astype(str))
    untouched = other.copy()
    a = quick_fit(data, edges, model=model)
    b = quick_fit(other, edges[::-1], "cases ~ `a b` + x5", model=model)
    np.testing.assert_allclose(1000 * estimates(b, "a b"), estimates(a), atol=1e-5)
    risks = [fit.relative_risk()["estimate"].sort_index() for fit in (a, b)]
    np.testing.assert_allclose(*risks, rtol=1e-5)
    pd.testing.assert_frame_equal(other, untouched)


def test_population_and_offsets_give_expected_counts(study):
    data = study[0].assign(people=np.arange(460) + 100.0)
    data["e"] = data["people"] * data["cases"].sum() / data["people"].sum()
    given = quick_fit(data, study[1], expected="e")
    for fit in (
        quick_fit(data, study[1], expected=None, population="people"),
        quick_fit(data, study[1], "cases ~ x2 + x5 + offset(log(e))", expected=None),
    ):
        np.testing.assert_allclose(fit.relative_risk()["expected"], data["e"])
        np.testing.assert_allclose(estimates(fit), estimates(given), atol=1e-5)


@pytest.mark.parametrize("model", [3, 5])
def test_missing_cells_islands_and_pieces_are_named(study, model):
    data, edges = study
    data = data.query("year != 4").drop(index=[0, 1])
    data = data.assign(cases=data["cases"].mask(data.index == 15))
    edges = edges[(edges != "45001").all(axis="columns")]
    with pytest.warns(ModelWarning) as caught:
        fit = quick_fit(data, edges, model=model)
    assert sum("45001" in str(w.message) for w in caught) == 1
    assert fit.nobs == 411 and len(fit.relative_risk()) == 414
    assert np.isfinite(estimates(fit)).sum() == 46 * 9
    text = " ".join(str(fit.summary()).split())
    for part in ("3 of the 414", "no neighbours: '45001'", "2 separate pieces"):
        assert part in text


def test_an_area_cut_off_by_missing_neighbours_is_named(study):
    data, edges = study
    around = set(edges[(edges == "45001").any(axis="columns")].to_numpy().ravel()) - {"45001"}
    with pytest.warns(ModelWarning, match="No neighbour of '45001' has data"):
        fit = quick_fit(data[~data["county"].isin(around)], edges, unobserved="drop")
    assert "left off the map" in " ".join(str(fit.summary()).split())
    assert len(fit.relative_risk()) == fit.nobs


@pytest.mark.filterwarnings("ignore:Dropp")
def test_cells_without_a_count_get_the_risk_at_their_covariates(study):
    data = study[0].query("county != '45003'").drop(index=0)
    data.loc[[25, 26], "cases"] = np.nan
    data.loc[26, "x2"] = np.nan
    fit = quick_fit(data, study[1], "cases ~ x2")
    risk = fit.relative_risk()
    assert risk.index[fit.nobs :].tolist() == [25, 26, *range(-1, -12, -1)]
    assert risk["imputed"].sum() == 12 and not risk.loc[25, "imputed"]
    assert risk["observed"].isna().sum() == 13 and (risk["county"] == "45003").sum() == 10
    assert "separate pieces" not in str(fit.summary())
    posterior = fit.to_arviz().posterior.sel(area=data["county"][25], time=data["year"][25])
    theta = posterior["fixed"] + posterior["temporal"] + posterior["spatial"].values
    eta = theta.values @ [1, data["x2"][25]] + posterior["interaction"].values
    assert risk.loc[25, "estimate"] == pytest.approx(np.exp(eta).mean())


@pytest.mark.filterwarnings("ignore:Dropp")
def test_a_suppressed_row_may_have_a_level_or_a_time_of_its_own(study):
    data = study[0].assign(kind=np.where(study[0]["x2"] > 0.5, "high", "low"))
    data.loc[data["year"] == 10, "cases"] = np.nan
    data.loc[9, "kind"] = "unseen"
    risk = quick_fit(data, study[1], "cases ~ kind").relative_risk()
    assert len(risk) == 460 and risk.index[risk["imputed"]].tolist() == [9]


@pytest.mark.parametrize("model", [1, 2, 3, 4, 5])
def test_one_time_is_a_purely_spatial_model(study, model):
    data = study[0].query("year == 3")
    named, unnamed = (quick_fit(data, study[1], model=model, time=t) for t in ("year", None))
    np.testing.assert_array_equal(estimates(named), estimates(unnamed))
    assert not named.inclusion()["temporal"].any() and "year" not in unnamed.relative_risk()
    assert "Times" in str(unnamed.summary())


def test_by_default_a_run_doubles_until_it_converges_or_reaches_the_cap(study, monkeypatch):
    data, options = study[0].query("year < 4"), {"formula": "cases ~ x5", "model": 1, "tune": 100}
    monkeypatch.setattr(entry, "_DRAWS", 200)
    auto = quick_fit(data, study[1], draws=None, **options)
    assert auto.converged and 1 < auto.thin < 32
    same = quick_fit(data, study[1], draws=200, thin=auto.thin, **options)
    np.testing.assert_allclose(auto.params, same.params, rtol=1e-12)
    assert not quick_fit(data, study[1], draws=200, thin=auto.thin // 2, **options).converged
    monkeypatch.setattr(entry, "_DRAWS", 20)
    capped = quick_fit(data, study[1], draws=None, **options)
    assert capped.thin == 32 and not capped.converged


def test_rows_that_expect_and_count_nothing_are_left_out(study):
    data = study[0].copy()
    data.loc[7, ["cases", "expected"]] = 0
    with pytest.warns(ModelWarning, match="both 0 in rows 7"):
        assert quick_fit(data, study[1]).nobs == 459
    with pytest.raises(DataError, match="both 0 in rows 7"):
        quick_fit(data, study[1], missing="raise")


def test_categories_and_a_lone_intercept_work(study):
    data = study[0].assign(kind=np.where(study[0]["x2"] > 0.5, "high", "low"))
    assert len(quick_fit(data, study[1], "cases ~ kind").inclusion()) == 1
    alone = quick_fit(*study, "cases ~ 1", chains=1)
    assert alone.scenario_probabilities().empty and "Intercept" in str(alone.summary())
    assert alone.to_arviz().posterior["fixed"].shape == (1, 20, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(cases=d["cases"] / 7), "'cases' must hold counts"),
        (lambda d: d.assign(cases=-d["cases"]), "'cases' must hold counts"),
        (lambda d: d.assign(cases=0), "0 in every row"),
        (lambda d: d.assign(expected=-1.0), "'expected' is negative"),
        (lambda d: d.assign(expected=1.0 * (d.index > 9)), "yet cases were counted"),
        (lambda d: d.assign(county=d["county"].astype(int)), "do not match"),
        (lambda d: d.assign(x5=2 * d["x2"]), "'x5' is collinear"),
        (lambda d: pd.concat([d, d[:1]]), r"more than one row .*'45001', 1"),
        (lambda d: d.query("county == '45001'"), "No two areas"),
        (lambda d: d.rename(columns={"year": "Year"}), "Did you mean 'Year'"),
    ],
)
def test_unsuitable_data_are_refused(study, change, message):
    with pytest.raises(DataError, match=message):
        quick_fit(change(study[0]), study[1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "cases ~ s(x2)"}, FormulaError, "does not take smooths"),
        ({"formula": "cases ~ x2 - 1"}, FormulaError, "needs the intercept"),
        ({"formula": "cases ~ x2 + offset(x_km)"}, DataError, "log scale"),
        ({"expected": None}, ValueError, "population="),
        ({"population": "expected"}, ValueError, "not both"),
        ({"expected": np.ones(460)}, TypeError, "name of a column"),
        ({"time": "county"}, ValueError, "different columns"),
        ({"model": "dirichlett"}, ValueError, "Did you mean 'dirichlet'"),
        ({"priors": {"link": 1}}, TypeError, "BayesPriors"),
        ({"draws": 2.5}, ValueError, "draws=2.5"),
        ({"truncation": 1}, ValueError, "at least 2"),
        ({"time": None}, DataError, "Name the column of times"),
        ({"unobserved": "keep"}, ValueError, "'estimate', 'drop'"),
        ({"draws": 10**9}, DataError, "limit is 10,000,000. Lower draws="),
        ({"tune": 10**9}, DataError, "limit is 10,000,000"),
        ({"draws": 10**6, "chains": 200}, DataError, "GB .* Lower draws=, and raise thin="),
        ({"chains": 10**6}, DataError, "chains=1,000,000 is above the limit"),
        ({"truncation": 10**6}, DataError, "truncation=1,000,000 is above the limit"),
        ({"seed": -1}, ValueError, "seed=-1"),
    ],
)
def test_unsuitable_arguments_are_refused(study, options, error, message):
    with pytest.raises(error, match=message):
        quick_fit(*study, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"spatial": (1, 0)},
        {"temporal": (1, np.inf)},
        {"fixed": 1},
        {"inclusion": (1, 0.5, 0.5)},
        {"link": "a"},
        {"pivot": -1},
        {"overdispersion": (0, 1)},
        {"concentration": (1, 0, np.inf)},
        {"concentration": (1, 1, np.nan)},
    ],
)
def test_improper_priors_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* not a usable prior"):
        stvcm.BayesPriors(**options)


def test_the_concentration_may_be_unbounded_as_in_the_papers_simulation(study, tmp_path):
    priors = stvcm.BayesPriors(concentration=(200, 5, np.inf))
    quick_fit(*study, model=4, priors=priors, tune=500).save(tmp_path / "post.stvcm")
    fit = stvcm.load(tmp_path / "post.stvcm")
    assert fit.priors == priors and fit.to_arviz().posterior["concentration"].min() > 10


def test_an_offset_that_repeats_the_expected_counts_is_refused(study):
    data = study[0].assign(expected=1 + study[0]["x3"])
    with pytest.raises(FormulaError, match="'expected', which would then count twice"):
        quick_fit(data, study[1], "cases ~ x2 + offset(log(expected))")


def test_populations_given_as_expected_counts_are_noticed(study):
    with pytest.warns(ModelWarning, match="pass population='expected'"):
        fit = quick_fit(study[0].assign(expected=5e4), study[1])
    assert "population='expected'" in str(fit.summary())


def test_raw_covariates_in_extreme_units_are_noticed(study):
    with pytest.warns(ModelWarning, match="deviation of 'x2' is far from 1"):
        quick_fit(study[0].assign(x2=5e4 * study[0]["x2"]), study[1], priors="paper")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_wild_count_is_flagged_and_leaves_the_scores_finite():
    data, edges = stvcm.datasets.simulate_counts(4)
    data.loc[5, "cases"] = 999_999
    fit = quick_fit(data, edges, tune=200)
    assert fit.cpo().loc[5, "unstable"] and np.isfinite([fit.nllk_cv, fit.nllk_loo]).all()


def test_a_map_of_too_many_areas_is_refused_unless_those_without_data_are_dropped(study):
    far = pd.DataFrame({"a": [f"z{i}" for i in range(20_000)], "b": "z"})
    edges = pd.concat([study[1], far.set_axis(study[1].columns, axis="columns")])
    with pytest.raises(DataError, match=r"limit is 20,000.*unobserved='drop'"):
        quick_fit(study[0], edges)
    assert quick_fit(study[0], edges, unobserved="drop").nobs == 460


def test_compiling_is_announced_once(capsys):
    double = numba.njit(lambda value: 2 * value)
    for _ in range(2):
        with announcing():
            double(1)
    assert capsys.readouterr().err.count("compiling") == 1


def test_short_chains_warn_and_show_progress(study, capsys):
    options = {"area": "county", "time": "year", "expected": "expected", "draws": 20, "tune": 5}
    with pytest.warns(ModelWarning, match="not converged.*effective draws.*Run longer"):
        fit = stvcm.fit_bayes("cases ~ x2", study[0], adjacency=study[1], progress=True, **options)
    assert not fit.converged and "not converged" in repr(fit)
    assert "50/50" in capsys.readouterr().err
