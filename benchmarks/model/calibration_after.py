"""Coverage of bands for slopes, differences and single terms, and of intervals for new rows.

    python -m benchmarks.model.calibration_after [replicates] [workers]

Each fit has 600 rows, a random intercept of 30 levels, and a curve in x for each of three levels:
a line, and the same line with a weak and with a strong sine wave. The weak wave's bend is about two
standard errors, where REML often finds a line. Replicates take turns between `fit` and `gam`.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import stvcm
from benchmarks.model import calibration_common as common

ROWS, UNITS, TRIALS = 600, 30, 100
WAVES = {"line": 0.0, "weak": 0.35, "strong": 1.5}  # amplitudes, in SDs of a row's noise
FORMULA = "y ~ g + s(x, by=g) + (1 | unit)"


class Outcome(NamedTuple):
    family: str
    level: float  # of the linear predictor
    noise: float  # about a row's SD on that scale
    draw: object


OUTCOMES = {
    "Gaussian": Outcome("gaussian", 0, 1, lambda rng, eta: rng.normal(eta)),
    "Poisson": Outcome("poisson", 4, 0.135, lambda rng, eta: rng.poisson(np.exp(eta))),
    "negative binomial": Outcome(
        "negative_binomial",
        4,
        0.4,
        lambda rng, eta: rng.negative_binomial(7, 7 / (7 + np.exp(eta))),
    ),
    "gamma": Outcome("gamma", 0, 0.5, lambda rng, eta: rng.gamma(4, np.exp(eta) / 4)),
    "binomial": Outcome(
        "binomial", 0, 0.2, lambda rng, eta: rng.binomial(TRIALS, expit(eta)) / TRIALS
    ),
    # The waves are smaller here than the noise of 2 would make them, or they would reach 0 and 1.
    "binary": Outcome("binomial", 0, 1.3, lambda rng, eta: rng.binomial(1, expit(eta))),
}


def curve(x, wave):
    return 0.5 * x + wave * np.sin(2 * np.pi * x)


def slope(x, wave):
    return 0.5 + 2 * np.pi * wave * np.cos(2 * np.pi * x)


def draw_rows(rng, outcome, effects):
    data = pd.DataFrame({"x": rng.uniform(size=ROWS), "g": np.resize(list(WAVES), ROWS)})
    data = data.assign(unit=rng.integers(len(effects), size=ROWS), trials=TRIALS)
    signal = curve(data["x"], data["g"].map(WAVES)) + effects[data["unit"]]
    return data.assign(y=outcome.draw(rng, outcome.level + outcome.noise * signal.to_numpy()))


def band_coverage(fit, data, noise):
    for level, wave in WAVES.items():
        name, options = f"g[{level}]", {"n_sim": common.DRAWS}
        band = fit.band(name, derivative=1, **options)
        yield ("slope", level), common.covers(band, noise * slope(band.table["x"], wave))
        if wave:
            band = fit.band(name, versus="g[line]", **options)
            gap = curve(band.table["x"], wave) - curve(band.table["x"], 0)
            yield ("difference", level), common.covers(band, noise * gap)
        band = fit.band(f"s(x):{name}", **options)
        centred = curve(band.table["x"], wave) - curve(data["x"], wave).mean()
        yield ("term", level), common.covers(band, noise * centred)


def replicate(seed):
    rng, found = np.random.default_rng([17, seed]), {}
    warnings.simplefilter("ignore", stvcm.ModelWarning)  # a few new rows lie just outside the data
    for name, outcome in OUTCOMES.items():
        effects = rng.normal(0, 0.7, UNITS)
        data, weights = draw_rows(rng, outcome, effects), "trials" if name == "binomial" else None
        entry = (stvcm.fit, stvcm.gam)[seed % 2]
        fit = entry(FORMULA, data, family=outcome.family, weights=weights, progress=False)
        found |= {(name, *key): hit for key, hit in band_coverage(fit, data, outcome.noise)}
        if name == "binary":  # its interval is 0 to 1
            continue
        for case, own, exclude in (
            ("known unit", effects, None),
            ("unit left out", rng.normal(0, 0.7, ROWS), "(1|unit)"),
        ):
            new = draw_rows(rng, outcome, own).head(60)
            limits = fit.get_prediction(new, observation=True, exclude=exclude)
            found[name, "new row", case] = new["y"].between(limits["lower"], limits["upper"]).mean()
    return found


def rows(found):
    for (name, kind, case), values in found.items():
        if kind == "new row":
            result = f"{values.mean():.3f} ± {values.sem():.3f}"
            yield "Interval for a new row", f"{name}, {case}", result, ""
        else:
            beside = f"fit {values[::2].mean():.3f}, gam {values[1::2].mean():.3f}"
            yield common.coverage_row(f"Band for a {kind}", f"{name}, {case}", values, beside)


if __name__ == "__main__":
    common.main(__doc__, sys.modules[__name__])
