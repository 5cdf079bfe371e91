"""Binary responses under a field, beside GPBoost's Laplace fits: held-out log loss, and time.

    python -m benchmarks.fields.speed [cod --data FOLDER] [points]

FOLDER holds pcod.csv, sdmTMB's Pacific cod, whose two halves each predict the other. The points are
simulated: 20,000 to fit and 5,000 to predict. Times include predicting.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from gpboost import GPModel
from scipy.special import expit

import stvcm
from benchmarks.harness import hardware, print_table


def cod(folder):
    table = pd.read_csv(folder / "pcod.csv").rename(columns={"X": "x", "Y": "y", "present": "v"})
    half = np.random.default_rng(0).integers(0, 2, len(table)) == 0
    return table, ["depth_scaled", "depth_scaled2"], [half, ~half]


def points(folder, count=25_000, waves=2000):
    """An exponential field of range 8 and SD 1.5, as a sum of waves with Cauchy frequencies."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (count, 2)), columns=["x", "y"])
    frequencies = rng.standard_normal((2, waves)) / np.abs(rng.standard_normal(waves)) / 8
    phases = table.to_numpy() @ frequencies + rng.uniform(0, 2 * np.pi, waves)
    table["z"] = rng.standard_normal(count)
    eta = table["z"] + 1.5 * np.sqrt(2 / waves) * np.cos(phases).sum(axis=1)
    return table.assign(v=rng.binomial(1, expit(eta))), ["z"], [np.arange(count) >= 20_000]


def ours(old, new, terms):
    errors = stvcm.Correlation(("x", "y"))
    fit = stvcm.fit(f"v ~ {' + '.join(terms)}", old, family="binomial", correlation=errors)
    return fit.predict(new).to_numpy()


def gpboost(old, new, terms):
    def columns(table):
        return np.column_stack([np.ones(len(table)), table[terms]])

    options = {"gp_approx": "vecchia", "num_neighbors": 20} if len(old) > 5000 else {}
    options |= {"cov_function": "exponential", "likelihood": "bernoulli_logit"}
    model = GPModel(gp_coords=old[["x", "y"]].to_numpy(), **options)
    model.fit(y=old["v"].to_numpy(), X=columns(old))
    return model.predict(gp_coords_pred=new[["x", "y"]].to_numpy(), X_pred=columns(new))["mu"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cod", "points"])
    parser.add_argument("--data", type=Path)
    arguments, rows = parser.parse_args(), []
    print(hardware())
    for part in arguments.parts:
        table, terms, folds = globals()[part](arguments.data)
        y = np.concatenate([table["v"][held] for held in folds])
        for name, method in [("stvcm", ours), ("GPBoost", gpboost)]:
            start = time.perf_counter()
            p = np.concatenate([method(table[~held], table[held], terms) for held in folds])
            loss = -np.log(np.where(y == 1, p, 1 - p)).mean()
            rows.append([part, name, f"{loss:.4f}", time.perf_counter() - start])
    print_table(["data", "method", "log loss", "seconds"], rows)


if __name__ == "__main__":
    main()
