"""Coverage of joint bands over groups, and the size of the test that groups differ.

    python -m benchmarks.model.calibration_groups [replicates] [workers]

Four groups, each of which loses a fifth of its rows at random. They differ strongly in the
intercept, weakly in the coefficient of income, and not at all in that of black.
"""

import sys

import numpy as np
import pandas as pd

import stvcm
from benchmarks.harness import rate
from benchmarks.model import calibration_common as common
from benchmarks.model.calibration_common import Truth

FORMULA = "access ~ (income + black) * (s(t, k=8) + s(x, y, k=20)) | provider"
TRUTHS = {
    provider: {
        "Intercept": Truth(1 + 0.3 * shift, 0.3 - 0.2 * shift, 0.2 + 0.2 * shift),
        "income": Truth(1.0, 0.3, 0.07 + 0.05 * shift),
        "black": Truth(1.0, 0.3, 0.2),
    }
    for provider, shift in zip("abcd", (-1, -0.5, 0, 1.5), strict=True)
}
CASES = {"Intercept": "strongly", "income": "weakly", "black": "not at all"}


def replicate(seed):
    places, rng = common.panel(3, seed)
    data = pd.concat(
        places.assign(provider=provider, access=common.predictor(places, truths))
        for provider, truths in TRUTHS.items()
    ).sample(frac=0.8, random_state=rng, ignore_index=True)
    data["access"] += rng.normal(size=len(data))
    fit = stvcm.fit(FORMULA, data)

    def covered(name, over, **options):
        band = fit.band(name, over, group="all", n_sim=common.DRAWS, **options)
        grid = band.table[band.table["provider"] == "b"]
        truth = np.array([truths[name].at(grid, places) for truths in TRUTHS.values()])
        if "versus" in options:
            truth = truth[1:] - truth[0]
        elif "deviation" in options:
            truth = truth - truth.mean(axis=0)
        return common.covers(band, truth.ravel())

    return {
        **{name: covered(name, "t") for name in CASES},
        "plug-in": covered("income", "t", method="plugin"),
        "Bonferroni": covered("income", "t", joint="bonferroni"),
        "deviations": covered("income", "t", deviation=True),
        "differences": covered("income", "t", versus="a"),
        "surfaces": covered("income", ("x", "y")),
        "size": fit.group_test("black", n_sim=common.DRAWS).pvalue,
        "summary": fit.smooth_table().loc["s(x,y):black|provider", "pvalue"],
    }


def rows(found):
    for name, case in CASES.items():
        others = ("plug-in", "Bonferroni") if name == "income" else ()
        beside = ", ".join(f"{other} {rate(found[other])}" for other in others)
        yield common.coverage_row("Joint coverage", f"curves differ {case}", found[name], beside)
    for case in ("deviations", "differences", "surfaces"):
        yield common.coverage_row("Joint coverage", f"weak {case}", found[case])
    yield common.size_row("Group test size", "equal coefficients", found["size"])
    yield common.size_row("Summary size", "s(x,y)|provider", found["summary"])


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
