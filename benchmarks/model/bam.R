# bam(discrete=TRUE) on a simulated panel: its time, peak memory and the error of its coefficients.
# Arguments: the CSV file, the number of space knots, the family.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
k <- as.integer(arguments[2])
covariates <- c("Intercept", "income", "black", "hispanic")
data$Intercept <- 1

smooths <- function(by, id) {
  tail <- function(part) paste0(if (by == "Intercept") "" else paste0(", by=", by),
                                if (is.null(id)) "" else sprintf(', id="%s%s"', id, part))
  c(sprintf('s(t, bs="cr", k=7%s)', tail("t")), sprintf("s(x, y, k=%d%s)", k, tail("s")),
    sprintf('ti(t, x, y, d=c(1, 2), bs=c("cr", "tp"), k=c(7, %d)%s)', k, tail("i")))
}

# Each multiplier is a covariate, or a covariate times an orthonormal contrast of the providers.
terms <- unlist(lapply(covariates, smooths, id = NULL))
contrasts <- matrix(0, nrow(data), 0)
if (!is.null(data$provider)) {
  provider <- factor(data$provider)
  contrasts <- contr.poly(nlevels(provider))[as.integer(provider), ]
}
with_multipliers <- function(table) {
  for (name in covariates) for (j in seq_len(ncol(contrasts)))
    table[[paste0(name, j)]] <- table[[name]] * contrasts[, j]
  table
}
for (name in covariates) for (j in seq_len(ncol(contrasts)))
  terms <- c(terms, smooths(paste0(name, j), id = name))
data <- with_multipliers(data)

seconds <- system.time(
  fit <- bam(reformulate(terms, "access"), data = data, family = arguments[3], discrete = TRUE)
)[["elapsed"]]
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)  # before predicting

# A coefficient is the change in the predictor when its covariate goes from 0 to 1.
predictor <- function(one) {
  for (name in covariates[-1]) data[[name]] <- as.numeric(name == one)
  as.numeric(predict(fit, with_multipliers(data)))
}
base <- predictor("Intercept")
errors <- sapply(covariates, function(name) {
  estimate <- if (name == "Intercept") base else predictor(name) - base
  mean((estimate - data[[paste0("true_", name)]])^2)
})
report(list(seconds = seconds, peak_mb = as.numeric(gsub("\\D", "", peak)) * 1024 / 1e6,
            error = sqrt(mean(errors)), columns = length(coef(fit))))
