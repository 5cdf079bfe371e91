"""Does the mixed-frequency inference hold its level, also where the paper's design does not go?

python -m benchmarks.mixed_frequency.calibration [size | fits] [--replicates N]
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import signal

import stvcm
from benchmarks.harness import print_table
from benchmarks.mixed_frequency.common import pvalues
from stvcm.datasets import simulate_mixed_frequency

ROUGH = {"common_shocks": 0.5, "sd_ratio": 4}


def shared_covariate(low, rng):
    """Half of z's variance is common to the units, so common shocks move all slopes together."""
    common = rng.normal(0, np.sqrt(10), low["t"].max())[low["t"] - 1]
    return low.assign(z=low["z"] + common, y=low["y"] + low["beta"] * common)


def skewed(low, rng, rho=0.5):
    """Add errors whose innovations are skewed, with an SD that grows with z."""
    shocks = (rng.exponential(size=len(low)) - 1) * 3 * np.exp((low["z"].to_numpy() - 100) / 10)
    shocks = shocks.reshape(-1, low["t"].max())
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    return low.assign(y=low["y"] + signal.lfilter([1], [1, -rho], shocks).ravel())


def unbalanced(low, rng):
    """Lose a fifth of the rows, and give each unit its own level."""
    levels = rng.normal(0, 5, low["unit"].max())[low["unit"] - 1]
    return low.assign(y=low["y"] + levels)[rng.random(len(low)) > 0.2]


# A name, the simulator's options, a change to its table, and what is tested across what.
ALL = [("z", "unit"), ("z", "time"), ("rho", "unit")]
SCENARIOS = [
    ("Independent units", {}, None, [("w", "unit"), ("rho", "unit")]),
    ("Common shocks, unequal variances", ROUGH, None, ALL),
    ("The same, and z shared by units", ROUGH, shared_covariate, ALL[:1]),
    ("The same, with gaps and unit levels", ROUGH, unbalanced, ALL),
    ("Skewed white noise added, so not AR(1)", {}, partial(skewed, rho=0), ALL),
    ("200 units, 8 periods", {"units": 200, "periods": 8}, None, ALL[::2]),
    (
        "rho is 0.9 in a third of the units",
        {"vary": "rho", "affected": 10, "deviation": 0.8},
        None,
        ALL[:1],
    ),
    ("Skewed innovations, SD rising with z", {}, skewed, ALL),
]


def size(replicates: int) -> None:
    rows = []
    for number, (scenario, options, change, tests) in enumerate(SCENARIOS):
        options = {"units": 30, "periods": 40, "subperiods": 2, "covariate_rho": 0.5} | options
        found = {test: [] for test in tests}
        for replicate in range(replicates):
            rng = np.random.default_rng([number, replicate])
            low, high = simulate_mixed_frequency(**options, seed=rng)
            low = change(low, rng) if change else low
            for name, across in tests:
                (p,) = pvalues(low, high, name, across, [low["y"]], n_sim=39, seed=rng)
                truth = low[{"z": "beta", "w": "gamma", "rho": "rho"}[name]].iloc[0]
                covered = np.mean(np.abs(p["slopes"].slope - truth) <= p["slopes"].half_width)
                found[name, across].append(
                    [p[k] <= 0.05 for k in ("d", "q", "farthest")] + [covered]
                )
        for (name, across), results in found.items():
            rates = np.mean(results, axis=0)
            rows.append([scenario, f"{name} across {across}", *(f"{r:.3f}" for r in rates)])
    print(f"Size at 0.05: {replicates:,} replicates, SE {np.sqrt(0.0475 / replicates):.3f}\n")
    header = ["Scenario", "Test", "D", "Q", "Any stands out", "Interval coverage"]
    print_table(header, rows)


def wave(x):
    return np.sin(2 * np.pi * x)


def one_fit(seed, options, shared, fitting):
    """Errors of beta, gamma, rho and f; then whether the interval and the band hold the truth."""
    rng = np.random.default_rng(seed)
    low, high = simulate_mixed_frequency(20, 60, 6, **options, seed=rng)
    if shared:  # one series of readings for all units, as with weather
        high = high[high["unit"] == 1].drop(columns="unit")
        smooth = high.groupby("t")["f"].sum()[low["t"]].to_numpy()
        low = shared_covariate(low.assign(y=low["y"] - low["smooth"] + smooth), rng)
    fit = stvcm.fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t", **fitting)
    some = high.iloc[:100]
    band, f = fit.band(at=some, n_sim=1000).table, some["f"].to_numpy() - high["f"].mean()
    beta, gamma, rho = low.loc[0, ["beta", "gamma", "rho"]]
    limits = fit.conf_int().loc["z"]
    return [
        fit.params["z"] / beta - 1,
        fit.params["w"] / gamma - 1,
        fit.rho - rho,
        np.sqrt(np.mean((band["estimate"] - f) ** 2)) / f.std(),
        limits["lower"] <= beta <= limits["upper"],
        ((band["lower"] <= f) & (f <= band["upper"])).all(),
    ]


def fits(replicates: int) -> None:
    sine = {"curve": wave}
    rows = []
    for name, options, shared, fitting in [
        ("REML, straight f", {}, False, {}),
        ("REML, sine", sine, False, {}),
        ("Backfitting, sine", sine, False, {"method": "backfit"}),
        ("REML, sine, shared shocks and series", sine | ROUGH, True, {}),
        ("The same, cov_type='cluster'", sine | ROUGH, True, {"cov_type": "cluster"}),
    ]:
        found = np.array([one_fit(seed, options, shared, fitting) for seed in range(replicates)])
        means, errors = found.mean(axis=0), found.std(axis=0) / np.sqrt(replicates)
        cells = [f"{mean:.3f} ({error:.3f})" for mean, error in zip(means, errors, strict=True)]
        rows.append([name, *cells[:4], *(["", ""] if "method" in fitting else cells[4:])])
    print(f"\nEstimates: {replicates} replicates; mean (Monte Carlo SE)\n")
    header = ["Fit", "Relative bias, beta", "Relative bias, gamma", "Bias, rho", "RMSE of f / SD"]
    print_table([*header, "95% interval, beta", "95% band"], rows)

    ratios = []
    for seed in range(max(replicates // 10, 2)):
        low, high = simulate_mixed_frequency(30, 40, curve=wave, seed=seed)
        past, new = low[low["t"] <= 30], low[low["t"] > 30]
        squares = []
        for table in high, high.groupby(["unit", "t"], as_index=False)["x"].mean():
            fit = stvcm.fit_mixed_frequency("y ~ s(x) + z + w", past, table, unit="unit", time="t")
            squares.append(np.mean((fit.predict(new, table) - new["y"]) ** 2))
        ratios.append(squares[0] / squares[1])
    error = np.std(ratios, ddof=1) / np.sqrt(len(ratios))
    print(
        "\nSquared error in later periods, over that of a smooth of period averages: "
        f"{np.mean(ratios):.3f} (SE {error:.3f}, {len(ratios)} replicates)."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["size", "fits"])
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # some fits are wrong on purpose
    if arguments.part != "fits":
        size(arguments.replicates or 1000)
    if arguments.part != "size":
        fits(arguments.replicates or 200)
