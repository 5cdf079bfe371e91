"""The size of the bootstrap RLRT, and the size and power of the check of k.

    python -m benchmarks.model.small_tests [replicates] [workers]

The panels have 60 places by 8 times, since each bootstrap replicate costs two fits.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import stvcm
from benchmarks.harness import print_table, rate

SMOOTHS = "s(t, k=4) + s(x, y, k=8) + ti(t, x, y)"


def rejections(seed):
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    data, rng = stvcm.datasets.simulate_panel(60, 8, seed=seed), np.random.default_rng([1, seed])
    separable = 0.3 * np.sin((data["t"] - 1996) / 2) + 0.3 * np.cos(data["x"] / 150)
    data["count"] = rng.poisson(np.exp(1 + separable))
    data["yes"] = rng.logistic(size=len(data)) < 2 * separable
    data["z"], noise = rng.uniform(size=len(data)), rng.normal(size=len(data))

    def bootstrap(response, family):
        fit = stvcm.fit(f"{response} ~ {SMOOTHS}", data, family=family)
        return fit.rlrt("ti(t,x,y)", n_sim=19, seed=seed).pvalue <= 0.05

    def k_check(ripple):
        data["r"] = np.sin(3 * data["z"]) + ripple * np.sin(25 * data["z"]) + noise
        return stvcm.fit("r ~ s(z, k=6)", data).check(seed=seed).basis["pvalue"].min() <= 0.05

    return {
        ("Bootstrap RLRT of `ti()`, 19 refits", "Poisson, separable"): bootstrap(
            "count", "poisson"
        ),
        ("Bootstrap RLRT of `ti()`, 19 refits", "binary, separable"): bootstrap("yes", "binomial"),
        ("Check of `k`", "`k` suffices"): k_check(0),
        ("Check of `k`", "a ripple of amplitude 0.25 is missed"): k_check(0.25),
    }


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    workers = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    with ProcessPoolExecutor(workers) as pool:
        found = list(pool.map(rejections, range(replicates), chunksize=5))
    print_table(
        ["Test", "Truth", "Rejects at 5%"],
        [[*case, rate(row[case] for row in found)] for case in found[0]],
    )
