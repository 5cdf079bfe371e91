"""A kernel fit of 3,000 points against mgwr's, each with its own search for the bandwidth.

Run ``python -m benchmarks.local.kernel_speed [gaussian|logit]``. Both run on one thread, and
mgwr's logit takes minutes.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from scipy.special import expit
from spglm.family import Binomial, Gaussian
from threadpoolctl import threadpool_limits

import stvcm
from benchmarks.harness import best_of, hardware, print_table

# The kernel, whether it adapts, and whether the effects vary. If not, the best windows are wide.
CASES = [
    ("bisquare", True, True),
    ("bisquare", True, False),
    ("bisquare", False, True),
    ("gaussian", True, True),
    ("gaussian", False, True),
]


def simulate(family, varying, rows=3000):
    rng = np.random.default_rng(0)
    (x, y), (a, b, c) = 100 * rng.random((2, rows)), rng.normal(size=(3, rows))
    mean = 0.5 * a + varying * (np.sin(x / 16) * b + (x + y - 100) / 100 * c)
    z = mean + rng.normal(size=rows) if family == "gaussian" else rng.random(rows) < expit(mean)
    return pd.DataFrame({"x": x, "y": y, "a": a, "b": b, "c": c, "z": z.astype(float)})


def ours(data, family, kernel, adaptive):
    options = {"family": family, "kernel": kernel, "adaptive": adaptive}
    return stvcm.fit_local("z ~ a + b + c", data, coords=("x", "y"), **options)


def theirs(data, family, kernel, adaptive):
    arrays = [data[columns].to_numpy() for columns in (["x", "y"], ["z"], ["a", "b", "c"])]
    options = {"kernel": kernel, "fixed": not adaptive, "n_jobs": 1}
    options["family"] = Gaussian() if family == "gaussian" else Binomial()
    return GWR(*arrays, Sel_BW(*arrays, **options).search(), **options).fit()


def compare(family, kernel, adaptive, varying):
    arguments = simulate(family, varying), family, kernel, adaptive
    seconds, fit = best_of(partial(ours, *arguments), 2)
    tests = best_of(lambda: fit.pvalues_adjusted, 1).seconds
    peer_seconds, peer = best_of(partial(theirs, *arguments), 1)
    name = f"{kernel}, {'adaptive' if adaptive else 'fixed'}"
    times = seconds, peer_seconds, peer_seconds / seconds, tests
    return family, name, "vary" if varying else "constant", *times, fit.aicc - peer.aicc


if __name__ == "__main__":
    print(hardware(), "\n")
    with threadpool_limits(1):
        rows = [compare(f, *case) for f in sys.argv[1:] or ["gaussian", "logit"] for case in CASES]
    times = ["fit_local, s", "mgwr, s", "Ratio", "pvalues_adjusted, s"]
    print_table(["Family", "Kernel", "Effects", *times, "AICc less mgwr's"], rows)
