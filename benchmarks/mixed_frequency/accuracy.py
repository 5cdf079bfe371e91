"""The mixed-frequency REML fit against mgcv's summation convention. Needs R.

python -m benchmarks.mixed_frequency.accuracy
"""

import tempfile
from pathlib import Path

import numpy as np

import stvcm
from benchmarks.harness import print_table, run_r
from stvcm.datasets import simulate_mixed_frequency

# bam takes rho as given, so its REML score is searched over rho.
BAM = """
library(mgcv)
low <- read.csv(commandArgs(TRUE)[1])
X <- matrix(read.csv(commandArgs(TRUE)[2])$x, nrow(low), byrow = TRUE)
knots <- list(X = quantile(unique(c(X)), seq(0, 1, length.out = 10), names = FALSE))
at <- function(rho) bam(y ~ z + w + s(X, bs = "cr", k = 10), data = c(low, list(X = X)),
                        knots = knots, rho = rho, AR.start = low$t == 1, method = "REML")
rho <- optimize(function(r) at(r)$gcv.ubre, c(-0.95, 0.98), tol = 1e-6)$minimum
b <- at(rho)
report(list(rho = rho, edf = sum(b$edf), params = unname(coef(b)[2:3]),
            bse = unname(sqrt(diag(b$Vp))[2:3]), fitted = unname(c(predict(b)))))
"""
CASES = {
    "Sine, rho 0.5": {"curve": lambda x: np.sin(2 * np.pi * x)},
    "Cubic, rho 0.9": {"curve": lambda x: x**3, "rho": 0.9},
    "Straight, rho -0.3": {"rho": -0.3},
}


def differences(options):
    low, high = simulate_mixed_frequency(30, 40, 12, **options)
    fit = stvcm.fit_mixed_frequency("y ~ s(x, k=10) + z + w", low, high, unit="unit", time="t")
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "low.csv"), Path(folder, "high.csv")]
        for table, file in zip((low, high), files, strict=True):
            table.to_csv(file, index=False)
        r = run_r(BAM, *files).result
    params, bse = fit.params[["z", "w"]], fit.bse[["z", "w"]]
    gaps = [
        (fit.fittedvalues - r["fitted"]) / low["y"].std(),
        (params - r["params"]) / bse,
        bse / r["bse"] - 1,
        fit.rho - r["rho"],
        fit.edf - r["edf"],
    ]
    return [f"{np.max(np.abs(gap)):.0e}" for gap in gaps]


if __name__ == "__main__":
    print_table(
        ["Truth", "Fitted / SD of y", "Coefficients / SE", "SE, relative", "rho", "edf"],
        [[name, *differences(options)] for name, options in CASES.items()],
    )
