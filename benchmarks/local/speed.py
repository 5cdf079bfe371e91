"""Speed and memory of fit_local, against a loop of scipy.optimize.minimize and against mgwr.

Run ``python -m benchmarks.local.speed``; mgwr is timed if it is installed. The longer loops are
timed on a sample of the focal points, at least 150, and scaled up.
"""

import importlib.util
import sys

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_ndtr
from threadpoolctl import threadpool_limits

import stvcm
from benchmarks.harness import best_of, hardware, print_table, run_fresh
from stvcm.datasets import load_lucas_houses

CASES = [(673, 2, 1), (673, 8, 3), (3000, 2, 10), (3000, 8, 20)]  # rows, covariates, thinning


def simulate(rows, covariates):
    rng = np.random.default_rng(0)
    points, z = rng.random((rows, 2)), rng.normal(size=(rows, covariates))
    noise = rng.normal(size=rows) * np.exp(((points - 0.3) ** 2).sum(axis=1))
    event = z @ np.resize([1, -0.7], covariates) * np.sqrt(2 / covariates) - 0.3 + noise > 0
    return points, z, event.astype(float)


def scipy_loop(points, z, event, start, every, exact_gradient):
    """BFGS on the paper's likelihood at each focal point, from the global fit."""
    signed = np.column_stack([np.ones(len(z)), z]) * (2 * event - 1)[:, None]

    def loss(theta, d2):
        weight = np.exp(-theta[-1] * d2)
        t = signed @ theta[:-1] * weight
        terms = log_ndtr(t)
        if not exact_gradient:
            return -terms.sum()
        mills = np.exp(-t * t / 2 - terms) / np.sqrt(2 * np.pi)
        return -terms.sum(), np.append(-(mills * weight) @ signed, mills @ (t * d2))

    squares = (((points - focal) ** 2).sum(axis=1) for focal in points[::every])
    with np.errstate(all="ignore"):
        return np.array([-minimize(loss, start, (d2,), jac=exact_gradient).fun for d2 in squares])


def mgwr_seconds(points, z, event):
    """One binomial fit with a given bandwidth: mgwr's search for one would take many."""
    if importlib.util.find_spec("mgwr") is None:
        return "not installed"
    from mgwr.gwr import GWR
    from spglm.family import Binomial

    model = GWR(points, event[:, None], z, len(z) // 2, family=Binomial(), n_jobs=1)
    return best_of(model.fit, 2).seconds  # the first call also pays for start-up


def compare(rows, covariates, every):
    points, z, event = simulate(rows, covariates)
    table = pd.DataFrame(z).add_prefix("z")
    formula = "event ~ " + " + ".join(table.columns)
    table = table.assign(event=event, x=points[:, 0], y=points[:, 1])
    ours, local = best_of(lambda: stvcm.fit_local(formula, table, coords=("x", "y")))
    start = np.append(local.global_fit.params, 0)
    plain, loglik = best_of(lambda: scipy_loop(points, z, event, start, every, False), 1)
    exact = best_of(lambda: scipy_loop(points, z, event, start, every, True), 1).seconds
    if (loglik - local.diagnostics["loglik"][::every]).max() > 1e-4:
        raise AssertionError("The loop found a higher likelihood than fit_local.")
    ratio, peer = plain * every / ours, mgwr_seconds(points, z, event)
    return rows, covariates, ours, plain * every, ratio, exact * every / ours, peer


def large_fit():
    houses = load_lucas_houses()
    formula = "attached_garage ~ log(price) + log(living_area) + year_built"
    at = houses.sample(2000, random_state=0)
    print(stvcm.fit_local(formula, houses, coords=("x", "y"), at=at))


def main():
    print(hardware(), "\n")
    with threadpool_limits(1):
        rows = [compare(*case) for case in CASES]
    times = ["fit_local, s", "SciPy loop, s", "Ratio", "Ratio, exact gradient"]
    print_table(["Points", "Covariates", *times, "mgwr, s"], rows)
    run = run_fresh([sys.executable, "-m", __spec__.name, "large"])
    print()
    print_table(
        ["Workload", "Seconds", "Peak MB"],
        [["25,357 sales, 2,000 focal points", run.seconds, run.peak_mb]],
    )


if __name__ == "__main__":
    large_fit() if sys.argv[1:] == ["large"] else main()
