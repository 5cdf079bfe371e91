"""Local models on real data: held-out errors beside stvcm.fit's, and what a placebo shows.

    python -m benchmarks.local.real_data held_out|placebo [FOLDER]

The bundled sets are always used. FOLDER adds any of londonhp.csv (LondonHP of R's GWmodel, with
its coordinates), georgia_gwr.csv (GData_utm.csv of libpysal) and katrina.csv (Katrina of R's
spatialprobit, with lon and lat).
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

import stvcm
from benchmarks.harness import print_table, rate
from stvcm.datasets import load_baltimore, load_lucas_houses

XY = ("x", "y")


def data_sets(folder=None):
    """Each set's name, its table with the response as `z`, its covariates and its family."""
    houses = load_baltimore()
    yield "Baltimore, price", houses.assign(z=houses.price), ["sqft", "age"], "gaussian"
    yield "Baltimore, air conditioning", houses.assign(z=houses.ac), ["price", "age"], "binomial"
    sales = load_lucas_houses().sample(1000, random_state=0, ignore_index=True)
    sales = sales.assign(z=np.log(sales.price), area=np.log(sales.living_area))
    yield "Lucas County, log price", sales, ["area", "year_built"], "gaussian"

    files = {path.stem: path for path in Path(folder).glob("*.csv")} if folder else {}
    if "londonhp" in files:
        table = pd.read_csv(files["londonhp"])
        table = table.assign(x=table["coords.x1"], y=table["coords.x2"], z=table.PURCHASE / 1000)
        yield "London, price", table, ["FLOORSZ", "PROF"], "gaussian"
    if "georgia_gwr" in files:
        table = pd.read_csv(files["georgia_gwr"]).rename(
            columns={"X": "x", "Y": "y", "PctBach": "z"}
        )
        yield "Georgia, degrees", table, ["PctRural", "PctPov", "PctBlack"], "gaussian"
    if "katrina" in files:
        table = pd.read_csv(files["katrina"])
        table = table.assign(x=table.lon * 96.3, y=table.lat * 111.2, z=table.y2)  # km
        yield "New Orleans, reopening", table, ["flood_depth", "log_medinc"], "binomial"


def predictors(covariates, family):
    """Functions from training rows to a fit."""
    linear = "z ~ " + " + ".join(covariates)
    varying = f"z ~ ({' + '.join(covariates)}) * s(x, y)"
    errors = stvcm.Correlation(space=XY)

    def local(**options):
        return lambda rows: stvcm.fit_local(linear, rows, coords=XY, family=family, **options)

    return {
        "Global": lambda rows: stvcm.fit(linear, rows, family=family),
        "Paper's": local(),
        "Paper's, gamma >= 0": local(gamma="nonnegative"),
        "Kernel": local(kernel="bisquare"),
        "Smooths": lambda rows: stvcm.fit(varying, rows, family=family),
        "Correlated": lambda rows: stvcm.fit(linear, rows, family=family, correlation=errors),
    }


def held_out(name, data, covariates, family, folds=5):
    """Root mean squared errors, and the standard error of the kernel's less the last one's."""
    fold, squares = np.random.default_rng(0).permutation(len(data)) % folds, {}
    for label, fit in predictors(covariates, family).items():
        parts = [fit(data[fold != i]).predict(data[fold == i]) for i in range(folds)]
        squares[label] = (pd.concat(parts) - data["z"]) ** 2
    table = pd.DataFrame(squares).dropna()  # a collinear window at a new place predicts nothing
    errors, gap = np.sqrt(table.mean()), table["Kernel"] - table["Correlated"]
    error = gap.sem() / (errors["Kernel"] + errors["Correlated"])
    difference = f"{errors['Kernel'] - errors['Correlated']:.3f} ± {error:.3f}"
    return {"Data": name, "Rows": len(table), **errors, "Kernel less correlated": difference}


def placebo(name, data, covariates, family):
    """How often a covariate drawn without regard to the response is significant anywhere."""
    places, place = np.unique(data[list(XY)], axis=0, return_inverse=True)
    distance, rng = squareform(pdist(places)), np.random.default_rng(0)
    root = np.linalg.cholesky(
        np.exp(-distance / (0.4 * np.median(distance))) + 1e-9 * np.eye(len(places))
    )
    draws = {
        "White noise": lambda: rng.normal(size=len(data)),
        "Smooth": lambda: (root @ rng.normal(size=len(places)))[place.ravel()],
    }
    formula = "z ~ placebo + " + " + ".join(covariates)
    trials = 60 if family == "gaussian" and len(data) < 500 else 20
    row = {"Data": name, "Trials": trials}
    for kind, draw in draws.items():
        tables = (data.assign(placebo=draw()) for _ in range(trials))
        fits = [
            stvcm.fit_local(formula, t, coords=XY, family=family, kernel="bisquare") for t in tables
        ]
        row[kind] = rate(fit.pvalues_adjusted["placebo"].min() < 0.05 for fit in fits)
    return row | {
        "Smooth, global model": rate(f.global_fit.pvalues["placebo"] < 0.05 for f in fits)
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    measure = {"held_out": held_out, "placebo": placebo}[sys.argv[1]]
    rows = [measure(*case) for case in data_sets(*sys.argv[2:])]
    print_table(list(rows[0]), [row.values() for row in rows])
