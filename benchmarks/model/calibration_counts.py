"""Coverage of bands for Poisson counts with unequal exposures, and the size of the quick RLRT.

python -m benchmarks.model.calibration_counts [replicates] [workers]
"""

import sys

import numpy as np

import stvcm
from benchmarks.model import calibration_common as common
from benchmarks.model.calibration_common import CARRIERS, OVER, SHAPES

FORMULA = "cases ~ (income + black + hispanic) * (s(t, k=8) + s(x, y, k=30)) + offset(log(e))"
LEVEL = 0.2  # of each coefficient, which makes the mean count about 2


def replicate(seed):
    data, rng = common.panel(5, seed)
    truths = {CARRIERS[shape]: truth._replace(level=LEVEL) for shape, truth in SHAPES.items()}
    data["e"] = rng.lognormal(0, 0.5, common.PLACES)[data["tract"]]
    data["cases"] = rng.poisson(data["e"] * np.exp(common.predictor(data, truths)))
    fit = stvcm.fit(FORMULA, data, family="poisson")
    found = {"size": fit.rlrt("s(x,y):black", method="spectral", n_sim=common.DRAWS).pvalue}
    for kind, over in OVER.items():
        for shape, name in CARRIERS.items():
            band = fit.band(name, over, n_sim=common.DRAWS)
            found[f"{shape} {kind}"] = common.covers_truth(band, truths[name], data)
    return found


def rows(found):
    for case in found.columns.drop("size"):
        yield common.coverage_row("Poisson coverage", case, found[case])
    yield common.size_row("Poisson spectral RLRT size", "linear surface", found["size"])


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
