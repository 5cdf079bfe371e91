"""Time, peak memory and coefficient error of `stvcm.fit`, beside mgcv's bam(discrete=TRUE).

    python -m benchmarks.model.speed [bam] [growth] [groups] [counties]

With no argument all parts run. "groups" takes bam about a quarter of an hour and 10 GB.
Every fit is timed in a process of its own, after its libraries have loaded. It needs Linux.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import stvcm
from benchmarks.harness import best_of, hardware, print_table, run_fresh, run_r

NAMES = ("Intercept", "income", "black", "hispanic")
TRUTH = [f"true_{name}" for name in NAMES]


def workload(places=1624, providers=1, drop=0.0, family="gaussian", serial=False):
    """1,624 places by 13 years is the size of the case study in Serban (2011)."""
    data, rng = stvcm.datasets.simulate_panel(places, 13, providers), np.random.default_rng(1)
    covariates = data.assign(Intercept=1.0)[list(NAMES)].to_numpy()
    mean = (covariates * data[TRUTH].to_numpy()).sum(axis=1)
    if family == "poisson":
        data[TRUTH] = data[TRUTH] / 5 + [1, 0, 0, 0]
        data["access"] = rng.poisson(np.exp(1 + mean / 5))
    if serial:
        correlation = 0.7 ** np.abs(np.subtract.outer(range(13), range(13)))
        errors = rng.multivariate_normal(np.zeros(13), correlation + 0.5, places)
        data["access"] = mean + errors.ravel()
    return data[rng.uniform(size=len(data)) >= drop]


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def measure(k=50, variance="shared", tests=False, error=False, **size):
    """Runs in the fresh process."""
    data, family = workload(**size), size.get("family", "gaussian")
    formula = f"access ~ (income + black + hispanic) * (s(t, k=7) + s(x, y, k={k}) + ti(t, x, y))"
    options = {"family": family}
    if size.get("serial"):
        formula, options["ar1"] = formula + " + (1 | tract)", ("tract", "t")
    if "provider" in data:
        formula, options["group_variance"] = formula + " | provider", variance
    stvcm.fit("access ~ income * s(t, k=4) + s(x, y, k=5)", data.head(260), family=family)

    start = time.perf_counter()
    fit = stvcm.fit(formula, data, **options)
    result = {"seconds": time.perf_counter() - start, "peak_mb": peak_mb(), "rows": len(data)}
    assert fit.converged
    if tests:
        fit.band("income", over=("t", "x", "y"))
        result["band_mb"], start = peak_mb(), time.perf_counter()
        fit.shape_tests(), fit.interaction_tests()
        result["tests"] = time.perf_counter() - start
    if not error:
        return result
    parts = data.groupby("provider") if "provider" in data else [(None, data)]
    squares = sum(
        ((fit.coefficient(name, rows, group=g)["estimate"] - rows[f"true_{name}"]) ** 2).sum()
        for g, rows in parts
        for name in NAMES
    )
    return result | {"error": np.sqrt(squares / len(data) / len(NAMES))}


def areas():
    cells = np.arange(142**2).reshape(142, 142)
    pairs = [(cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])]
    edges = pd.DataFrame(np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs]))
    noise = np.random.default_rng(0).standard_normal(cells.size)
    data = {"area": cells.ravel(), "y": np.sin(cells.ravel() // 142 / 20) + noise}
    timing = best_of(lambda: stvcm.fit('y ~ s(area, bs="mrf", k=200)', data, adjacency=edges), 1)
    return {"seconds": timing.seconds, "peak_mb": peak_mb()}


def analysis(left, options, steps):
    """The seconds of a fit to the US counties, and of each of its methods in `steps`."""
    data = stvcm.datasets.load_us_counties()
    terms = "s(year) + s(x_km, y_km) + ti(year, x_km, y_km)"
    formula = f"{left} (pct_black + log(density) + pct_age20_29) * ({terms})"
    family = options.get("family", "gaussian")
    stvcm.fit("murders ~ s(year) + s(x_km, y_km, k=5)", data.head(340), family=family)
    seconds, fit = best_of(lambda: stvcm.fit(formula, data, **options), 1)
    assert fit.converged
    found = {"fit": seconds} | {step: best_of(getattr(fit, step), 1).seconds for step in steps}
    return found | {"peak_mb": peak_mb()}


def ours(repeats=3, **case):
    """Each figure's median over some processes, since short times are noisy."""
    command = [sys.executable, "-m", __spec__.name, "--measure", json.dumps(case)]
    runs = [run_fresh(command).result for _ in range(repeats)]
    return {key: median(run[key] for run in runs) for key in runs[0]}


