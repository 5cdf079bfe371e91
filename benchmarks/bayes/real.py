"""fit_bayes on three real data sets: does it converge, and find nothing in noise?

python -m benchmarks.bayes.real FOLDER [convergence] [placebo]

FOLDER holds each table below as a CSV file, with its edge list as <place>_adjacency.csv. Ohio's
lung cancer deaths are from the R package SpatialEpiApp, Glasgow's respiratory admissions from
CARBayesdata, and Georgia's low birth weights from github.com/edsonzmartinez/spatial, with 1990
census covariates from libpysal. Each placebo fit is added to bayes_placebo.csv in the working
directory, and a stopped study goes on from there.
"""

import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import stvcm
from benchmarks.harness import print_table
from stvcm.bayes.checks import scenario_shares

# table, area, coordinates, response, covariates
PLACES = {
    "ohio": ("ohio_lung", "county", ["x_km", "y_km"], "y", "pct_nonwhite + pct_female"),
    "glasgow": (
        "glasgow_respiratory",
        "zone",
        ["easting", "northing"],
        "observed",
        "pm10 + jsa + price",
    ),
    "georgia": (
        "georgia_lbw",
        "fips",
        ["x_km", "y_km"],
        "low_weight",
        "pct_poverty90 + pct_black90 + pct_rural90",
    ),
}
PLACEBOS, LOG = 20, Path("bayes_placebo.csv")


def placebo(data, area, coords, kind, rng):
    """White noise; or noise with correlation exp(-distance / (0.4 median distance)) 0.9^years."""
    if kind == "white":
        return rng.normal(size=len(data))
    points = data.groupby(area)[coords].first()
    distance, year = cdist(points, points), data["year"] - data["year"].min()
    nearness = np.exp(-distance / (0.4 * np.median(distance)))
    field = rng.multivariate_normal(np.zeros(len(points)), nearness, year.max() + 1, method="eigh")
    for t in range(1, len(field)):
        field[t] = 0.9 * field[t - 1] + np.sqrt(1 - 0.9**2) * field[t]
    return field[year, points.index.get_indexer(data[area])]


def fit(folder, place, kind=None, number=0, **length):
    """A fit on one core, with the real covariates or with one placebo, and its CPU time."""
    table, area, coords, response, covariates = PLACES[place]
    data, edges = (pd.read_csv(folder / f"{name}.csv") for name in (table, f"{place}_adjacency"))
    if kind:
        rng = np.random.default_rng([list(PLACES).index(place), kind == "white", number])
        data["placebo"], covariates = placebo(data, area, coords, kind, rng), "placebo"
    columns = {"area": area, "time": "year", "expected": "expected", "adjacency": edges}
    with ThreadPoolExecutor(1) as one:
        start = time.process_time()
        post = stvcm.fit_bayes(
            f"{response} ~ {covariates}", data, executor=one, **columns, **length
        )
    return post, time.process_time() - start


def convergence(folder):
    rows = []
    for place in PLACES:
        post, seconds = fit(folder, place)
        mixing, sweeps = post.diagnostics(), post.tune + 2000 * post.thin
        worst = (f"{mixing['rhat'].max():.3f}", mixing["ess_bulk"].min())
        rows.append((place, sweeps, *worst, seconds, post.converged))
        print(post.scenario_probabilities().round(3), end="\n\n", flush=True)
    headings = ["Data", "Iterations a chain", "Largest R-hat", "Fewest effective draws", "Seconds"]
    print_table([*headings, "Converged"], rows)


def placebo_study(folder):
    columns = ["place", "kind", "number", "chosen", "none", "both_chains"]
    log = pd.read_csv(LOG) if LOG.exists() else pd.DataFrame(columns=columns)
    done = set(zip(log["place"], log["kind"], log["number"], strict=True))
    cases = [(p, k, n) for n in range(PLACEBOS) for p in PLACES for k in ("white", "smooth")]
    for case in (case for case in cases if case not in done):
        post, _ = fit(folder, *case, tune=400, draws=600)
        found = post.scenario_probabilities().loc["placebo"]
        by_chain = scenario_shares(post._draws)[:, 1].argmax(axis=1)
        row = (*case, found.idxmax(), found["none"], np.ptp(by_chain) == 0)
        pd.DataFrame([row], columns=columns).to_csv(
            LOG, mode="a", header=not LOG.exists(), index=False
        )
    rows = []
    for case, runs in pd.read_csv(LOG).groupby(["place", "kind"], sort=False):
        right, none = (runs["chosen"] == "none").sum(), runs["none"]
        mean = f"{none.mean():.3f} ± {none.sem():.3f}"
        rows.append((*case, right, mean, runs["both_chains"].sum()))
    headings = ["Data", "Placebo", "'none' most probable, of 20", "Mean P(none)", "Chains agree"]
    print_table(headings, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # convergence is in the tables
    parts = {"convergence": convergence, "placebo": placebo_study}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
