"""Bands, tests and intervals for a new observation, in the families with a further parameter.

python -m benchmarks.model.calibration_families [replicates] [workers]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import stvcm
from benchmarks.harness import rate
from benchmarks.model import calibration_common as common
from stvcm.families import Family

ROWS, NEW = 300, 10
# The family that is fitted, the one that draws the response, and the latter's scale.
TRUTHS = {
    "tweedie": ("Tweedie(1.4)", 1.3),
    "beta": ("betar(8)", 1.0),
    "scaled_t": ("scat(c(4, 0.6))", 1.0),
    "quasi_poisson": ("Tweedie(1.01)", 3.0),
    "quasi_binomial": ("betar(4)", 1.0),
}


def curve(x):
    return 0.5 + 0.8 * np.sin(5 * x)


def replicate(seed):
    rng, found = np.random.default_rng([17, seed]), {}
    for name, (truth, scale) in TRUTHS.items():
        table = pd.DataFrame(rng.uniform(size=(ROWS + NEW, 2)), columns=["x", "noise"])
        eta = curve(table["x"].to_numpy())
        table["y"] = Family.read(truth).draw(rng, eta, np.ones(len(table)), scale)
        fit, new = stvcm.fit("y ~ s(x) + s(noise)", table[:ROWS], family=name), table[ROWS:]
        band = fit.band("Intercept", "x", n_sim=common.DRAWS)
        found[name, "converged"] = fit.converged
        found[name, "band"] = common.covers(band, curve(band.table["x"].to_numpy()))
        found[name, "RLRT"] = fit.rlrt("s(noise)", method="spectral", n_sim=common.DRAWS).pvalue
        found[name, "Wald"] = fit.smooth_table().loc["s(noise)", "pvalue"]
        if not name.startswith("quasi"):
            with warnings.catch_warnings(action="ignore", category=stvcm.ModelWarning):
                limits = fit.get_prediction(new, observation=True)  # some lie beyond the data
            found[name, "new"] = new["y"].between(limits["lower"], limits["upper"]).mean()
    return found


def rows(found):
    for name in TRUTHS:
        converged = f"{rate(found[name, 'converged']).value:.1%} converged"
        yield common.coverage_row("Band coverage", name, found[name, "band"], converged)
        for test in ("RLRT", "Wald"):
            yield common.size_row(f"{test} size", name, found[name, test])
        if (name, "new") in found:
            mean, error = found[name, "new"].mean(), found[name, "new"].sem()
            yield "New observations", name, f"{mean:.3f} ± {error:.3f}", ""


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
