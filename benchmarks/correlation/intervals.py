"""How often the 95% intervals of correlation_table() hold the truth.

python -m benchmarks.correlation.intervals [STUDY ...] [--draws N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import stvcm
from benchmarks.harness import print_table

MAP, BOTH = stvcm.Correlation(("x", "y")), stvcm.Correlation(("x", "y"), "t")
LASTING = {"lasting_field_sd": 1.0, "lasting_range": 15.0}
PASSING = {"passing_field_sd": 0.8, "passing_range": 20.0, "rho": 0.6}


def grid(rng, places, times):
    points = rng.uniform(0, 100, (places, 2)).repeat(times, axis=0)
    return pd.DataFrame(points, columns=["x", "y"]).assign(t=np.tile(np.arange(times), places))


# The table, the error model, its true entries, and the family.
STUDIES = {
    "points": (lambda rng: grid(rng, 300, 1), MAP, LASTING | {"noise_sd": 0.5}, "gaussian"),
    "series": (
        lambda rng: grid(rng, 1, 300),
        stvcm.Correlation(time="t"),
        {"common_sd": 1.0, "rho": 0.9, "noise_sd": 0.7},
        "gaussian",
    ),
    "panel": (
        lambda rng: grid(rng, 60, 10),
        BOTH,
        LASTING | PASSING | {"lasting_own_sd": 0.4, "passing_own_sd": 0.5, "noise_sd": 0.4},
        "gaussian",
    ),
    "surveys": (
        lambda rng: grid(rng, 500, 1).assign(t=rng.integers(0, 6, 500)),
        BOTH,
        LASTING | PASSING | {"noise_sd": 0.5},
        "gaussian",
    ),
    "counts": (lambda rng: grid(rng, 300, 1), MAP, LASTING, "poisson"),
}


def errors(rng, table, truth):
    get, t = truth.get, table["t"].to_numpy()
    distance = cdist(table[["x", "y"]], table[["x", "y"]])

    def part(name):
        field = get(f"{name}_field_sd", 0) ** 2 * np.exp(-distance / get(f"{name}_range", 1))
        return field + get(f"{name}_own_sd", 0) ** 2 * (distance == 0)

    passing = (part("passing") + get("common_sd", 0) ** 2) * get("rho", 0) ** abs(t[:, None] - t)
    V = part("lasting") + passing + (get("noise_sd", 0) ** 2 + 1e-9) * np.eye(len(t))
    return np.linalg.cholesky(V) @ rng.standard_normal(len(t))


def study(name, draws):
    make, correlation, truth, family = STUDIES[name]
    held, converged = [], 0
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        table = make(rng)
        table["z"] = rng.standard_normal(len(table))
        eta = 1 + table["z"] / 2 + errors(rng, table, truth)
        table["v"] = eta if family == "gaussian" else rng.poisson(np.exp(eta))
        fit = stvcm.fit("v ~ z", table, family=family, correlation=correlation)
        limits, true = fit.correlation_table().loc[list(truth)], pd.Series(truth)
        held.append((limits["lower"] <= true) & (true <= limits["upper"]))
        converged += fit.converged
    return [
        [name, entry, f"{rate:.3f} ± {np.sqrt(rate * (1 - rate) / draws):.3f}", converged, draws]
        for entry, rate in pd.DataFrame(held).mean().items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    rows = [row for name in arguments.studies for row in study(name, arguments.draws)]
    print_table(["study", "entry", "covered", "converged", "draws"], rows)


if __name__ == "__main__":
    main()
