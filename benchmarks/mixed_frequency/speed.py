"""The homogeneity test against a plain loop of least-squares fits, and its memory at scale.

python -m benchmarks.mixed_frequency.speed
"""

import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import stvcm
from benchmarks.harness import best_of, hardware, print_table
from stvcm.datasets import simulate_mixed_frequency
from stvcm.mixed_frequency.slopes import mean_gap

RESAMPLES = REPLICATES = 200


def plain_loop(low, rng):
    """The bootstrap standard errors for one data set. It is spared the refit and the statistic."""
    errors = []
    for z, y in zip(*(low[c].to_numpy().reshape(50, 50) for c in ("z", "y")), strict=True):
        X = np.column_stack([np.ones(50), z])
        slopes = []
        for _ in range(RESAMPLES):
            rows = rng.integers(50, size=50)
            slopes.append(np.linalg.lstsq(X[rows], y[rows], rcond=None)[0][1])
        errors.append(np.std(slopes, ddof=1))
    return errors


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fitted(low, high):
    return stvcm.fit_mixed_frequency("y ~ s(x) + z + w", low, high, unit="unit", time="t")


def main():
    print(hardware(), "\n")
    rng = np.random.default_rng(0)
    low, high = simulate_mixed_frequency(50, 50, 12)
    fit = fitted(low, high)
    # The loop is timed on one data set. A test needs the observed one and every replicate.
    loop = best_of(lambda: plain_loop(low, rng)).seconds * (REPLICATES + 1)
    rows = []
    for name, across in [("z", "unit"), ("z", "time"), ("rho", "unit")]:
        options = {"n_boot": RESAMPLES, "n_sim": REPLICATES, "progress": False}
        ours = best_of(partial(fit.homogeneity_test, name, across, **options)).seconds
        rows.append([f"{name} across {across}", f"{ours:.3f}", loop, loop / ours])
    size = "Test of 50 units by 50 periods by 12 sub-periods"
    print_table([size, "Seconds", "Plain loop, seconds", "Times faster"], rows)

    rows = []
    lower = rng.normal(size=(5000, 1))
    large = fitted(*simulate_mixed_frequency(5000, 10, 4))
    for what, function in [
        ("The gap statistic", lambda: mean_gap(lower, lower + 1)),
        ("A whole test of 10 periods", lambda: large.homogeneity_test("z", progress=False)),
    ]:
        peak = peak_megabytes(function)
        rows.append([what, f"{peak:.1f}", f"{best_of(function, 1).seconds:.3f}"])
    print()
    print_table(["At 5,000 units", "Peak MB", "Seconds"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