def beside_bam(label, k=50, **size):
    mine = ours(5, k=k, error=True, **size)
    with tempfile.TemporaryDirectory() as folder:
        workload(**size).to_csv(path := Path(folder, "data.csv"), index=False)
        script = Path(__file__).with_name("bam.R")
        bam = run_r(script, path, k, size.get("family", "gaussian")).result
    ratio = bam["seconds"] / mine["seconds"]
    print(label, mine, bam, file=sys.stderr)
    return [
        label,
        f"{mine['rows']:,} by {bam['columns']:,}",
        f"{mine['seconds']:.2f} / {bam['seconds']:.1f}",
        f"{ratio:.1f}",
        f"{mine['peak_mb']:,.0f} / {bam['peak_mb']:,.0f}",
        f"{mine['error']:.4f} / {bam['error']:.4f}",
    ]


def print_beside_bam(rows):
    headings = ["Model", "Rows by coefficients", "Seconds, ours / bam", "Times faster"]
    print_table([*headings, "Peak MB, ours / bam", "Error, ours / bam"], rows)


def bam():
    print_beside_bam(
        [
            beside_bam("50 space knots"),
            beside_bam("100 space knots", k=100),
            beside_bam("Poisson counts", family="poisson"),
        ]
    )


def groups():
    print_beside_bam(
        [
            beside_bam("5 groups", providers=5),
            beside_bam("5 groups, a fifth of the rows dropped", providers=5, drop=0.2),
        ]
    )


def counties():
    income, steps = "log(income) ~", ["summary", "plot", "shape_tests", "interaction_tests"]
    murders = "murders ~ offset(log(population)) +"
    runs = {
        "Independent errors": (income, {}, steps),
        "Murders, negative binomial": (murders, {"family": "negative_binomial"}, []),
        '`correlation="auto"`': (income, {"correlation": "auto"}, steps),
    }
    rows = []
    for label, (left, options, own) in runs.items():
        found = ours(call="analysis", left=left, options=options, steps=own)
        rows.append([label, *map(found.get, ["fit", *steps, "peak_mb"])])
    print_table(["US counties, seconds", "fit", *steps, "Peak MB"], rows)


def growth():
    plain = ours(5, tests=True)
    five = ours(providers=5, drop=0.2)
    cases = [
        ("Ten times the places", ours(places=16_240), plain),
        ("200 space knots (5,600 coefficients)", ours(k=200), plain),
        ('`bs="mrf"` on 20,164 areas, with `k=200`', ours(call="areas"), plain),
        ("73,000 places (949,000 rows)", ours(places=73_000), plain),
        ("With `(1 | tract)` and `ar1=`", ours(serial=True), plain),
        ("All shape and interaction tests", {"seconds": plain["tests"]}, plain),
        ("A band over 21,112 place-times", {"peak_mb": plain["band_mb"]}, None),
        ("5 groups, separate variances", ours(providers=5, variance="separate"), plain),
        ("20 unbalanced groups, against 5", ours(providers=20, drop=0.2), five),
    ]
    print_table(
        ["Case", "Seconds", "Times the plain fit", "Peak MB"],
        [
            [label, r.get("seconds"), base and r["seconds"] / base["seconds"], r.get("peak_mb")]
            for label, r, base in cases
        ],
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        case = json.loads(sys.argv[2])
        print(json.dumps(globals()[case.pop("call", "measure")](**case)))
    else:
        print(hardware())
        parts = {"bam": bam, "growth": growth, "groups": groups, "counties": counties}
        for name in sys.argv[1:] or parts:
            print()
            parts[name]()
