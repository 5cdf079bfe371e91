"""Bands against dense algebra and brute-force simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stvcm
from stvcm.datasets import simulate_panel
from stvcm.inference.spectrum import spectrum

DRAWS = 40_000


def gaussian_draws(covariance, count, rng):
    values, vectors = np.linalg.eigh(covariance)
    return rng.normal(size=(count, len(values))) * np.sqrt(values.clip(0)) @ vectors.T


def critical_value(errors, se, dof, rng):
    errors = errors * np.sqrt(dof / rng.chisquare(dof, (len(errors), 1)))
    return np.quantile(np.abs(errors / se).max(axis=1), 0.95)


def weak_curve(seed, places=12):
    rng = np.random.default_rng(seed)
    data = simulate_panel(places, 8, seed=seed)
    return data.assign(access=0.25 * np.sin(data["t"] - 1996) + rng.normal(size=len(data)))


@pytest.mark.parametrize("over", [["t"], ["x", "y"], ["t", "x", "y"]])
def test_plugin_band_is_the_dense_posterior_averaged_over_the_rest(data, dense, over):
    fit = stvcm.fit("access ~ s(t, k=5) + s(x, y, k=8) + ti(t, x, y)", data)
    model, rng = dense(fit), np.random.default_rng(0)
    mean, covariance = model.posterior(model.variances)
    cell = data.groupby(over).ngroup().to_numpy()
    average = np.eye(cell.max() + 1)[cell].T / np.bincount(cell)[:, None]
    covariance = average @ covariance @ average.T
    se = np.sqrt(np.diag(covariance))

    at = data.drop_duplicates(over).sort_values(over)
    band = fit.band("Intercept", over, at=at, method="plugin", n_sim=DRAWS)
    assert_allclose(band.table["estimate"], average @ mean, atol=1e-8)
    assert_allclose(band.table["se"], se, rtol=1e-7)
    expected = critical_value(gaussian_draws(covariance, DRAWS, rng), se, fit.nobs - fit.edf, rng)
    assert band.critical_value == pytest.approx(expected, rel=0.015)


def mixture_band(model, rows, grids, dof):
    """The se and critical value when every variance has a flat prior on its SD."""
    rng = np.random.default_rng(0)
    points = [dict(zip(model.Z, v, strict=True)) for v in itertools.product(*grids)]
    logs = np.array([np.log(list(v.values())).sum() - model.criterion(v) for v in points]) / 2
    weights = np.exp(logs - logs.max())
    estimate, errors = model.posterior(model.variances)[0][rows], []
    for variances, count in zip(
        points, rng.multinomial(DRAWS, weights / weights.sum()), strict=True
    ):
        if count:
            mean, covariance = model.posterior(variances)
            noise = gaussian_draws(covariance[np.ix_(rows, rows)], count, rng)
            errors.append(mean[rows] - estimate + noise)
    errors = np.vstack(errors)
    se = np.sqrt((errors**2).mean(axis=0))
    return se, critical_value(errors, se, dof, rng)


@pytest.mark.parametrize("seed", range(4))
def test_integrated_band_is_the_mixture_over_the_variance(dense, seed):
    data = weak_curve(seed)
    fit = stvcm.fit("access ~ s(t, k=7)", data)
    grid = np.logspace(-7, 3, 80)
    se, critical = mixture_band(dense(fit), np.arange(8), [grid], fit.nobs - fit.edf)
    band = fit.band("Intercept", at=data[:8], n_sim=DRAWS)
    assert_allclose(band.table["se"], se, rtol=0.04)
    assert band.critical_value == pytest.approx(critical, rel=0.02)


def test_mixing_two_terms_one_at_a_time_is_close_to_mixing_them_jointly(dense):
    data = weak_curve(0, places=10)
    fit = stvcm.fit("access ~ s(t, k=6) + s(x, y, k=8)", data)
    grids = [np.logspace(-6, 2, 22)] * 2
    se, critical = mixture_band(dense(fit), np.arange(80), grids, fit.nobs - fit.edf)
    band = fit.band("Intercept", at=data, n_sim=DRAWS)
    assert_allclose(band.table["se"], se, rtol=0.05)
    assert band.critical_value == pytest.approx(critical, rel=0.03)


def test_a_variance_that_groups_share_has_a_flat_prior(dense):
    data = simulate_panel(5, 6, 3, seed=0)
    data["access"] = np.random.default_rng(0).normal(size=len(data))
    fit = stvcm.fit("access ~ s(t, k=5) | provider", data)
    model, rows = dense(fit), np.flatnonzero(data["tract"] == 0)
    grid = np.logspace(-5, 3, 60)
    variances = [model.variances | {"s(t)|provider": v} for v in grid]
    logs = np.log(grid) - np.array([model.criterion(v) for v in variances]) / 2
    contrast, squares = np.kron(np.eye(3) - 1 / 3, np.eye(6)), []
    for mean, covariance in map(model.posterior, variances):
        shift = contrast @ (mean - fit.fittedvalues.to_numpy())[rows]
        squares.append(shift**2 + np.diag(contrast @ covariance[np.ix_(rows, rows)] @ contrast.T))
    expected = np.sqrt(np.average(squares, axis=0, weights=np.exp(logs - logs.max())))
    band = fit.band("Intercept", at=range(1996, 2002), group="all", deviation=True, n_sim=DRAWS)
    assert_allclose(band.table["se"], expected, rtol=0.04)


def test_at_one_point_the_plugin_band_is_the_t_interval(fit):
    band = fit.band("income", "t", at=1999, method="plugin", level=0.9, n_sim=DRAWS)
    expected, row = stats.t.ppf(0.95, fit.nobs - fit.edf), band.table.iloc[0]
    assert (row["pointwise_upper"] - row["estimate"]) / row["se"] == pytest.approx(expected)
    assert expected <= band.critical_value < 1.015 * expected


@pytest.mark.parametrize("variance", ["shared", "separate"])
@pytest.mark.parametrize("unbalanced", [False, True])
def test_joint_bands_of_groups_deviations_and_differences(
    grouped_data, dense, unbalanced, variance
):
    data = grouped_data.drop(index=range(20, 50)) if unbalanced else grouped_data
    fit = stvcm.fit("access ~ s(t, k=5) | provider", data, group_variance=variance)
    model, rng = dense(fit), np.random.default_rng(0)
    rows = np.flatnonzero(data["tract"] == 0)
    mean, covariance = model.posterior(model.variances)
    for options, combinations in [
        ({"group": "all"}, np.eye(3)),
        ({}, np.full((1, 3), 1 / 3)),
        ({"group": "all", "deviation": True}, np.eye(3) - 1 / 3),
        ({"group": "all", "versus": "bank2"}, np.array([[1, -1, 0], [0, -1, 1]])),
    ]:
        contrast = np.kron(combinations, np.eye(6))
        own = contrast @ covariance[np.ix_(rows, rows)] @ contrast.T
        se = np.sqrt(np.diag(own))
        band = fit.band("Intercept", at=range(1996, 2002), method="plugin", n_sim=DRAWS, **options)
        assert_allclose(band.table["estimate"], contrast @ mean[rows], atol=1e-6)
        assert_allclose(band.table["se"], se, rtol=1e-5)
        expected = critical_value(gaussian_draws(own, DRAWS, rng), se, fit.nobs - fit.edf, rng)
        assert band.critical_value == pytest.approx(expected, rel=0.02)


def test_bonferroni_gives_each_group_its_share_of_the_level(grouped):
    options = {"over": "t", "method": "plugin", "n_sim": DRAWS}
    joint = grouped.band("income", group="all", joint="bonferroni", level=0.85, **options)
    alone = pd.Series(
        {g: grouped.band("income", group=g, **options).critical_value for g in grouped.groups}
    )
    assert_allclose(joint.critical_value[alone.index], alone, rtol=0.02)
    simulated = grouped.band("income", group="all", level=0.85, **options)
    assert simulated.critical_value < joint.critical_value.min()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("access ~ s(t, k=5) + s(x, y, k=8) + ti(t, x, y)", {}),
        ("access ~ income * s(t, k=5) + (1 | tract)", {}),
        ("access ~ s(t, k=5) + s(x, y, k=6) | provider", {}),
        ("access ~ s(t, k=5) + (1 | tract) | provider", {"group_variance": "separate"}),
    ],
)
def test_spectrum_is_that_of_the_term_with_the_rest_projected_out(
    grouped_data, dense, formula, options
):
    fit = stvcm.fit(formula, grouped_data[7:], **options)
    model, record = dense(fit), fit._model
    for effect in record.effects.all:
        P, _ = model.projection(model.variances | {effect.label: 0})
        Z, found = model.Z[effect.label], spectrum(record.solution, effect.components)
        expected = np.linalg.eigvalsh(Z.T @ P @ Z)[::-1]
        count = min(len(expected), len(found.values))
        assert_allclose(found.values[::-1][:count], expected[:count], atol=1e-6 * expected[0])
        grid = np.array([0, 0.01, 1.0])
        curve = [model.criterion(model.variances | {effect.label: v}) for v in grid]
        assert_allclose(
            np.diff(found.criterion(grid, fit.scale, model.dof)), np.diff(curve), atol=1e-4
        )


@pytest.mark.parametrize("method", ["plugin", "integrated"])
def test_a_zero_global_variance_does_not_disturb_unbalanced_groups(grouped_data, method):
    """One row of a tiny weight leaves the model as it was, but takes it to the general solver."""
    cells = [grouped_data["provider"], grouped_data["t"]]
    errors = pd.Series(np.random.default_rng(0).normal(size=len(grouped_data)))
    errors -= errors.groupby(cells).transform("mean")
    bend = grouped_data["provider"].map({"bank1": 1, "bank2": -1, "bank3": 0})
    data = grouped_data.assign(access=errors + bend * np.sin(grouped_data["t"]), w=1.0)
    extra = pd.concat([data, data[:1].assign(w=1e-6)], ignore_index=True)
    balanced, general = (
        stvcm.fit("access ~ s(t, k=5) | provider", table, weights="w") for table in (data, extra)
    )
    assert general.smooth_table().loc["s(t)", "variance"] == 0
    first, second = (
        fit.band("Intercept", group="all", method=method, n_sim=DRAWS)
        for fit in (balanced, general)
    )
    assert_allclose(second.table["se"], first.table["se"], rtol=0.03)
    assert second.critical_value == pytest.approx(first.critical_value, rel=0.02)


def test_shrunk_levels_at_a_zero_variance_still_get_a_band(grouped_data):
    data = grouped_data[(grouped_data["provider"] != "bank1") | (grouped_data["t"] == 1998)]
    errors = pd.Series(np.random.default_rng(0).normal(size=len(data)), data.index)
    errors -= errors.groupby([data["provider"], data["t"]]).transform("mean")
    fit = stvcm.fit("access ~ s(t, k=4) | provider", data.assign(access=errors))
    assert (fit.smooth_table()["variance"] == 0).all()
    table = fit.band("Intercept", at=1998.5, group="bank2", versus="bank3").table
    assert table["se"].item() > 0.5 * np.sqrt(2 / 84)  # the se of a difference of their means
