"""Time, peak memory and coefficient error of `stvcm.fit`, beside mgcv's bam(discrete=TRUE).

    python -m benchmarks.model.speed [bam] [growth] [groups]

With no argument all three parts run. "groups" takes bam about a quarter of an hour and 10 GB.
Every fit is timed once, in a process of its own, after its libraries have loaded. It needs Linux.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import stvcm
from benchmarks.harness import hardware, print_table, run_fresh, run_r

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


def measure(k=50, variance="shared", tests=False, **size):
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
    parts = data.groupby("provider") if "provider" in data else [(None, data)]
    squares = sum(
        ((fit.coefficient(name, rows, group=g)["estimate"] - rows[f"true_{name}"]) ** 2).sum()
        for g, rows in parts
        for name in NAMES
    )
    return result | {"error": np.sqrt(squares / len(data) / len(NAMES))}


def ours(**case):
    return run_fresh([sys.executable, "-m", __spec__.name, "--measure", json.dumps(case)]).result


def beside_bam(label, k=50, **size):
    mine = ours(k=k, **size)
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


def growth():
    plain, five = ours(tests=True), ours(providers=5, drop=0.2)
    cases = [
        ("Ten times the places", ours(places=16_240), plain),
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
        print(json.dumps(measure(**json.loads(sys.argv[2]))))
    else:
        print(hardware())
        parts = {"bam": bam, "growth": growth, "groups": groups}
        for name in sys.argv[1:] or parts:
            print()
            parts[name]()
