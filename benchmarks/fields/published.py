"""Published analyses of counts, presences and biomass, fitted again and cross-validated.

    python -m benchmarks.fields.published FOLDER [NAME ...]

FOLDER holds these public data as CSV files: `pcod` and `pcod_grid` (qcs_grid) of R's sdmTMB;
`loaloa` of PrevMap; `gambia` and `rongelap` of geoR; and `wren`, the Carolina wrens of STRbook. The
columns' names are those in the formulas below.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

import stvcm
from benchmarks.harness import print_table
from stvcm import Correlation

COD, DEPTH = ("X", "Y"), "depth_scaled + depth_scaled2"
# sdmTMB's fields have smoothness 1, and its yearly ones are independent.
SPATIAL = Correlation(COD, smoothness=1)
YEARLY = Correlation(COD, "year", smoothness=1, fixed={"rho": 0, "common_sd": 0})
WREN = {"lasting_field_sd": 0, "lasting_own_sd": 0, "passing_own_sd": 0, "common_sd": 0}

# The table, the formula, the family, the errors, and the published coefficients with their SEs.
MODELS = {
    "cod presence": (
        "pcod",
        f"present ~ {DEPTH}",
        "binomial",
        SPATIAL,
        [(1.14, 0.44), (-2.17, 0.21), (-1.59, 0.13)],
    ),
    "cod presence, yearly": (
        "pcod",
        f"present ~ {DEPTH}",
        "binomial",
        YEARLY,
        [(1.37, 0.58), (-2.47, 0.25), (-1.83, 0.15)],
    ),
    "cod density": ("pcod", "density ~ s(depth)", "tweedie", SPATIAL, [(2.37, 0.21)]),
    "cod density, yearly": (
        "pcod",
        "density ~ poly(log(depth), 2)",
        "tweedie",
        YEARLY,
        [(1.86, 0.21), (-65.13, 6.32), (-96.54, 5.98)],
    ),
    "cod trend": (
        "pcod",
        "density ~ decade + s(X, Y, by=decade)",
        "tweedie",
        SPATIAL,
        [(2.26, 0.33), (-0.06, 0.21)],
    ),
    "Loa loa": (
        "loaloa",
        "cbind(infected, examined - infected) ~ 1",
        "binomial",
        Correlation(("lon", "lat")),
        [(-2.306, 0.517)],
    ),
    "Gambia": (
        "gambia",
        "pos ~ I(age / 365) + netuse + treated + green + phc",
        "binomial",
        Correlation(("x_km", "y_km")),
        [
            (-1.0, 1.46),
            (0.24, 0.044),
            (-0.35, 0.158),
            (-0.36, 0.204),
            (0.0057, 0.029),
            (-0.317, 0.23),
        ],
    ),
    "Rongelap": (
        "rongelap",
        "count ~ offset(log(seconds))",
        "poisson",
        Correlation(("x", "y")),
        [(1.816, 0.11)],
    ),
    "wrens": (
        "wren",
        "cnt ~ 1",
        "negative_binomial",
        Correlation(("lon", "lat"), "year", smoothness=1, fixed=WREN | {"shock_spread": 0}),
        [(1.166, 0.723)],
    ),
}
INDEX = [936176, 1832130, 1757227, 452112, 722982, 1357885, 1422648, 1487473, 750051]  # sdmTMB's


def read(folder, name):
    table = pd.read_csv(folder / f"{name}.csv").dropna()
    return (
        table.assign(decade=(table["year"] - table["year"].mean()) / 10)
        if "year" in table
        else table
    )


def compared(folder, name):
    data, formula, family, errors, theirs = MODELS[name]
    table, start = read(folder, data), time.perf_counter()
    # sdmTMB centres a smooth as mgcv does. Only fit keeps a varying slope's average apart.
    fitting = stvcm.gam if "s(depth)" in formula else stvcm.fit
    fit = fitting(formula, table, family=family, correlation=errors, lonlat=False)
    seconds = time.perf_counter() - start
    ours = fit.params[: len(theirs)]
    far = max(abs(own - value) / se for own, (value, se) in zip(ours, theirs, strict=True))
    estimates = ", ".join(f"{own:.3g} ({fit.bse[term]:.2g})" for term, own in ours.items())
    found = pd.concat(
        [fit.correlation.dropna(), fit.family_params, pd.Series({"scale": fit.scale})]
    )
    print(name, found[found != 0].round(3).to_dict(), flush=True)
    ratio = fit.cross_validate(by=list(errors.space)).total_ratio
    return [name, fit.converged, estimates, far, ratio, seconds]


def index(folder):
    """The yearly totals over the survey's grid, whose cells have 4 square km."""
    hauls, grid = read(folder, "pcod"), read(folder, "pcod_grid")
    grid = grid.merge(hauls[["year"]].drop_duplicates(), how="cross")
    rows = [["sdmTMB, Tweedie", None, None, None, *(total / 1e3 for total in INDEX)]]
    for right in ("0 + factor(year)", f"0 + factor(year) + {DEPTH}"):
        for family in ("tweedie", "gamma", "lognormal"):
            fitting = stvcm.fit if family == "tweedie" else stvcm.fit_hurdle
            fit = fitting(f"density ~ {right}", hauls, family=family, correlation=YEARLY)
            held, total = fit.cross_validate(), fit.total(grid, 4, by="year")
            cells = (f"{e:,.0f} ({a:,.0f} to {b:,.0f})" for e, _, a, b in total.to_numpy() / 1e3)
            name = f"{family}{', with depth' * (DEPTH in right)}"
            rows.append([name, fit.converged, held.total_ratio, f"{held.log_density:.4f}", *cells])
            print(rows[-1], flush=True)
    print_table(["model", "converged", "total_ratio", "log density", *map(str, total.index)], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=[*MODELS, "index"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    rows = [compared(arguments.folder, name) for name in arguments.names if name != "index"]
    headings = ["model", "converged", "coefficients", "furthest, in their SEs", "total_ratio"]
    print_table([*headings, "seconds"], rows)
    if "index" in arguments.names:
        index(arguments.folder)


if __name__ == "__main__":
    main()
