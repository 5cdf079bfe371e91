"""Size of fit_local's tests, and coverage of its intervals, by simulation.

Run ``python -m benchmarks.local.calibration [local|overall|coverage]``: a few minutes in all.
Data are the 18 by 18 grid of `simulate_land_use`, with new covariates in every trial.
"""

import sys
import warnings

import numpy as np
from scipy.special import expit, ndtr

import stvcm
from benchmarks.harness import print_table, rate
from stvcm.datasets import simulate_land_use

# The family, and the true coefficients or the errors' distribution.
NULLS = {
    "probit": ("probit", (-0.6, -2, 3)),
    "logit": ("logit", (-1, -3.4, 5)),
    "probit, weak covariates": ("probit", (-0.9, -0.3, 0.5)),
    "linear, normal errors": ("gaussian", lambda rng, n: rng.normal(size=n)),
    "linear, t(5) errors": ("gaussian", lambda rng, n: rng.standard_t(5, n)),
}
OVERALL_TRIALS = {"probit": 1000, "probit, weak covariates": 250, "linear, t(5) errors": 600}
CALMEST = (0.35, 0.05)


def fit(cells, family, at, gamma=None):
    formula = "changed ~ distance + vacant"
    return stvcm.fit_local(formula, cells, coords=("x", "y"), family=family, at=at, gamma=gamma)


def null_fit(name, seed, at, gamma=None):
    family, truth = NULLS[name]
    cells, rng = simulate_land_use(seed=seed), np.random.default_rng([seed, 1])
    if family == "gaussian":
        cells["changed"] = cells["vacant"] + truth(rng, len(cells))
    else:
        index = truth[0] + truth[1] * cells["distance"] + truth[2] * cells["vacant"]
        cells["changed"] = rng.random(len(cells)) < (ndtr if family == "probit" else expit)(index)
    return fit(cells, family, at, gamma)


def local_tests(trials=600):
    rows = []
    for name, gamma in [*((name, None) for name in NULLS), ("probit", "nonnegative")]:
        fits = (null_fit(name, seed, [CALMEST, (-0.85, 0.85)], gamma) for seed in range(trials))
        rejected = np.array([local.diagnostics["pvalue"] < 0.05 for local in fits])
        rows.append([f"{name}, gamma >= 0" if gamma else name, trials, *map(rate, rejected.T)])
    print_table(["True null", "Trials", "Near the centre", "At a corner"], rows)


def overall_tests():
    """The warp-speed method: one replicate per data set, pooled into one null distribution."""
    rows = []
    for name, trials in OVERALL_TRIALS.items():
        fits = (null_fit(name, seed, None) for seed in range(trials))
        tests = [local.homogeneity_test(n_sim=1, seed=i) for i, local in enumerate(fits)]
        observed = np.array([test.statistic for test in tests])
        pooled = np.concatenate([test.null_distribution for test in tests])
        size = rate(observed > np.quantile(pooled, 0.95))
        error = np.sqrt(2 * 0.05 * 0.95 / trials)  # the critical value is simulated too
        rows.append([name, trials, f"{size.value:.3f} ± {error:.3f}", rate(observed > 3.841)])
    print_table(["True null", "Trials", "Rejected", "Any unadjusted test"], rows)


def coverage(trials=600):
    fits = (fit(simulate_land_use(seed=seed), "probit", CALMEST) for seed in range(trials))
    scores = np.array([((local.params - [-0.6, -2, 3]) / local.bse).iloc[0] for local in fits])
    rates = [rate(abs(column) < 1.96) for column in scores.T]
    print_table(["Trials", "Intercept", "distance", "vacant"], [[trials, *rates]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    parts = {"local": local_tests, "overall": overall_tests, "coverage": coverage}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print(flush=True)
