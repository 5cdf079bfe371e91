"""Accuracy, time and memory with correlation=, beside GPBoost and mgcv's bam(discrete=TRUE).

    python -m benchmarks.correlation.speed [houses] [panel] [satellite --data FOLDER]

It needs gpboost, R and Linux. FOLDER holds satellite_temperature.csv (lon, lat, temp, test), the
land surface temperatures of Heaton et al. (2019). Each fit runs in a process of its own, and its
time includes predicting the held-out rows.
"""

import argparse
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import stvcm
from benchmarks.harness import hardware, print_table, run_fresh, run_r

PANEL = "access ~ (income + black + hispanic) * (s(t, k=7) + s(x, y, k=50) + ti(t, x, y))"


def houses(folder):
    sales = stvcm.datasets.load_lucas_houses()
    age = sales["sale_date"].dt.year - sales["year_built"]
    table = sales[["x", "y"]].assign(
        v=np.log(sales["price"]),
        area=np.log(sales["living_area"]),
        lot=np.log(sales["lot_size"]),
        date=(sales["sale_date"] - sales["sale_date"].min()).dt.days / 365,
        age=age / 100,
        age2=(age / 100) ** 2,
    )
    return (
        table,
        ["area", "lot", "date", "age", "age2"],
        np.random.default_rng(0).random(len(table)) < 0.2,
    )


def satellite(folder):
    pixels = pd.read_csv(Path(folder, "satellite_temperature.csv"))
    east, north = (111.2 * (pixels[name] - pixels[name].mean()) for name in ("lon", "lat"))
    table = pd.DataFrame(
        {"x": east * np.cos(np.radians(pixels["lat"].mean())), "y": north, "v": pixels["temp"]}
    )
    return table, ["x", "y"], pixels["test"].to_numpy() == 1


def chosen(old, new, terms, interval):
    return ours(old, new, terms, interval, smoothness="auto", anisotropic=True)


def ours(old, new, terms, interval, **options):
    errors = stvcm.Correlation(("x", "y"), **options)
    fit = stvcm.fit(f"v ~ {' + '.join(terms)}", old, correlation=errors)
    if not interval:
        return fit.predict(new), None, fit.aic
    found = fit.get_prediction(new, observation=True)
    return found["mean"], found["se"], fit.aic


def gpboost(old, new, terms, interval):
    from gpboost import GPModel

    def columns(table):
        return np.column_stack([np.ones(len(table)), table[terms]])

    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20}
    model = GPModel(gp_coords=old[["x", "y"]].to_numpy(), **options)
    model.fit(y=old["v"].to_numpy(), X=columns(old))
    found = model.predict(
        gp_coords_pred=new[["x", "y"]].to_numpy(), X_pred=columns(new), predict_var=interval
    )
    return found["mu"], np.sqrt(found["var"]) if interval else None, None


def measure(method, name, folder, other_terms):
    if method == "gpboost":
        import gpboost as _  # noqa: F401 (so that loading it is not timed)
    found = {}
    if method == "panel":
        data = stvcm.datasets.simulate_panel(int(name), 13)
        start = time.perf_counter()
        fit = stvcm.fit(PANEL, data, correlation="auto")
        seconds, found = time.perf_counter() - start, {"converged": fit.converged}
    else:
        table, terms, held = globals()[name](folder)
        start = time.perf_counter()
        mean, se, found["aic"] = globals()[method](
            table[~held], table[held], other_terms or terms, name == "satellite"
        )
        seconds, miss = time.perf_counter() - start, np.asarray(mean) - table["v"][held]
        found["rmse"] = float(np.sqrt(np.mean(miss**2)))
        found["covered"] = None if se is None else float(np.mean(np.abs(miss) <= 1.96 * se))
    return found | {
        "seconds": seconds,
        "mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 976.6,
    }


def fresh(method, name, folder=None, other_terms=None):
    case = json.dumps([method, name, folder, other_terms])
    return run_fresh([sys.executable, "-m", __spec__.name, "--measure", case]).result


def held_out(name, folder):
    runs = {"stvcm": fresh("ours", name, folder), "GPBoost": fresh("gpboost", name, folder)}
    if name == "satellite":  # the training pixels' AIC chooses among them
        runs["stvcm, s(x, y)"] = fresh("ours", name, folder, ["s(x, y)"])
        runs["stvcm, s(x, y), field chosen"] = fresh("chosen", name, folder, ["s(x, y)"])
    peer = runs["GPBoost"]["seconds"]
    rows = [
        [
            name,
            who,
            r["aic"] and f"{r['aic']:.0f}",
            f"{r['rmse']:.4f}",
            r["covered"],
            r["seconds"],
            peer / r["seconds"],
            r["mb"],
        ]
        for who, r in runs.items()
    ]
    print_table(
        ["data", "method", "AIC", "RMSE", "covered", "seconds", "times faster", "peak MB"], rows
    )


def panel():
    with tempfile.TemporaryDirectory() as folder:
        stvcm.datasets.simulate_panel(1624, 13).to_csv(
            path := Path(folder, "panel.csv"), index=False
        )
        bam = run_r(Path(__file__).parents[1] / "model/bam.R", path, 50, "gaussian").result
    small, large = fresh("panel", "1624"), fresh("panel", "16240")
    rows = [
        ["bam, independent errors, 1,624 places", bam["seconds"], bam["peak_mb"]],
        ["stvcm, 1,624 places", small["seconds"], small["mb"]],
        ["stvcm, 16,240 places", large["seconds"], large["mb"]],
    ]
    assert small["converged"] and large["converged"]
    print_table(["panel of 13 times", "seconds", "peak MB"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["houses", "panel", "satellite"])
    parser.add_argument("--data")
    parser.add_argument("--measure")
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*json.loads(arguments.measure))))
        return
    print(hardware())
    for part in arguments.parts:
        if part == "panel":
            panel()
        elif part == "houses" or arguments.data:
            held_out(part, arguments.data)


if __name__ == "__main__":
    main()
