"""How often beta is called clearly positive when travel costs and crowding are unrelated.

    python -m benchmarks.access.exponent [number of simulations]

The costs come from one simulated region, and the people per site from an independent one on the
same map. Each keeps its own spatial correlation, and the true slope is zero.
"""

import sys
import warnings

import numpy as np
import statsmodels.api as sm

import stvcm
from benchmarks.harness import print_table, rate
from stvcm.access.exponent import distance_exponent

SIZES = [(100, 30), (500, 30), (500, 300)]  # communities and sites


def region(rng, homes, n_sites):
    """The locations' table, with people and sites drawn to three cities on a map that wraps."""
    cities, candidates = rng.random((3, 2)), rng.random((20 * n_sites, 2))

    def pull(points):
        offsets = (points[:, None] - cities + 0.5) % 1 - 0.5
        return 1 + 8 * np.exp(-0.5 * (offsets**2).sum(axis=2) / 0.1**2).sum(axis=1)

    chance = pull(candidates) ** 0.5
    sites = rng.choice(candidates, n_sites, replace=False, p=chance / chance.sum())
    people = {"x": homes[:, 0], "y": homes[:, 1], "population": 1000 * pull(homes)}
    return stvcm.accessibility(people, dict(zip("xy", sites.T, strict=True)), beta=1).locations


def trial(rng, n_homes, n_sites):
    homes = rng.random((n_homes, 2))
    first, second = (region(rng, homes, n_sites) for _ in range(2))
    cost = first[["travel_cost"]].to_numpy()
    weight = (second["population_rate"] / second["service_rate"]).to_numpy()[:, None]
    slope = distance_exponent(cost, weight, homes)
    naive = sm.RLM(np.log(weight), sm.add_constant(-np.log(cost))).fit().conf_int()[1]
    return slope.lower > 0, slope.lower <= 0 <= slope.upper, naive[0] <= 0 <= naive[1]


def main():
    count, rng = int(sys.argv[1]) if len(sys.argv) > 1 else 250, np.random.default_rng(0)
    warnings.filterwarnings("ignore", ".*over 4 bandwidths", stvcm.ModelWarning)
    rows = []
    for size in SIZES:
        outcomes = zip(*(trial(rng, *size) for _ in range(count)), strict=True)
        rows.append([*size, *map(rate, outcomes)])
    headings = ["Called positive", "95% interval covers 0", "The regression's own covers 0"]
    print_table(["Communities", "Sites", *headings], rows)


if __name__ == "__main__":
    main()
