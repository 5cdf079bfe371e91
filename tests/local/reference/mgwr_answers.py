"""Write mgwr_answers.json: what mgwr finds on the Baltimore houses.

python tests/local/reference/mgwr_answers.py
"""

import json
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from spglm.family import Binomial, Gaussian

from stvcm.datasets import load_baltimore

HOUSES = load_baltimore()
MODELS = {"gaussian": ("price", ["sqft", "age"]), "logit": ("ac", ["price", "age"])}
BANDWIDTHS = {
    ("bisquare", True): 110,
    ("bisquare", False): 70.0,
    ("gaussian", True): 40,
    ("gaussian", False): 20.0,
}
EVERY = 15  # houses, at which the coefficients are kept


def rounded(values):
    return [[float(f"{value:.9g}") for value in row] for row in values[::EVERY]]


def answers(family, kernel, adaptive):
    response, covariates = MODELS[family]
    points, y, X = (HOUSES[c].to_numpy(float) for c in (["x", "y"], [response], covariates))
    options = {"kernel": kernel, "fixed": not adaptive, "n_jobs": 1}
    options["family"] = Gaussian() if family == "gaussian" else Binomial()

    def fit(bandwidth):
        # By default mgwr stops as soon as any one coefficient moves by less than 1e-5.
        return GWR(points, y, X, bandwidth, **options).fit(tol=1e-12, max_iter=100)

    bandwidth = BANDWIDTHS[kernel, adaptive]
    given, searched = fit(bandwidth), Sel_BW(points, y, X, **options).search()
    found = {
        "formula": f"{response} ~ {' + '.join(covariates)}",
        "options": {"family": family, "kernel": kernel, "adaptive": adaptive},
        "bandwidth": bandwidth,
        "params": rounded(given.params),
        "bse": rounded(given.bse),
        "aicc": given.aicc,
        "edf": given.tr_S,
        "searched_bandwidth": searched,
        "searched_aicc": fit(searched).aicc,
    }
    if family == "gaussian":
        found["cv"] = np.mean((given.resid_response / (1 - given.influ.ravel())) ** 2)
    return found


if __name__ == "__main__":
    cases = [answers(family, *kernel) for family, kernel in product(MODELS, BANDWIDTHS)]
    lines = ",\n".join(json.dumps(case, default=float) for case in cases)
    head = f'{{"mgwr": "{version("mgwr")}", "every": {EVERY}, "cases": [\n'
    Path(__file__).with_suffix(".json").write_text(head + lines + "\n]}\n")
