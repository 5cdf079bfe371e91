"""The tables, scores, plots and files that come from a fit."""

import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bayes_cases import quick_fit
from scipy import signal, stats

import stvcm
from stvcm.bayes import clusters, export
from stvcm.bayes.mixing import mixing
from stvcm.datasets import simulate_counts

COVARIATES = ["x2", "x3", "x4", "x5"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_bayes_factors_use_each_effects_own_prior_odds(post):
    scenarios, inclusion = post.scenario_probabilities(), post.inclusion()
    assert list(scenarios) == ["none", "fixed", "spatial", "temporal", "both"]
    np.testing.assert_allclose(scenarios.sum(axis="columns"), 1)
    np.testing.assert_allclose(inclusion["spatial"], scenarios["spatial"] + scenarios["both"])
    odds = inclusion / (1 - inclusion)
    assert 0 < odds.loc["x3", "temporal"] < np.inf
    np.testing.assert_allclose(inclusion["bf_fixed"], odds["fixed"])
    np.testing.assert_allclose(inclusion["bf_temporal"], 3 * odds["temporal"])


@pytest.mark.parametrize(
    ("options", "scenario"),
    [
        ({"select": False}, "both"),
        ({"model": 1}, "fixed"),
        ({"model": 2}, "spatial"),
        ({"model": 3}, "temporal"),
        ({"model": 4}, "fixed"),
    ],
)
def test_every_model_reports_coefficients_that_add_up_to_its_risks(study, options, scenario):
    data, fit = study[0], quick_fit(*study, **options)
    assert (fit.scenario_probabilities()[scenario] == 1).all()
    assert fit.inclusion()["bf_fixed"].isna().all()
    idata, x = fit.to_arviz(), data.assign(Intercept=1.0)
    log_risk = sum(fit.coefficient(name)["estimate"] * x[name] for name in fit.params.index)
    posterior = idata.posterior
    spatial = (
        posterior["spatial"]
        .rename(varying="coefficient")
        .reindex_like(posterior["fixed"], fill_value=0)
    )
    theta = (posterior["fixed"] + spatial + posterior["temporal"]).transpose(..., "area", "time")
    if "interaction" in posterior:
        theta.values[:, :, 0] += posterior["interaction"].values
    eta = np.einsum("cdkj,jk->cdj", theta.values.reshape(2, 20, 3, 460), x[fit.params.index])
    np.testing.assert_allclose(log_risk, eta.mean(axis=(0, 1)), atol=1e-10)
    np.testing.assert_allclose(fit.relative_risk()["estimate"], np.exp(eta).mean(axis=(0, 1)))
    exact = stats.poisson.logpmf(data["cases"].to_numpy(), np.exp(eta))
    np.testing.assert_allclose(idata.log_likelihood["count"], exact, atol=1e-8)
    for name in fit.params.index:
        cells = fit.coefficient(name)
        assert cells["estimate"].mean() == pytest.approx(fit.params[name])
        for over in ("county", "year"):
            means = cells.groupby(over)["estimate"].mean()
            np.testing.assert_allclose(
                fit.coefficient(name, over=over)["estimate"], means, atol=1e-7
            )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_scores_and_diagnostics_match_arviz_and_the_definition(post):
    az, idata, table = export.arviz(), post.to_arviz(), post.cpo()
    harmonic = 1 / np.exp(-idata.log_likelihood["count"].values).mean(axis=(0, 1))
    np.testing.assert_allclose(table["cpo"], harmonic)
    assert post.nllk_cv == pytest.approx(-np.log(harmonic).sum())
    loo = az.loo(idata, pointwise=True, reff=1.0)
    assert post.nllk_loo == pytest.approx(-(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo))
    assert table["unstable"].any()
    np.testing.assert_array_equal(table["unstable"], loo.pareto_k > 0.7)
    ours = post.diagnostics().xs("fixed", level="effect")
    np.testing.assert_allclose(ours["rhat"], az.rhat(idata, var_names="fixed")["fixed"])


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("shape", [(2, 501), (4, 20)])
def test_rhat_and_effective_sizes_are_those_of_arviz(rho, shape):
    az, noise = export.arviz(), np.random.default_rng(0).normal(size=shape)
    values = signal.lfilter([1], [1, -rho], noise)
    for series in (values, values.clip(min=np.median(values))):  # an excluded effect makes ties
        tail = az.ess(series, method="tail", prob=(0.05, 0.95))
        theirs = az.rhat(series), az.ess(series, method="bulk"), tail
        np.testing.assert_allclose(mixing(series), theirs, rtol=1e-9)


def test_arviz_is_imported_where_no_cache_can_be_written(tmp_path):
    (home := tmp_path / "home").touch()  # not even root can make a folder in a file
    env = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    env["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # or it would list the fonts again
    code = "import os, stvcm.bayes.export as e; e.arviz().rhat; print(os.environ['XDG_CACHE_HOME'])"
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == env["XDG_CACHE_HOME"], done.stderr


def test_chains_that_disagree_on_a_scenario_are_reported(post):
    scenario = post._draws.scenario.copy()
    scenario[0, :, 4] = 1
    split = replace(post, _draws=replace(post._draws, scenario=scenario))
    assert "probabilities differ" in " ".join(str(split.summary()).split())
    assert not split.converged


def test_clusters_follow_the_planted_ones(post, study):
    truth = study[0].query("year == 1").set_index("county")["true_x2"]
    near = np.abs(truth.to_numpy()[:, None] - truth.to_numpy()) < 0.5
    together = post.co_clustering("x2").loc[truth.index, truth.index].to_numpy()
    assert (np.diag(together) == 1).all() and together[near].mean() > 3 * together[~near].mean()
    assert post.clusters("x2").corr(truth) > 0.8
    assert post.clusters("Intercept").nunique() <= post.truncation
    with pytest.raises(ValueError, match="does not cluster"):
        quick_fit(*study, model=1).clusters("Intercept")


def test_the_typical_partition_is_the_common_one():
    values = np.array([[5.0, 5.0, 1.0], [4.0, 4.0, 2.0], [3.0, 1.0, 1.0]])
    assert clusters.share_together(values)[1].tolist() == [2 / 3, 1, 1 / 3]
    assert clusters.typical_partition(values).tolist() == [1, 1, 0]


@pytest.mark.filterwarnings("ignore:The chains of")
def test_compare_ranks_fits_of_the_same_counts(post, study):
    data, edges = study
    plain = quick_fit(data[::-1], edges, model=1)
    table = stvcm.compare(plain, post, names=["plain", "full"])
    assert table.index.tolist() == ["full", "plain"]
    gaps = post.cpo()["log_loo"] - plain.cpo()["log_loo"]
    assert table.loc["plain", "difference"] == pytest.approx(gaps.sum())
    assert table.loc["plain", "se"] == pytest.approx(gaps.std(ddof=0) * np.sqrt(460))
    with pytest.raises(stvcm.DataError, match="different counts"):
        stvcm.compare(post, quick_fit(data[1:], edges, model=1))
    with pytest.raises(ValueError, match="by="):
        stvcm.compare(plain, post, by="aic")


def test_unknown_names_get_a_hint(post):
    with pytest.raises(ValueError, match="Did you mean 'x2'"):
        post.coefficient("X2")
    with pytest.raises(ValueError, match="'county', 'year'"):
        post.coefficient("x2", over="t")
    with pytest.raises(ValueError, match="not all in the data"):
        post.plot_risk([1999])
    with pytest.raises(ValueError, match="times is empty"):
        post.plot_risk([])


def test_plots_draw_the_tables(post):
    figure = post.plot_times()
    assert len(figure.axes) == 4 and figure.get_supxlabel().endswith("any effect: 'x5'")
    named = post.plot_areas("x2", labels={"45001": "Abbeville"}).axes[0].get_xticklabels()
    assert "Abbeville" in [label.get_text() for label in named]
    _, ax = plt.subplots()
    assert post.plot_areas("x2", ax=ax) is ax.figure
    table = post.coefficient("x2", over="county")
    assert [t.get_text() for t in ax.get_xticklabels()] == list(
        table.sort_values("estimate").county
    )
    assert ax.dataLim.ymax == pytest.approx(table["upper"].max())
    grey, coloured = post.plot_map("x2").axes[0].collections
    unsure = (table["lower"] <= 0) & (table["upper"] >= 0)
    np.testing.assert_allclose(np.sort(coloured.get_array()), np.sort(table["estimate"][~unsure]))
    assert len(grey.get_offsets()) == unsure.sum()
    assert figure.axes[1].get_title() == "Effect of x2 on cases\nP(varies over time) > 0.99"
    titles = [panel.get_title() for panel in post.plot_risk([2, 9]).axes]
    assert titles[1:3] == ["Observed / expected, 9", "Posterior mean, 2"]


def test_no_density_is_drawn_from_a_few_draws(post):
    scenario = post._draws.scenario.copy()
    scenario[:, 5:, 1] = 1
    figure = replace(post, _draws=replace(post._draws, scenario=scenario)).plot_densities()
    assert [bool(panel.lines) for panel in figure.axes] == [True, True]
    assert figure.get_supxlabel().endswith("over space: 'x2', 'x4', 'x5'")


def test_maps_take_polygons(study):
    geopandas = pytest.importorskip("geopandas")
    places = study[0].drop_duplicates("county").set_index("county")
    points = geopandas.points_from_xy(places["x_km"], places["y_km"])
    shapes = geopandas.GeoSeries(points.buffer(10), index=places.index)
    fit = quick_fit(*study)
    assert fit.plot_risk(3, polygons=shapes).axes[1].collections
    counties = stvcm.datasets.load_outlines("carolinas")
    colours = fit.plot_risk(3, polygons=counties).axes[1].collections[0].get_facecolor()
    assert ((colours < 1).any(axis=1) == (counties["state"] == "SC")).all()
    with pytest.raises(ValueError, match="polygons="):
        fit.plot_map("x2")


def test_saving_and_pickling_keep_everything(post, tmp_path):
    post.save(tmp_path / "post.stvcm")
    for again in (stvcm.load(tmp_path / "post.stvcm"), pickle.loads(pickle.dumps(post))):
        assert str(again.summary()) == str(post.summary())
        pd.testing.assert_frame_equal(again.coefficient("x3"), post.coefficient("x3"))


def test_the_first_file_format_still_opens():
    old = stvcm.load(Path(__file__).parents[1] / "saved" / "bayes-v1.stvcm")
    assert old.nobs == 184 and old.priors == stvcm.BayesPriors(inclusion=(0.6, 0.5, 0.5))
    assert not old.overdispersion and len(old.relative_risk()) == 184
    assert old.params["x2"] == pytest.approx(0.762700840017508)
    assert old.nllk_cv == pytest.approx(542.541491423789)


def test_the_simulator_plants_the_papers_scenarios():
    data, edges = simulate_counts(seed=2)
    assert set(edges.to_numpy().ravel()) == set(data["county"]) and len(data) == 460
    truths = [f"true_{name}" for name in COVARIATES]
    varies = [(data.groupby(by)[truths].nunique() > 1).any().tolist() for by in ("year", "county")]
    assert varies == [[True, True, False, False], [True, False, True, False]]
    eta = 1 + (data[truths].to_numpy() * data[COVARIATES].to_numpy()).sum(axis=1)
    np.testing.assert_allclose(np.log(data["true_risk"]), eta)
