"""The sampler draws from the posterior of the stated model."""

from dataclasses import replace

import numpy as np
import pytest
from bayes_cases import quick_fit
from bayes_jags import fit_murders, z_against_jags
from bayes_joint import CASES, PRIORS, z_scores
from scipy import special

from stvcm import ModelWarning
from stvcm.bayes.sampler.compiler import numba
from stvcm.bayes.sampler.moves import exponentiate
from stvcm.bayes.sampler.sticks import inverse_link
from stvcm.datasets import simulate_counts

# About 400 z-scores are checked in all: a correct sampler has one beyond 4 once in 40 streams.
LIMIT = 4


@pytest.mark.parametrize(("model", "overdispersion", "times"), CASES)
def test_parameters_keep_their_prior_distribution(model, overdispersion, times):
    chains = 1000 if model == "semiparametric" else 400
    z = z_scores(model, chains, length=15, overdispersion=overdispersion, times=times)
    assert z.abs().max() < LIMIT, z.round(1).to_dict()


@pytest.mark.parametrize(
    "wrong",
    [
        {"inclusion": (0.7, 0.45, 0.4)},
        {"concentration": (3, 1, 3)},
        {"overdispersion": (6, 0.6)},
        {"pivot": 0.2},
    ],
)
def test_that_check_notices_a_sampler_with_another_target(wrong):
    z = z_scores("semiparametric", chains=300, length=15, priors=replace(PRIORS, **wrong))
    assert z.abs().max() > LIMIT


@pytest.mark.parametrize("model", [1, 4])
def test_agrees_with_jags(model):
    z = z_against_jags(fit_murders(model=model, overdispersion=False, draws=3000, tune=500))
    assert z.abs().max() < LIMIT, z.round(1).to_dict()


def test_finds_the_papers_scenarios_from_both_starts(post):
    for chain in post.to_arviz(log_likelihood=False).posterior["scenario"].values:
        assert [np.bincount(column).argmax() for column in chain.T] == [4, 2, 3, 0]


def test_recovers_coefficients_and_risks(post, study):
    data = study[0]
    for name in ("x2", "x3", "x4"):
        table, truth = post.coefficient(name), data[f"true_{name}"]
        assert np.std(table["estimate"] - truth) < 0.5 * truth.std()
    risk = post.relative_risk()
    assert data["true_risk"].between(risk["lower"], risk["upper"]).mean() > 0.85


def test_large_counts_do_not_trap_a_chain_at_its_start():
    data, edges = simulate_counts(5, expected=1e4, seed=3)
    fit = quick_fit(data, edges, "cases ~ x2 + x3 + x4", tune=200)
    assert (fit.inclusion().loc[["x2", "x4"], "temporal"] == 1).all()
    assert np.log(fit.relative_risk()["estimate"] / data["true_risk"]).std() < 0.1


def test_noise_is_not_taken_for_an_effect_when_counts_are_overdispersed(study):
    rng = np.random.default_rng(0)
    data = study[0].assign(expected=200.0, noise=rng.normal(size=460))
    data["cases"] = rng.poisson(200 * np.exp(rng.normal(0, 0.3, 460)))
    options = {"formula": "cases ~ noise", "draws": 200, "tune": 200}
    fit = quick_fit(data, study[1], **options)
    assert fit.scenario_probabilities().loc["noise", "none"] > 0.8
    assert fit.to_arviz().posterior["rough_sd"].mean() == pytest.approx(0.3, abs=0.04)
    with pytest.warns(ModelWarning, match=r"overdispersed.*overdispersion=True"):
        fit = quick_fit(data, study[1], overdispersion=False, **options)
    assert fit.inclusion().loc["noise", "spatial"] > 0.8


@pytest.mark.filterwarnings("error::stvcm.ModelWarning")
@pytest.mark.parametrize("expected", [0.2, 200.0])
def test_poisson_counts_are_not_called_overdispersed(study, expected):
    cases = np.random.default_rng(0).poisson(expected, 460)
    data = study[0].assign(expected=expected, cases=cases)
    assert "overdispersed" not in str(
        quick_fit(data, study[1], overdispersion=False, draws=100, tune=100).summary()
    )


def test_an_area_without_data_takes_its_risk_from_its_neighbours(study):
    data, edges = study
    risk = np.exp((data["x_km"] - data["x_km"].mean()) / 150)
    data = data.assign(expected=100.0, cases=np.random.default_rng(0).poisson(100 * risk))
    ends = data["county"][[data["x_km"].idxmin(), data["x_km"].idxmax()]].tolist()
    fit = quick_fit(data[~data["county"].isin(ends)], edges, "cases ~ 1", draws=200, tune=200)
    table = fit.relative_risk().groupby("county")[["estimate", "se"]].mean()
    assert table.loc[ends[0], "estimate"] < 0.6 and table.loc[ends[1], "estimate"] > 1.7
    assert (table.eval("se / estimate").nlargest(2).index.isin(ends)).all()


def test_the_papers_vague_priors_still_let_effects_in_and_out(study):
    fit = quick_fit(*study, "cases ~ x2 + x3 + x4 + x5", priors="paper", draws=100, tune=200)
    assert fit.scenario_probabilities().idxmax(axis="columns")[["x2", "x5"]].tolist() == [
        "both",
        "none",
    ]


def test_link_inverts_equation_7_from_the_logit_to_the_line():
    link = np.vectorize(inverse_link.py_func)
    phi = np.linspace(-1.9, 1.9, 9)
    np.testing.assert_allclose(link(phi, 1e-6), special.expit(phi), atol=1e-9)
    up, down = link(phi, 0.4) ** 0.4, (1 - link(phi, 0.4)) ** 0.4
    np.testing.assert_allclose(2 / 0.4 * (up - down) / (up + down), phi, atol=1e-12)
    np.testing.assert_allclose(link(phi, 1.0), 0.5 + phi / 4)
    assert link([-4.0, 4.0], 0.5).tolist() == [0, 1]


def test_the_fast_exponential_has_eleven_digits():
    x = np.append(np.linspace(-700, 700, 10_001), np.nan)
    values = x.copy()
    numba.njit(lambda v: exponentiate(v))(values)
    np.testing.assert_allclose(values, np.exp(x), rtol=1e-11)
