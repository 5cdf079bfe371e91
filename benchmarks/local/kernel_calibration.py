"""The size of a kernel fit's tests when their assumptions hold, by simulation.

Run ``python -m benchmarks.local.kernel_calibration``: a few minutes. Each trial has 200
scattered rows, one covariate with a constant effect, and one with none.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import stvcm
from benchmarks.harness import print_table, rate

SLOPE = 0.7

# The family, the kernel, the bandwidth and the number of trials. In "uneven", a linear model, the
# noise is e^2 times as large in the east as in the west.
CASES = [
    ("gaussian", "bisquare", 50, 300),
    ("uneven", "gaussian", 15, 300),
    ("gaussian", "bisquare", "aicc", 200),
    ("logit", "bisquare", 100, 400),
    ("probit", "bisquare", 100, 400),
    ("logit", "bisquare", "aicc", 120),
]


def trial(family, kernel, bandwidth, seed, rows=200):
    rng = np.random.default_rng(seed)
    (x, y), (real, idle) = rng.random((2, rows)), rng.normal(size=(2, rows))
    if family in ("gaussian", "uneven"):
        z = SLOPE * real + rng.normal(size=rows) * np.exp(2 * x * (family == "uneven"))
        family = "gaussian"
    else:
        z = rng.random(rows) < (expit if family == "logit" else ndtr)(SLOPE * real)
    data = pd.DataFrame({"x": x, "y": y, "real": real, "idle": idle, "z": z})
    options = {"family": family, "kernel": kernel, "bandwidth": bandwidth}
    fit = stvcm.fit_local("z ~ real + idle", data, coords=("x", "y"), **options)
    test, least = fit.homogeneity_test(n_sim=1, seed=seed), fit.pvalues["idle"].min()
    return {
        "covered": abs(fit.params["real"][0] - SLOPE) < 1.96 * fit.bse["real"][0],
        "unadjusted": least < 0.05,
        "by edf": least * fit.edf / 3 < 0.05,  # the correction that mgwr offers
        "adjusted": fit.pvalues_adjusted["idle"].min() < 0.05,
        "observed": test.statistic,
        "replicate": test.null_distribution[0],
    }


def measure(family, kernel, bandwidth, trials):
    found = pd.DataFrame([trial(family, kernel, bandwidth, seed) for seed in range(trials)])
    rates = [rate(found[name]) for name in ("covered", "unadjusted", "by edf", "adjusted")]
    # The warp-speed method pools one replicate from each trial, so its critical value errs too.
    size = np.mean(found["observed"] > found["replicate"].quantile(0.95))
    overall = f"{size:.3f} ± {np.sqrt(2 * 0.05 * 0.95 / trials):.3f}"
    return family, kernel, bandwidth, trials, *rates, overall


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    headings = ["Family", "Kernel", "Bandwidth", "Trials", "Coverage", "Any, unadjusted"]
    headings += ["Any, by edf", "Any, adjusted", "Overall test"]
    print_table(headings, [measure(*case) for case in CASES])
