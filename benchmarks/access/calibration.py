"""How often the vignette's analysis finds what was planted, and how precise 20 locations are.

    python -m benchmarks.access.calibration [number of simulated states]

Each state goes from its raw tables to the tests, so the errors are the measure's own.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import stvcm
from stvcm.datasets import simulate_state

FORMULA = (
    "log(access) ~ log(population)"
    " + (income + black + hispanic) * (s(t, k=6) + s(x, y, k=20) + ti(t, x, y))"
)


def findings(seed):
    """For one state, whether each finding was made, keyed by (finding, whether it is true)."""
    state = simulate_state(seed=seed)
    network = stvcm.Network.from_tables(state["nodes"], state["edges"])
    overall, by_bank = (
        stvcm.accessibility(
            state["communities"], state["sites"], network=network, bandwidth=6, beta=1, provider=by
        ).table
        for by in (None, "provider")
    )
    fit = stvcm.fit(FORMULA, overall, ar1=("community", "t"))
    naive = stvcm.fit(FORMULA, overall)
    banks = stvcm.fit(FORMULA + " | provider", by_bank, ar1=(("community", "provider"), "t"))

    def shape(name):
        return fit.shape_test(name, over="t").shape

    def interacts(name):
        return fit.rlrt(f"ti(t,x,y):{name}", n_sim=2000).pvalue < 0.05

    def signs(model, name):
        places = model.significant(name, at={"t": 2008})
        return places.merge(overall, on=["t", "x", "y"], validate="1:1")

    black = signs(fit, "black")
    hardest, spared = black[black["true_black"] > 0.3], black[black["true_black"] < 0.01]
    gaps = banks.band("income", over="t", group="all", deviation=True).table.groupby("provider")
    above, below = gaps["lower"].max() > 0, gaps["upper"].min() < 0
    return {
        ("Income: nonlinear in time", True): shape("income") == "nonlinear",
        ("Black: linear in time", True): shape("black") == "linear",
        ("Black: space-time interaction", True): interacts("black"),
        ("Black: inequity wherever the effect is over 0.3", True): (hardest["sign"] == 1).all(),
        ("Income: bank2 above the mean and bank3 below", True): above["bank2"] and below["bank3"],
        ("Black: flagged where the effect is under 0.01", False): spared["sign"].any(),
        ("Income: space-time interaction", False): interacts("income"),
        ("Income: bank1 deviates", False): above["bank1"] or below["bank1"],
        ("Hispanic: changes over time", False): shape("hispanic") != "constant",
        ("Hispanic: space-time interaction", False): interacts("hispanic"),
        ("Hispanic: flagged anywhere in 2008", False): signs(fit, "hispanic")["sign"].any(),
        ("The same, fitted without `ar1=`", False): signs(naive, "hispanic")["sign"].any(),
    }


def sampling_errors(repeats=40):
    """Mean squared relative errors of the travel cost, by seed: ours, and independent points."""
    state = simulate_state(36, 150, 4)
    areas = state["communities"].query("t == 1996")
    sites = state["sites"].query("opened == 1996")[["x", "y"]]

    def costs(**options):
        return stvcm.accessibility(areas, sites, population=None, **options).table["travel_cost"]

    def independent(polygon, rng):
        points = rng.uniform(*np.reshape(polygon.bounds, (2, 2)), (200, 2))
        return tree.query(points[shapely.contains_xy(polygon, *points.T)][:20], 3)[0].mean()

    exact, tree, polygons = costs(n_locations=5000), KDTree(sites), shapely.from_wkt(areas["wkt"])
    rng = np.random.default_rng(0)
    estimates = {
        "As sampled": [costs(seed=seed) for seed in range(1, repeats + 1)],
        "Independent points": [[independent(p, rng) for p in polygons] for _ in range(repeats)],
    }
    return {
        name: ((np.array(values) / exact.to_numpy() - 1) ** 2).mean(axis=1)
        for name, values in estimates.items()
    }


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    # Some states leave a community far from one bank's branches.
    warnings.filterwarnings("ignore", ".*over 4 bandwidths", stvcm.ModelWarning)
    found = pd.DataFrame([findings(seed) for seed in range(1, count + 1)])
    print(f"| Finding | Planted | Made in, of {count} | Share (SE) |\n|---|---|---|---|")
    for (finding, planted), made in found.items():
        share = f"{made.mean():.2f} ({made.astype(float).sem():.2f})"
        print(f"| {finding} | {'yes' if planted else 'no'} | {made.sum()} | {share} |")

    print("\n| 20 locations | Relative RMS error of `travel_cost` (SE) |\n|---|---|")
    for name, squares in sampling_errors().items():
        error = np.sqrt(squares.mean())
        print(f"| {name} | {error:.1%} ({pd.Series(squares).sem() / (2 * error):.2%}) |")


if __name__ == "__main__":
    main()
