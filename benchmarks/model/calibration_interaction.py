"""Size and power of the interaction RLRT, and coverage of bands over space and time at once.

    python -m benchmarks.model.calibration_interaction [replicates] [workers]

In one fit every coefficient is separable. In another, one is and three are not.
"""

import sys

import stvcm
from benchmarks.harness import rate
from benchmarks.model import calibration_common as common
from benchmarks.model.calibration_common import Truth

TERMS = "(s(t, k=6) + s(x, y, k=20) + ti(t, x, y, k=(5, 15)))"
SIZES = {"hispanic": 0.0, "black": 0.08, "income": 0.14, "Intercept": 0.25}


def replicate(seed):
    data, rng = common.panel(2, seed)

    def fitted(covariates, sizes):
        truths = {name: Truth(1.0, 0.3, 0.3, size) for name, size in sizes.items()}
        data["access"] = common.predictor(data, truths) + rng.normal(size=len(data))
        return stvcm.fit(f"access ~ ({covariates}) * {TERMS}", data), truths

    fit, _ = fitted("income", {"Intercept": 0.0, "income": 0.0})
    found = {
        "separable": fit.rlrt("ti(t,x,y):income", n_sim=common.DRAWS).pvalue,
        "summary": fit.smooth_table().loc["ti(t,x,y):income", "pvalue"],
    }
    fit, truths = fitted("income + black + hispanic", SIZES)
    found |= fit.interaction_tests(n_sim=common.DRAWS)["pvalue"].to_dict()
    for label, at, name in (("whole", None, "income"), ("slice", {"t": 2010}, "Intercept")):
        band = fit.band(name, at=at, n_sim=common.DRAWS)
        found[label] = common.covers_truth(band, truths[name], data)
    return found


def rows(found):
    yield common.size_row("Summary size", "ti(t,x,y)", found["summary"])
    yield common.size_row("Interaction RLRT size", "all separable", found["separable"])
    yield common.size_row("Interaction RLRT size", "others interact", found["hispanic"])
    for name, size in SIZES.items():
        if size:
            power = rate(found[name] <= 0.05)
            yield "Interaction RLRT power", f"interaction {size}", power, ""
    for label, case in (("whole", "all place-times, 0.14"), ("slice", "the last year, 0.25")):
        yield common.coverage_row("Space-time band coverage", case, found[label])


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
