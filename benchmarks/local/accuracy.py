"""fit_local against brute force and the paper's formulas, at every Baltimore house.

python -m benchmarks.local.accuracy
"""

import sys
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf

import stvcm
from benchmarks.harness import print_table
from stvcm.datasets import load_baltimore

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import local_reference as reference

HOUSES, XY = load_baltimore(), ["x", "y"]
MODELS = {
    "probit": ("ac ~ price + age", smf.probit),
    "logit": ("ac ~ price + age", smf.logit),
    "gaussian": ("sqft ~ price + age", smf.ols),
}


def largest(values):
    return f"{np.abs(np.asarray(values)).max():.0e}"


def compare(family):
    formula, peer = MODELS[family]
    model = peer(formula, HOUSES)
    X, y, points = model.exog, model.endog, HOUSES[XY].to_numpy()

    def fit(data=HOUSES, **options):
        return stvcm.fit_local(formula, data, coords=XY, family=family, **options)

    local = fit()
    found = local.diagnostics
    squares = [reference.squared_distances(points, focal) for focal in points]
    gap = found["loglik"] - [reference.brute_force(family, X, y, d2) for d2 in squares]
    errors = None  # the paper gives the information matrix for binary outcomes only
    if family != "gaussian":
        covariances = [
            reference.paper_covariance(family, X, *point)
            for point in zip(squares, local.params.to_numpy(), found["gamma"], strict=True)
        ]
        ours = np.column_stack([local.bse, found["gamma_se"]])
        errors = largest(ours / np.sqrt([np.diag(c) for c in covariances]) - 1)
    rescaled = fit(HOUSES.assign(x=1000 * HOUSES["x"], y=1000 * HOUSES["y"]))
    return [
        family,
        f"{(found['status'] == 'converged').sum()} of {len(found)}",
        largest(gap),
        errors,
        largest(fit(gamma=0).params / model.fit(disp=0).params - 1),
        largest((rescaled.params - local.params) / local.bse),
    ]


if __name__ == "__main__":
    others = ["SE, relative", "gamma=0, statsmodels", "Unit times 1,000, in SE"]
    print_table(
        ["Family", "Converged", "Log likelihood, brute force", *others], map(compare, MODELS)
    )
