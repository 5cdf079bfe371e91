"""Speed and memory of fit_bayes. Needs R with rjags and jsonlite; takes about four minutes.

python -m benchmarks.bayes.speed
"""

import json
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import stvcm
from benchmarks.harness import hardware, print_table, run_fresh

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from bayes_jags import COVARIATES, FIXED, arviz, fit_murders, our_draws, run_jags

SEVEN = [*COVARIATES, "np.log(density)", "pct_age10_19", "pct_age20_29"]


def timed(**options):
    """A fit to the murders on one core, and its time with tuning and diagnostics."""
    with ThreadPoolExecutor(1) as one:
        start = time.perf_counter()
        fit = fit_murders(executor=one, **options)
    return fit, time.perf_counter() - start


def full_model():
    """The paper's model, at the size for which the paper gives a time."""
    fit, seconds = timed(covariates=SEVEN, overdispersion=False, tune=2500, draws=4500, thin=5)
    fixed = fit.diagnostics().xs("fixed", level="effect")
    rhat, ess = fixed["rhat"].max(), fixed["ess_bulk"].min()
    size = "50,000 iterations in two chains; 46 areas, 10 years, 8 coefficients; one core"
    return [
        (size, f"{seconds:.0f} s"),
        ("Largest R-hat of its fixed effects", f"{rhat:.3f}"),
        ("Fewest effective draws of its fixed effects", f"{ess:,.0f}"),
    ]


def against_jags():
    def pace(draws, seconds):
        ess = {name: arviz().ess(values) / seconds for name, values in draws.items()}
        return min(ess[name] for name in FIXED), min(ess[n] for n in ess if n.endswith("_sd"))

    name = "Model 1, effective draws per second of the slowest {}"
    if not shutil.which("Rscript"):
        return [(name.format("fixed effect"), "R is not installed")]
    settings = {"tune": 500, "draws": 2500}
    fit, seconds = timed(model=1, overdispersion=False, chains=1, **settings)
    ours, theirs = pace(our_draws(fit), seconds), []
    for form, glm in (("matrix", False), ("eigen", True), ("marginal", False)):
        draws, report = run_jags(form, glm=glm, **settings)
        theirs.append(pace(draws, report["seconds"]))
    return [
        (name.format(what), f"{a:,.0f}, against JAGS's {b:.1f}")
        for what, a, b in zip(
            ("fixed effect", "variance"), ours, np.max(theirs, axis=0), strict=True
        )
    ]


def seconds_per_area(side):
    """On a square lattice, the time of one iteration with every effect included."""
    rng, cells = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    pairs = [(cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])]
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    data = pd.DataFrame({"i": cells.repeat(10), "t": np.tile(range(10), cells.size), "e": 10.0})
    data[["a", "b"]] = rng.normal(size=(len(data), 2))
    data["y"] = rng.poisson(10 * np.exp(0.3 * data["a"] * (data["i"] % side > side / 2)))
    options = {"area": "i", "time": "t", "expected": "e", "select": False, "chains": 1, "draws": 20}
    sweeps, times = 500_000 // cells.size, []
    for tune in (0, sweeps):
        start = time.perf_counter()
        stvcm.fit_bayes("y ~ a + b", data, adjacency=edges, tune=tune, **options)
        times.append(time.perf_counter() - start)
    return (times[1] - times[0]) / sweeps / cells.size


def scaling():
    small, large = seconds_per_area(10), seconds_per_area(50)
    figure = f"{1e6 * small:.1f} and {1e6 * large:.1f} microseconds"
    return [("Time per area and iteration, at 100 and at 2,500 areas", figure)]


def fresh(env=None, **options):
    return run_fresh(
        [sys.executable, "-m", __spec__.name, json.dumps({"tune": 0, "chains": 1} | options)], env
    )


def memory():
    few, many = (fresh(covariates=["income"], truncation=50, draws=n) for n in (2500, 7500))
    return [("Peak memory per kept draw", f"{(many.peak_mb - few.peak_mb) / 5:.1f} kB")]


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (fresh({"NUMBA_CACHE_DIR": folder}, draws=20).seconds for _ in range(2))
    name = "A tiny fit in a new process: the first ever, and later ones"
    return [(name, f"{cold:.0f} s, {warm:.1f} s")]


if __name__ == "__main__":
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # short runs; R-hat is in the table
    if len(sys.argv) > 1:
        fit_murders(**json.loads(sys.argv[1]))
    else:
        fit_murders(draws=20, tune=0)  # load the compiled sampler
        rows = [*full_model(), *against_jags(), *scaling(), *memory(), *start_up()]
        print_table(["Measure", "Figure"], rows)
        print(f"\n{hardware()}")
