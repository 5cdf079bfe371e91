"""What correlation= costs when it is not needed, and whether its intervals and its power hold.

python -m benchmarks.correlation.calibration [power] [independent] [coverage] [--draws 200]
"""

import argparse
import warnings

import numpy as np
from scipy.spatial.distance import cdist

import stvcm
from benchmarks.correlation.placebos import carolinas, field
from benchmarks.harness import print_table, rate

TERMS = "(s(t, k=7) + s(x, y, k=20) + ti(t, x, y))"


def power(seed):
    """An interaction of a placebo, planted in the Carolinas' incomes."""
    data = carolinas()
    data["z"], east = (
        field(data, np.random.default_rng([1, seed])),
        (data["x"] - data["x"].mean()) / data["x"].std(),
    )
    wave = 0.01 * data["z"] * np.sin(2 * np.pi * (data["t"] - 1980) / 16) * east
    fit = stvcm.fit(
        f"v ~ z * {TERMS}", data.assign(v=np.log(data["income"]) + wave), correlation="auto"
    )
    return {"The planted interaction is found": fit.rlrt("ti(t,x,y):z", n_sim=2000).pvalue <= 0.05}


def simulated(seed):
    """120 places by 10 times, and the response without its errors."""
    data = stvcm.datasets.simulate_panel(120, 10, seed=seed)
    return data, data["true_Intercept"] + data["true_income"] * data["income"]


def independent(seed):
    data, mean = simulated(seed)
    data["v"] = mean + np.random.default_rng([2, seed]).standard_normal(len(data))

    def error(fit):
        misses = [
            fit.coefficient(n)["estimate"] - data[f"true_{n}"] for n in ("Intercept", "income")
        ]
        return np.sqrt(np.mean(np.square(misses)))

    found = {}
    for k in (20, 50):  # what 20 knots cannot draw of the true maps is a correlated error
        formula = f"v ~ income * {TERMS.replace('k=20', f'k={k}')}"
        plain, correlated = (stvcm.fit(formula, data, correlation=c) for c in (None, "auto"))
        found[f"Coefficient error, with over without, {k} knots"] = error(correlated) / error(plain)
        warned = "too confident" in " ".join(str(plain.summary()).split())
        found[f"A fit without it is warned, {k} knots"] = warned
    return found


def errors(data, rng):
    """Every part of the error model, with shocks whose size differs from place to place."""
    places = data.groupby("tract")[["x", "y"]].first()
    distance, count, rho = cdist(places, places), len(places), 0.7

    def maps(spatial, reach, own, times):
        root = np.linalg.cholesky(spatial**2 * np.exp(-distance / reach) + own**2 * np.eye(count))
        return root @ rng.standard_normal((count, times))

    passing = rng.lognormal(0, 0.3, (count, 1)) * maps(
        0.5, 50, 0.5, 10
    ) + 0.2 * rng.standard_normal(10)
    for t in range(1, 10):
        passing[:, t] = rho * passing[:, t - 1] + np.sqrt(1 - rho**2) * passing[:, t]
    return (maps(0.5, 80, 0.3, 1) + passing)[data["tract"], data["t"] - 1996]


def coverage(seed):
    """The last time is held out. Every other table also loses a tenth of its rows."""
    (data, mean), rng = simulated(seed), np.random.default_rng([3, seed])
    data["v"] = mean + errors(data, rng)
    old = data[data["t"] < 2005].sample(frac=0.9 if seed % 2 else 1, random_state=seed)
    found, terms = {}, TERMS.replace("k=20", "k=50")  # 20 knots cannot draw the true maps
    for label, correlation in (("", "auto"), (", without correlation=", None)):
        fit = stvcm.fit(f"v ~ income * {terms}", old, correlation=correlation)
        full = data[data["t"] < 2005]
        for name in ("income", "Intercept"):
            for what, over in (("curve", ["t"]), ("map", ["x", "y"])):
                truth = full.groupby(over)[f"true_{name}"].mean().reset_index()
                band = fit.band(name, over, at=truth, n_sim=2000).table
                inside = truth[f"true_{name}"].between(band["lower"], band["upper"])
                found[f"The band holds the {what} of {name}{label}"] = bool(inside.all())
        new = data[data["t"] == 2005]
        interval = fit.get_prediction(new, observation=True)
        inside = new["v"].between(interval["lower"], interval["upper"])
        found[f"The next time's observations are covered{label}"] = float(inside.mean())
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["power", "independent", "coverage"])
    parser.add_argument("--draws", type=int, default=200)
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    for part in arguments.parts:
        outcomes = [globals()[part](seed) for seed in range(arguments.draws)]
        for name, first in outcomes[0].items():
            values = [outcome[name] for outcome in outcomes]
            mean = f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"
            rows.append(
                [part, name, rate(values) if isinstance(first, bool) else mean, len(values)]
            )
    print_table(["study", "quantity", "result", "draws"], rows)


if __name__ == "__main__":
    main()
