"""The same numbers as mgcv, nlme and RLRsim. `reference/make.py` stored their answers."""

import json
from pathlib import Path

import numpy as np
import pytest
from mgcv_cases import CASES, RLRT_CASES, checked_rows, fit_ours
from numpy.testing import assert_allclose

PEERS = json.loads(Path(__file__).with_name("reference").joinpath("peers.json").read_text())


@pytest.mark.filterwarnings("ignore:Overdispersion")
@pytest.mark.parametrize("name", CASES)
def test_fits_equal_mgcv(name):
    case, theirs = CASES[name], PEERS["fits"][name]
    fit = fit_ours(case.table, case.ours, **case.options)
    ours = fit.get_prediction().iloc[checked_rows(fit.nobs)]
    assert fit.converged
    assert_allclose(ours["mean"], theirs["fitted"], rtol=0, atol=1e-3 * theirs["sd"])
    assert_allclose(ours["se"], theirs["se"], rtol=0.005)
    assert fit.edf == pytest.approx(theirs["edf"], abs=0.05)
    if "method" not in case.options:  # under ML, mgcv reports another estimate of the scale
        assert fit.scale == pytest.approx(theirs["scale"], rel=1e-3)
    assert (fit.rho or 0) == pytest.approx(theirs.get("rho", 0), abs=0.005)
    assert (fit.theta or 0) == pytest.approx(theirs.get("theta", 0), rel=1e-3)


@pytest.mark.parametrize("name", RLRT_CASES)
def test_rlrt_equals_rlrsim(name):
    formula, term, table = RLRT_CASES[name]
    ours, theirs = fit_ours(table, formula).rlrt(term, n_sim=20_000), PEERS["tests"][name]
    p = theirs["pvalue"]
    error = np.sqrt(p * (1 - p) * (1 / 20_000 + 1 / 200_000))
    assert ours.statistic == pytest.approx(theirs["statistic"], abs=1e-3)
    assert ours.pvalue == pytest.approx(p, abs=4 * error + 1 / 20_000)
