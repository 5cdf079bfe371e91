"""What the calibration scripts of `stvcm.fit` share: known truths, and running replicates."""

from __future__ import annotations

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the replicates are what runs in parallel

import numpy as np
import pandas as pd

from benchmarks.harness import print_table, rate
from stvcm.datasets import simulate_panel
from stvcm.runtime import run_tasks

PLACES, TIMES = 300, 15
OVER = {"curve": "t", "surface": ("x", "y")}
DRAWS = 1999  # for each band and test: fewer than by default, which only adds noise
HEADINGS = ("Quantity", "Case", "Result", "Beside it")


class Truth(NamedTuple):
    """A coefficient: a level, and the sizes of its linear, wavy and interacting parts."""

    level: float = 1.0
    slope: float = 0.0
    wave: float = 0.0
    interaction: float = 0.0

    def curve(self, table):
        u = _unit_time(table)
        return self.slope * (u - 0.5) + self.wave * np.sin(2 * np.pi * u)

    def surface(self, table):
        x, y = _unit_square(table)
        wave = np.sin(1.5 * np.pi * x) * np.cos(1.5 * np.pi * y)
        return self.slope * (x - y) / 2 + 1.4 * self.wave * wave

    def at(self, table, data):
        """The coefficient at a band's points, averaged over the variables that those lack."""
        timed, placed = "t" in table, "x" in table
        curve = self.curve(table) if timed else self.curve(data).mean()
        surface = self.surface(table) if placed else self.surface(data).mean()
        local = 0
        if timed and placed:  # a trend and a cycle that differ by place, with zero margins
            for over_time, over_places in ((_trend, _ridge), (_cycle, _tilt)):
                in_time = over_time(table) - over_time(data).mean()
                local += in_time * (over_places(table) - over_places(data).mean())
        return self.level + curve + surface + self.interaction * local


def _unit_time(table):
    return (table["t"].to_numpy() - 1996) / (TIMES - 1)


def _unit_square(table):
    return table["x"].to_numpy() / 400, table["y"].to_numpy() / 400


def _trend(table):
    return 2 * _unit_time(table)


def _cycle(table):
    return np.cos(2 * np.pi * _unit_time(table))


def _ridge(table):
    return np.cos(np.pi * _unit_square(table)[0])


def _tilt(table):
    return np.sin(np.pi * _unit_square(table)[1])


# With unit noise a basis function's coefficient has a standard error of 0.015, and the weak
# wave's nonlinear part is two to three times that: just where REML often finds a straight line.
SHAPES = {
    "constant": Truth(),
    "linear": Truth(slope=0.3),
    "weakly nonlinear": Truth(slope=0.3, wave=0.07),
    "strongly nonlinear": Truth(slope=0.3, wave=0.5),
}
CARRIERS = dict(zip(SHAPES, ("hispanic", "black", "income", "Intercept"), strict=True))


def panel(study, seed):
    """New places and covariates, and a generator for the errors."""
    rng = np.random.default_rng([study, seed])
    data = simulate_panel(PLACES, TIMES, seed=int(rng.integers(2**32)))
    return data[["tract", "t", "x", "y", "income", "black", "hispanic"]].copy(), rng


def predictor(data, truths):
    return sum(truth.at(data, data) * data.get(name, 1.0) for name, truth in truths.items())


def covers(band, truth):
    table = band.table
    return bool((table["lower"].to_numpy() <= truth).all() and (table["upper"] >= truth).all())


def covers_truth(band, truth, data):
    return covers(band, truth.at(band.table, data))


def coverage_row(quantity, case, outcomes, beside=""):
    return quantity, case, rate(outcomes), beside


def size_row(quantity, case, pvalues):
    return quantity, case, rate(pvalues <= 0.05), ""


def main(description, *studies):
    """Run modules that have `replicate(seed)` and `rows(outcomes)`, and print one table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("replicates", nargs="?", type=int, default=500)
    parser.add_argument("workers", nargs="?", type=int, default=1)
    options = parser.parse_args()
    rows = []
    with ProcessPoolExecutor(options.workers) if options.workers > 1 else nullcontext() as pool:
        for study in studies:
            outcomes = run_tasks(study.replicate, range(options.replicates), executor=pool)
            rows += study.rows(pd.DataFrame(outcomes))
    print(f"{options.replicates} replicates; ± is one Monte Carlo standard error.\n")
    print_table(HEADINGS, rows)
