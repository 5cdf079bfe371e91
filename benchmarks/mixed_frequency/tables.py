"""Tables 3 to 6 of Pamplona, Lansangan and Barrios (2019), ours beside the paper's.

    python -m benchmarks.mixed_frequency.tables [--replicates 17] [--n-sim 99] [--weak]

A cell of the paper averages over the settings of its Table 1 that the cell does not name, and so
does ours. `--replicates` data sets for each setting make 12 times as many for a cell of Tables 3
and 4, and 18 times as many for Tables 5 and 6.

`--weak` takes another reading of the contribution shares, under which effects are much smaller: a
term's SD is 5 times its share. That gives the coefficient of 0.79 in the paper's figures at a
share of 50%, and powers like the paper's. It runs only the cells that tell the readings apart.
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.harness import print_table
from benchmarks.mixed_frequency.common import pvalues
from stvcm.datasets import simulate_mixed_frequency

SHARES = [(30, 30, 30, 10), (20, 50, 20, 10), (20, 20, 50, 10)]
RHOS = [0.5, 0.9]
SIZES = [(50, 50), (50, 80), (80, 50)]
DEPARTURES = [(0, 0.0), *product([5, 10], [0.3, 1.0, 2.0])]

# The paper's rates in thousandths: the rows for m = 1, then for m = 10, in DEPARTURES' order.
PAPER = {
    (3, "time", "shares"): [
        [51, 141, 858, 1000, 232, 946, 1000],
        [43, 392, 995, 1000, 528, 1000, 1000],
        [65, 73, 605, 974, 101, 749, 995],
        [53, 51, 64, 83, 57, 63, 136],
        [55, 51, 69, 212, 54, 95, 311],
        [43, 45, 57, 62, 47, 59, 78],
    ],
    (4, "unit", "shares"): [
        [54, 133, 755, 958, 189, 845, 968],
        [51, 302, 921, 982, 433, 963, 985],
        [55, 64, 481, 850, 90, 630, 914],
        [44, 55, 60, 96, 52, 67, 149],
        [47, 49, 71, 196, 53, 105, 300],
        [48, 47, 60, 67, 49, 52, 78],
    ],
    (5, "time", "rho"): [
        [54, 285, 959, 1000, 425, 990, 1000],
        [42, 118, 680, 983, 148, 807, 997],
        [61, 41, 66, 174, 46, 74, 257],
        [52, 57, 61, 64, 60, 70, 93],
    ],
    (6, "unit", "rho"): [
        [64, 239, 866, 988, 346, 929, 994],
        [58, 94, 572, 872, 129, 696, 917],
        [42, 63, 83, 168, 55, 93, 260],
        [37, 37, 45, 72, 48, 56, 91],
    ],
}


def simulate(replicates: int, n_sim: int, weak: bool) -> pd.DataFrame:
    """One row for each test. The columns and directions of a table's row share their noise."""
    settings = product([1] if weak else [1, 10], SHARES, RHOS, SIZES, [0.0, 0.5], range(replicates))
    departures = [(5, 0.3), (5, 1.0)] if weak else DEPARTURES
    found = []
    for number, (m, shares, rho, size, covariate_rho, _) in enumerate(settings):
        variances = (*((5 * s / 100) ** 2 for s in shares[:3]), 5) if weak else shares
        rng = np.random.default_rng(number)
        low, high = simulate_mixed_frequency(
            *size, 12, shares=variances, rho=rho, noise=m, covariate_rho=covariate_rho, seed=rng
        )
        effect = (low["beta"] * low["z"]).to_numpy()
        for across, column in [("time", "t"), ("unit", "unit")]:
            group = low[column].to_numpy() - 1
            rank = rng.permutation(group.max() + 1)[group]
            responses = [
                low["y"].to_numpy() + (rank < count) * v * effect for count, v in departures
            ]
            tests = pvalues(low, high, "z", across, responses, n_sim=n_sim, seed=rng)
            for departure, test in zip(departures, tests, strict=True):
                rejects = test["d"] <= 0.05, test["q"] <= 0.05
                found.append((across, m, shares, rho, departure, *rejects))
    return pd.DataFrame(found, columns=["across", "m", "shares", "rho", "departure", "d", "q"])


def report(tests: pd.DataFrame) -> None:
    departures = list(dict.fromkeys(tests["departure"]))
    for (number, across, by), paper in PAPER.items():
        rows = []
        own = tests[tests["across"] == across]
        settings = product([1, 10], SHARES if by == "shares" else RHOS)
        for (m, setting), rates in zip(settings, paper, strict=True):
            part = own[(own["m"] == m) & own[by].isin([setting])]
            if part.empty:
                continue
            row = [m, "-".join(map(str, np.atleast_1d(setting)))]
            for departure in departures:
                ours = part["d"][part["departure"].isin([departure])]
                theirs = rates[DEPARTURES.index(departure)] / 1000
                # Our Monte Carlo error, were the true power the paper's.
                error = np.sqrt(max(theirs * (1 - theirs), 0.001) / len(ours))
                short = departure[0] > 0 and ours.mean() < theirs - 2 * error
                row.append(f"{ours.mean():.3f} ({theirs:.3f}){' !' * int(short)}")
            rows.append(row)
        print(f"\nTable {number}: across {across}, {len(ours)} replicates a cell; ours (paper)\n")
        heads = [f"{count} at v={v:g}" if count else "size" for count, v in departures]
        print_table(["m", by, *heads], rows)
        null = own[own["departure"].isin([(0, 0.0)])]
        if len(null):
            d, q, error = null["d"].mean(), null["q"].mean(), np.sqrt(0.05 * 0.95 / len(null))
            print(f"\nPooled size: D {d:.3f}, Q {q:.3f} (SE {error:.3f}, {len(null):,} tests).")
    print("\n! marks a power over 2 Monte Carlo errors below the paper's.")
    power = tests[~tests["departure"].isin([(0, 0.0)])].groupby("across")[["d", "q"]].mean()
    for across, (d, q) in power.iterrows():
        print(f"\nMean power across {across}: D {d:.3f}, Q {q:.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=17)
    parser.add_argument("--n-sim", type=int, default=99)
    parser.add_argument("--weak", action="store_true")
    options = parser.parse_args()
    report(simulate(options.replicates, options.n_sim, options.weak))
