"""Write awkward.json: mgcv's fits of the tables in awkward_cases.py. It needs R."""

import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
SCRIPT = """
suppressMessages(library(mgcv))
answer <- function(name, formula, family = gaussian()) {
  data <- read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
  data$g <- factor(data$g, ordered = name == "ordered")
  fit <- gam(formula, family, data, method = "REML")
  found <- predict(fit, data[seq(1, 300, 10), ], type = "response", se.fit = TRUE)
  list(fitted = as.numeric(found$fit), se = as.numeric(found$se.fit), reml = fit$gcv.ubre[[1]])
}
curve <- v ~ s(x, bs = "cr")
answers <- list(
  ordered = answer("ordered", v ~ g + s(x, bs = "cr") + s(x, bs = "cr", by = g)),
  `random levels` = answer("random levels", v ~ s(x, bs = "cr", by = g, k = 5) + s(g, bs = "re")),
  tweedie = answer("tweedie", curve, Tweedie(1.5, "log")),
  `inverse gaussian` = answer("inverse gaussian", curve, inverse.gaussian("log")),
  `zero level` = answer("zero level", v ~ g + s(x, bs = "cr"), poisson()),
  mgcv = as.character(packageVersion("mgcv")))
answers$tweedie$gain <- answer("tweedie", curve, Tweedie(1.3, "log"))$reml - answers$tweedie$reml
writeLines(jsonlite::toJSON(answers, auto_unbox = TRUE, digits = 8), commandArgs(TRUE)[2])
"""

if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parents[1]))
    from awkward_cases import CASES

    with tempfile.TemporaryDirectory() as folder:
        for name, (make, *_) in CASES.items():
            make().to_csv(Path(folder, f"{name}.csv"), index=False)
        script = Path(folder, "fit.R")
        script.write_text(SCRIPT)
        subprocess.run(["Rscript", script, folder, HERE / "awkward.json"], check=True)
