"""Fields behind other families: convergence, the slope's bias, and the coverage of intervals.

    python -m benchmarks.fields.calibration [STUDY ...] [--draws N]

Each draw has 400 observed points and 400 new ones on a map 100 wide, and an exponential field of
range 15. The total is that of the new points' true means.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import stvcm
from benchmarks.harness import print_table, rate

ROWS = 400


def tweedie(rng, mean, power=1.5, scale=3.0):
    count = rng.poisson(mean ** (2 - power) / (scale * (2 - power)))
    return rng.gamma(count * (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1))


def negative_binomial(rng, mean, theta=0.3):
    return rng.poisson(rng.gamma(theta, mean / theta))


# By family: the intercept, the slope, the field's SD, and a draw of the response from its mean.
STUDIES = {
    "binomial": (0.0, 2.0, 1.8, lambda rng, mean: rng.binomial(1, mean)),
    "poisson": (-1.5, 0.5, 1.0, lambda rng, mean: rng.poisson(mean)),
    "negative_binomial": (1.0, 0.5, 1.0, negative_binomial),
    "gamma": (1.0, 0.5, 1.0, lambda rng, mean: rng.gamma(1.5, mean / 1.5)),
    "tweedie": (0.0, 0.5, 1.0, tweedie),
}


def outcome(family, seed):
    (intercept, slope, sd, respond), rng = STUDIES[family], np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 100, (2 * ROWS, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(np.exp(-cdist(table, table) / 15))
    table["z"] = rng.standard_normal(len(table))
    eta = intercept + slope * table["z"] + sd * root @ rng.standard_normal(len(table))
    mean = (expit if family == "binomial" else np.exp)(eta.to_numpy())
    old, new = table[:ROWS].assign(v=respond(rng, mean[:ROWS])), table[ROWS:]
    fit = stvcm.fit("v ~ z", old, family=family, correlation=stvcm.Correlation(("x", "y")))
    (low, high), total = fit.conf_int().loc["z"], fit.total(new).iloc[0]
    return {
        "zeros": (old["v"] == 0).mean(),
        "converged": fit.converged,
        "slope": fit.params["z"] / slope,
        "slope held": low <= slope <= high,
        "total": total["estimate"] / mean[ROWS:].sum(),
        "total held": total["lower"] <= mean[ROWS:].sum() <= total["upper"],
        "own": fit.family_params.iloc[0] if len(fit.family_params) else fit.scale,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=200)
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    for family in arguments.studies:
        found = pd.DataFrame([outcome(family, seed) for seed in range(arguments.draws)])
        row = [family, found["zeros"].mean(), rate(found["converged"]), found["own"].median()]
        for name in ("slope", "total"):
            row += [f"{found[name].mean():.3f} ± {found[name].sem():.3f}"]
            row += [rate(found[f"{name} held"])]
        rows.append(row)
    headings = ["family", "zeros", "converged", "own parameter, median"]
    print_table([*headings, "slope / truth", "covered", "total / truth", "covered"], rows)


if __name__ == "__main__":
    main()
