"""How often each test finds pure noise in real responses, with and without correlation=.

    python -m benchmarks.correlation.placebos [case ...] [--draws 200] [--data FOLDER] [--log FILE]

A placebo is a Gaussian field, smooth in space and persistent in time, drawn without looking at the
response. FOLDER holds the public data that the package does not bundle (see `OUTSIDE`); without it
those cases are skipped. With --log, each fit's outcome is kept, and a later run goes on from there.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import stvcm
from benchmarks.harness import print_table, rate
from stvcm import datasets

OUTSIDE = {
    # R's CARBayesdata, pollutionhealthdata: zone, easting, northing, year, observed, expected.
    "glasgow": "glasgow_respiratory.csv",
    # Lawson, Bayesian Disease Mapping: fips, x_km, y_km, year, low_weight, expected.
    "georgia": "georgia_lbw.csv",
}
TESTS = ["level", "curve", "surface", "interaction", "band", "map"]


def field(data, rng, reach=0.4):
    """Correlation exp(-distance / (reach * median distance)) * 0.9 ** lag."""
    places = data[["x", "y"]].drop_duplicates()
    place = pd.MultiIndex.from_frame(places).get_indexer(pd.MultiIndex.from_frame(data[["x", "y"]]))
    distance = cdist(places, places)
    key = (len(places), reach, distance.sum())
    if key not in _ROOTS:
        _ROOTS[key] = np.linalg.cholesky(np.exp(-distance / (reach * np.median(distance))))
    step = pd.factorize(data["t"], sort=True)[0] if "t" in data else np.zeros(len(data), dtype=int)
    maps = _ROOTS[key] @ rng.standard_normal((len(places), step.max() + 1))
    for t in range(1, maps.shape[1]):
        maps[:, t] = 0.9 * maps[:, t - 1] + np.sqrt(1 - 0.9**2) * maps[:, t]
    return maps[place, step]


_ROOTS = {}


def transplant(data, rng):
    """A real covariate of as many counties elsewhere, laid on this map by nearest matching."""
    from scipy.optimize import linear_sum_assignment

    others = counties().query("state not in ('NC', 'SC')")
    points = others.groupby("place")[["x", "y"]].first()
    here = data.groupby("place")[["x", "y"]].first()
    far = points[cdist(points, here).min(axis=1) > 300]
    centre = far.iloc[[rng.integers(len(far))]]
    donors = far.iloc[np.argsort(cdist(centre, far)[0])[: len(here)]]
    shapes = [(p - p.mean()) / p.std() for p in (here, donors * rng.choice([-1, 1], 2))]
    partner = dict(
        zip(here.index, donors.index[linear_sum_assignment(cdist(*shapes) ** 2)[1]], strict=True)
    )
    column = rng.choice(
        ["pct_age10_19", "pct_age20_29", "density", "income_support", "unemp_insurance"]
    )
    values = np.log1p(others.set_index(["place", "t"])[column])
    z = values.loc[list(zip(data["place"].map(partner), data["t"], strict=True))].to_numpy()
    return (z - z.mean()) / z.std()


def counties():
    if not _COUNTIES:
        names = {"x_km": "x", "y_km": "y", "year": "t", "fips": "place"}
        _COUNTIES.append(datasets.load_us_counties().rename(columns=names))
    return _COUNTIES[0]


_COUNTIES = []


def carolinas(folder=None):
    names = {"x_km": "x", "y_km": "y", "year": "t", "fips": "place"}
    return datasets.load_carolinas().rename(columns=names)


def texas(folder):
    return counties().query("state == 'TX'").sample(frac=0.8, random_state=0)


def glasgow(folder):
    names = {"easting": "x", "northing": "y", "year": "t", "zone": "place"}
    return pd.read_csv(folder / OUTSIDE["glasgow"]).rename(columns=names)


def georgia(folder):
    names = {"x_km": "x", "y_km": "y", "year": "t", "fips": "place"}
    return pd.read_csv(folder / OUTSIDE["georgia"]).rename(columns=names)


def houses(count):
    return lambda folder: datasets.load_lucas_houses().sample(count, random_state=0)


class Case(NamedTuple):
    title: str
    load: Callable
    left: str  # the formula up to the placebo's terms
    family: str = "gaussian"
    draw: Callable = field
    k: tuple[int, int] | None = (7, 20)


INCOME, EXPECTED, COUNTS = "log(income) ~", "~ offset(log(expected)) +", "negative_binomial"
CASES = {
    "income": Case("Carolinas income, default k", carolinas, INCOME, k=None),
    "insurance": Case("Carolinas unemployment insurance", carolinas, "log(unemp_insurance) ~"),
    "texas": Case("Texas income, a fifth dropped", texas, INCOME),
    "murders": Case("Carolinas murders", carolinas, f"murders {EXPECTED}", COUNTS),
    "glasgow": Case("Glasgow admissions", glasgow, f"observed {EXPECTED}", COUNTS, k=(5, 20)),
    "georgia": Case("Georgia low birth weights", georgia, f"low_weight {EXPECTED}", COUNTS),
    "prices": Case("3,000 Lucas prices", houses(3000), "log(price) ~"),
    "garages": Case("1,500 Lucas garages, binary", houses(1500), "attached_garage ~", "binomial"),
    "rough": Case("Carolinas income, reach 0.1", carolinas, INCOME, draw=lambda *a: field(*a, 0.1)),
    "smooth": Case("Carolinas income, reach 1", carolinas, INCOME, draw=lambda *a: field(*a, 1.0)),
    "transplants": Case("Carolinas income, real covariates", carolinas, INCOME, draw=transplant),
    "counties": Case("All US counties' income, default k", lambda _: counties(), INCOME, k=None),
}


def outcome(case, data, correlated):
    """Each test's p-value, the summary's own p-values, and whether the bands exclude zero."""
    panel, options = "t" in data, {"family": case.family}
    kt, ks = (f", k={k}" for k in case.k) if case.k else ("", "")
    terms = f"s(t{kt}) + s(x, y{ks}) + ti(t, x, y)" if panel else f"s(x, y{ks})"
    formula = f"{case.left} z * ({terms})"
    if correlated:
        options["correlation"] = "auto"
    elif panel and case.family == "gaussian":
        options["ar1"] = ("place", "t")
    elif panel:
        formula += " + (1 | place)"
    fit = stvcm.fit(formula, data, **options)
    found = {"level": fit.pvalues["z"], "converged": fit.converged}
    labels = {"curve": "s(t):z", "surface": "s(x,y):z", "interaction": "ti(t,x,y):z"}
    for test in labels if panel else ["surface"]:
        found[test] = fit.rlrt(labels[test], method="spectral", n_sim=2000).pvalue
        found[f"summary {test}"] = fit.smooth_table().loc[labels[test], "pvalue"]
    if panel:
        band = fit.band("z", over="t").table
        found["band"] = float(((band["lower"] <= 0) & (band["upper"] >= 0)).all())
    found["map"] = float(not fit.significant("z")["sign"].any())
    return found | {"warned": "too confident" in " ".join(str(fit.summary()).split())}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--before", type=int, default=100, help="draws without correlation=")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--log", type=Path)
    arguments = parser.parse_args()
    log, rows = arguments.log, []
    lines = log.read_text().splitlines() if log and log.exists() else []
    done = {tuple(entry["key"]): entry for entry in map(json.loads, lines)}
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    for name in arguments.cases:
        if name in OUTSIDE and arguments.data is None:
            continue
        case, data = CASES[name], CASES[name].load(arguments.data)
        for correlated, draws in ((False, arguments.before), (True, arguments.draws)):
            for key in ((name, correlated, seed) for seed in range(draws)):
                if key not in done:
                    z = case.draw(data, np.random.default_rng([list(CASES).index(name), key[2]]))
                    done[key] = {"key": key} | outcome(case, data.assign(z=z), correlated)
                    if log:
                        with log.open("a") as file:
                            print(json.dumps(done[key]), file=file)
            if draws:
                found = pd.DataFrame([done[name, correlated, seed] for seed in range(draws)])
                rates = [
                    rate(found[test] <= 0.05).value if test in found else None for test in TESTS
                ]
                quick = (found.filter(like="summary") <= 0.05).mean().max()
                counts = draws, int(found["converged"].sum()), int(found["warned"].sum())
                rows.append(
                    [case.title, "with" if correlated else "without", *rates, quick, *counts]
                )
    print_table(
        ["response", "correlation=", *TESTS, "summary, worst", "draws", "converged", "warned"], rows
    )


if __name__ == "__main__":
    main()
