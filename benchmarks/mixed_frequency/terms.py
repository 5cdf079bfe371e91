"""Do bands, intervals and the homogeneity test hold their level with te() and random effects?

python -m benchmarks.mixed_frequency.terms [bands | size] [--replicates N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import signal

import stvcm
from benchmarks.harness import print_table, rate

SITES, PERIODS, SUBPERIODS = 8, 20, 6
TRUTHS = {
    "none": lambda x, k: 0 * x,
    "sine": lambda x, k: np.sin(2 * np.pi * x),
    "slope peaks": lambda x, k: 3 * x * np.exp(-((k - 3) ** 2) / 2),
    "sine peaks": lambda x, k: 2 * np.sin(2 * np.pi * x) * np.exp(-((k - 3) ** 2) / 2),
    "weak bend": lambda x, k: x + (0.4 + 0.2 * np.sin(k)) * np.sin(np.pi * x),
    "slope peaks, weak bend": lambda x, k: (
        6 * x * np.exp(-((k - 3) ** 2) / 2) + 0.25 * np.sin(np.pi * x)
    ),
}
TE, SHARED = "te(x, k, k=c(8, 6))", "(1 | site:t)"


def panel(rng, truth, plots, shock=0.0, level=0.0):
    """The plots of a site share its readings, a `shock` in each period, and half of z."""
    site, t, k = np.indices((SITES, PERIODS, SUBPERIODS)).reshape(3, -1)
    high = pd.DataFrame({"site": site, "t": t, "k": k + 1, "x": rng.random(len(k))})
    high["f"] = TRUTHS[truth](high["x"], high["k"])
    shape, shared = (SITES, plots, PERIODS), (SITES, 1, PERIODS)
    innovations = rng.normal(size=shape)
    innovations[..., 0] /= np.sqrt(1 - 0.5**2)
    z = rng.normal(size=shape) + rng.normal(size=shared)
    y = z + signal.lfilter([1], [1, -0.5], innovations) + shock * rng.normal(size=shared)
    y += level * rng.normal(size=(SITES, plots, 1))
    y += high.groupby(["site", "t"])["f"].sum().to_numpy().reshape(shared)
    low = pd.DataFrame(np.indices(shape).reshape(3, -1).T, columns=["site", "plot", "t"])
    return low.assign(y=y.ravel(), z=z.ravel()), high


def fitted(terms, tables, **options):
    keys = {"unit": ["site", "plot"], "time": "t"}
    return stvcm.fit_mixed_frequency(f"y ~ z + {terms}", *tables, **keys, **options)


def holds(fit, high, truth):
    """Whether the band holds the true effect everywhere, and the interval the true 1."""
    table = fit.band("x", n_sim=2000).table
    if "k" in table:
        effect = TRUTHS[truth](table["x"], table["k"])
        effect -= table["k"].map(high.groupby("k")["f"].mean())
    else:
        effect = TRUTHS[truth](table["x"], None) - high["f"].mean()
    limits = fit.conf_int().loc["z"]
    return effect.between(table["lower"], table["upper"]).all(), limits["lower"] < 1 < limits[
        "upper"
    ]


def bands(replicates):
    alone, sharing = {"plots": 1}, {"plots": 4, "shock": 1.0}
    cases = [(truth, TE, alone, {}) for truth in list(TRUTHS)[:-1]] + [
        ("sine", "s(x)", sharing, {}),
        ("sine", f"s(x) + {SHARED}", sharing, {}),
        ("sine", f"s(x) + {SHARED}", sharing, {"cov_type": "cluster"}),
        ("sine", "s(x) + (1 | site:plot)", alone | {"level": 1.0}, {"cov_type": "cluster"}),
        ("sine peaks", f"{TE} + {SHARED}", sharing, {}),
        ("slope peaks, weak bend", TE, alone, {}),
    ]
    rows = []
    for number, (truth, terms, design, options) in enumerate(cases):
        found = []
        for replicate in range(replicates // 3 if TE in terms else replicates):  # te() is slower
            tables = panel(np.random.default_rng([number, replicate]), truth, **design)
            fit = fitted(terms, tables, **options)
            found.append([*holds(fit, tables[1], truth), fit.converged])
        model = terms + ", clustered" * bool(options)
        rows.append([truth, design["plots"], model, *map(rate, zip(*found, strict=True))])
    print_table(["Truth", "Plots", "Model", "95% band", "95% interval", "Converged"], rows)


def size(replicates):
    """The test does not use the fit's estimates, but its checks and its columns are the fit's."""
    cases = [
        (f"s(x) + {SHARED}", "sine", {"shock": 1.0}, [("z", "unit")]),
        (
            f"{TE} + (1 | site:plot)",
            "sine peaks",
            {"level": 1.0},
            [("z", "unit"), ("z", "time"), ("rho", "unit")],
        ),
    ]
    rows = []
    for number, (terms, truth, design, tests) in enumerate(cases):
        found = []
        for replicate in range(replicates):
            rng = np.random.default_rng([100 + number, replicate])
            fit = fitted(terms, panel(rng, truth, 4, **design))
            options = {"n_sim": 39, "seed": rng, "progress": False}
            found.append([fit.homogeneity_test(*test, **options).pvalue <= 0.05 for test in tests])
        for (name, across), rejected in zip(tests, zip(*found, strict=True), strict=True):
            rows.append([terms, f"{name} across {across}", rate(rejected)])
    print_table(["Model", "Test", "D rejects at 5%"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["bands", "size"])
    parser.add_argument("--replicates", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # one fit is wrong on purpose
    if arguments.part != "size":
        bands(arguments.replicates)
    if arguments.part != "bands":
        size(arguments.replicates)
