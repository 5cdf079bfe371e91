"""Bands and the interaction RLRT with AR(1) errors at 0.7 and a random intercept for each place.

python -m benchmarks.model.calibration_serial [replicates] [workers]
"""

import sys

import numpy as np

import stvcm
from benchmarks.model import calibration_common as common
from benchmarks.model.calibration_common import CARRIERS, OVER, PLACES, SHAPES, TIMES

FORMULA = "access ~ income * (s(t, k=8) + s(x, y, k=20)) + income:ti(t, x, y, k=(5, 12))"
RHO, PLACE_SD = 0.7, 0.5
CASES = ("weakly nonlinear", "strongly nonlinear")


def replicate(seed):
    data, rng = common.panel(4, seed)
    errors = rng.normal(size=(PLACES, TIMES))
    for t in range(1, TIMES):
        errors[:, t] = RHO * errors[:, t - 1] + np.sqrt(1 - RHO**2) * errors[:, t]
    errors += rng.normal(0, PLACE_SD, (PLACES, 1))
    truths = {CARRIERS[shape]: SHAPES[shape] for shape in CASES}
    data["access"] = common.predictor(data, truths) + errors.ravel()
    fit = stvcm.fit(FORMULA + " + (1 | tract)", data, ar1=("tract", "t"))
    found = {"size": fit.rlrt("ti(t,x,y):income", n_sim=common.DRAWS).pvalue}
    for shape in CASES:
        for kind, over in OVER.items():
            band = fit.band(CARRIERS[shape], over, n_sim=common.DRAWS)
            found[f"{shape} {kind}"] = common.covers_truth(band, SHAPES[shape], data)
    return found


def rows(found):
    for case in found.columns.drop("size"):
        yield common.coverage_row("AR(1) coverage", case, found[case])
    yield common.size_row("AR(1) interaction RLRT size", "separable", found["size"])


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
