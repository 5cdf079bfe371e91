"""Published mgcv models, pasted into stvcm.gam: the differences from mgcv, and both times.

    python -m benchmarks.model.published FOLDER

FOLDER holds CSV files from the R packages gamair, HRW, SemiPar, stgam and sdmTMB, and from Pedersen
et al. (2019); they are not ours to bundle. Its models.json lists each model's name, csv, formula,
family, knots and factor_columns, and any gam_args or gamm. It needs R.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stvcm
from benchmarks.harness import best_of, hardware, print_table, run_r

MGCV = """
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
report(lapply(jsonlite::read_json(file.path(folder, "models.json")), function(model) {
  data <- read.csv(file.path(folder, model$csv))
  for (name in model$factor_columns) data[[name]] <- factor(data[[name]])
  arguments <- c(list(as.formula(model$formula), data = data, method = "REML",
                      family = eval(str2lang(model$family))), model$gam_args)
  if (length(model$knots)) arguments$knots <- lapply(model$knots, unlist)
  mixed <- length(model[["gamm"]]) > 0
  if (mixed) arguments$correlation <- eval(str2lang(paste0("nlme::", model$gamm$correlation)))
  call <- function() do.call(if (mixed) gamm else gam, arguments)
  seconds <- system.time(fit <- call())[["elapsed"]]
  if (seconds < 1) seconds <- min(seconds, system.time(call())[["elapsed"]])
  if (mixed) fit <- fit$gam
  list(seconds = seconds, mean = as.vector(predict(fit, type = "response")),
       se = as.vector(predict(fit, se.fit = TRUE)$se.fit),
       sd = sd(fit$y), sp = I(unname(fit$sp)))
}))
"""


def compare(folder, model, theirs):
    data = pd.read_csv(folder / model["csv"])
    data = data.astype(dict.fromkeys(model["factor_columns"] or [], "category"))
    options = {"family": model["family"], "knots": model["knots"] or None}
    options |= model.get("gam_args") or {}
    if model.get("gamm"):  # corAR1(form=~1|unit) counts rows, whatever their times
        unit = model["gamm"]["correlation"].partition("|")[2].strip(") ")
        data, options["ar1"] = data.assign(row=np.arange(len(data))), (unit, "row")
    seconds, fit = best_of(lambda: stvcm.gam(model["formula"], data, **options), 2)
    mean = np.abs(fit.fittedvalues - theirs["mean"]).max() / theirs["sd"]
    se = np.abs(fit.get_prediction(which="linear")["se"] / theirs["se"] - 1).max()
    gain = None
    if mean > 1e-3 or se > 0.01:  # is it the search, or the model?
        sp = [-1] * len(theirs["sp"]) if '"fs"' in model["formula"] else theirs["sp"]
        gain = fit.llf - stvcm.gam(model["formula"], data, sp=sp, **options).llf
    return model["name"], mean, se, gain, seconds, theirs["seconds"]


def main():
    folder = Path(sys.argv[1])
    warnings.simplefilter("ignore", stvcm.ModelWarning)
    models = json.loads((folder / "models.json").read_text())
    rows = [compare(folder, *pair) for pair in zip(models, run_r(MGCV, folder).result, strict=True)]
    print(hardware())
    headings = ["Model", "Fitted / SD", "SE, relative", "REML log likelihood, ours less at its sp"]
    print_table([*headings, "Seconds", "mgcv's seconds"], rows)
    _, mean, se, _, ours, theirs = map(np.array, zip(*rows, strict=True))
    print(f"Within 1e-2: {(mean < 1e-2).sum()} of {len(rows)}.")
    print(f"Within 1e-3, and SEs within 1%: {((mean < 1e-3) & (se < 0.01)).sum()}.")
    print("Times faster: least, median and most", np.quantile(theirs / ours, [0, 0.5, 1]).round(1))


if __name__ == "__main__":
    main()
