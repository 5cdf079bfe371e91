"""Daily series at monitoring stations: held-out error, and how time and memory grow.

    python -m benchmarks.correlation.stations [pm10] [ozone] [days] --data FOLDER [--before CLONE]

FOLDER holds de_pm10.csv (station, x_km, y_km, date, pm10), Germany's rural stations in 2005 from
R's gstat, and ny_ozone.csv (site, lon, lat, date, o8hrmax, cMAXTMP, WDSP, RH), from R's spTimer.
CLONE is a checkout of an earlier release, whose fit of PM10 is then timed too.
"""

import argparse
import json
import resource
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from benchmarks.harness import hardware, print_table, run_fresh

OZONE_SITES = [8, 11, 12, 14, 18, 21, 24, 28]  # those that spTimer's example holds out


def simulated(days):
    """50 stations, with a tenth of the readings missing."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 500, (50, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 150) + 0.2 * np.eye(50))
    passing = lfilter([0.8], [1, -0.6], root @ rng.standard_normal((50, days)))
    values = passing + root @ rng.standard_normal((50, 1)) + rng.normal(0, 0.3, (50, days))
    table = pd.DataFrame(points.repeat(days, axis=0), columns=["x_km", "y_km"])
    table = table.assign(date=np.tile(np.arange(days), 50), pm10=values.ravel())
    return table.sample(frac=0.9, random_state=0)


def measure(source, clone):
    sys.path[:0] = [clone] * bool(clone)
    import stvcm

    table = simulated(source) if isinstance(source, int) else pd.read_csv(source)
    errors = stvcm.Correlation(("x_km", "y_km"), "date")
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    fit = stvcm.fit("pm10 ~ 1", table, correlation=errors)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "mb": (peak - before) / 976.6, "converged": fit.converged}


def fresh(source, clone=None, repeats=1):
    command = [sys.executable, "-m", __spec__.name, "--measure", json.dumps([source, clone])]
    runs = sorted((run_fresh(command).result for _ in range(repeats)), key=lambda r: r["seconds"])
    assert all(run["converged"] for run in runs)
    return runs[len(runs) // 2]


def pm10(folder, clone):
    import stvcm

    path = str(Path(folder, "de_pm10.csv"))
    runs = {"now": fresh(path, repeats=3)} | ({"before": fresh(path, clone)} if clone else {})
    rows = [
        [k, r["seconds"], r["seconds"] / runs["now"]["seconds"], r["mb"]] for k, r in runs.items()
    ]
    print_table(["PM10", "seconds", "ratio", "MB"], rows)

    table, errors = pd.read_csv(path), stvcm.Correlation(("x_km", "y_km"), "date")
    held = replace(errors, fixed=stvcm.fit("pm10 ~ 1", table, correlation=errors).correlation)
    misses = pd.concat(
        stvcm.fit("pm10 ~ 1", table.drop(own.index), correlation=held).predict(own) - own["pm10"]
        for _, own in table.groupby("station")
    )
    rmse, mae = np.sqrt((misses**2).mean()), misses.abs().mean()
    print(f"Each station left out: RMSE {rmse:.3f}, MAE {mae:.3f}")


def ozone(folder, clone):
    import stvcm

    table = pd.read_csv(Path(folder, "ny_ozone.csv")).dropna().query("date < '2006-08-30'")
    old, new = (table[table["site"].isin(OZONE_SITES) == side] for side in (False, True))
    independent = {"rho": 0} | dict.fromkeys(
        ["lasting_field_sd", "lasting_own_sd", "passing_own_sd", "common_sd"], 0
    )
    rows = []
    for name, options in [
        ("default", {}),
        ("smoothness chosen", {"smoothness": "auto"}),
        ("spTimer's: independent daily fields", {"fixed": independent}),
    ]:
        errors = stvcm.Correlation(("lon", "lat"), "date", **options)
        fit = stvcm.fit("sqrt(o8hrmax) ~ cMAXTMP + WDSP + RH", old, correlation=errors, lonlat=True)
        root = fit.get_prediction(new, observation=True)
        misses = root["mean"] ** 2 + root["se"] ** 2 - new["o8hrmax"]
        covered = np.sqrt(new["o8hrmax"]).between(root["lower"], root["upper"]).mean()
        rows.append(
            [
                name,
                f"{fit.llf:.1f}",
                f"{np.sqrt((misses**2).mean()):.3f}",
                f"{misses.abs().mean():.3f}",
                covered,
            ]
        )
    print_table(["ozone", "log likelihood", "RMSE", "MAE", "covered"], rows)


def days(folder, clone):
    short, long = fresh(365, repeats=3), fresh(3650)
    rows = [[k, short[k], long[k], long[k] / short[k]] for k in ("seconds", "mb")]
    print_table(["50 stations", "365 days", "3,650 days", "ratio"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pm10", "ozone", "days"])
    for option in ("--data", "--before", "--measure"):
        parser.add_argument(option)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.measure:
        print(json.dumps(measure(*json.loads(arguments.measure))))
        return
    print(hardware())
    for part in arguments.parts:
        globals()[part](arguments.data, arguments.before)


if __name__ == "__main__":
    main()
