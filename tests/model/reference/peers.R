# Fits the cases that make.py describes. Usage: Rscript peers.R jobs.json peers.json
suppressMessages({ library(mgcv); library(nlme); library(RLRsim); library(jsonlite) })
paths <- commandArgs(TRUE)
jobs <- fromJSON(paths[1], simplifyVector = TRUE)
tight <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))

as_blocks <- function(Z) if (is.list(Z)) Z else lapply(seq_len(dim(Z)[1]), function(i) Z[i, , ])

from_matrices <- function(job) {
  Z <- as_blocks(job$model$Z)
  names(Z) <- paste0("Z", seq_along(Z))
  penalties <- lapply(Z, function(block) list(diag(ncol(block))))
  formula <- reformulate(c("0", "X", names(Z), "offset(offset)"), "y")
  gam(formula, data = c(job$model[c("y", "X", "offset")], Z), paraPen = penalties,
      family = eval(parse(text = job$family)), method = job$method, control = tight)
}

from_formula <- function(job) {
  data <- job$data
  for (name in intersect(c("state", "wall", "fips"), names(data))) data[[name]] <- factor(data[[name]])
  knots <- list(x_km = job$knots[, 1], y_km = job$knots[, 2])
  if (grepl("mrf", job$formula)) {
    areas <- sort(unique(c(job$edges)))
    pairs <- rbind(job$edges, job$edges[, 2:1])
    nb <- lapply(setNames(areas, areas), function(a) match(pairs[pairs[, 1] == a, 2], areas))
    data$fips <- factor(data$fips, areas)
    knots$fips <- factor(areas)
  }
  data$prior <- if (job$weighted) data$w else 1
  formula <- as.formula(job$formula)
  if (job$ar1) {
    both <- gamm(formula, data = data, knots = knots, method = "REML",
                 correlation = corAR1(form = ~ year | fips))
    both$gam$rho <- unname(coef(both$lme$modelStruct$corStruct, unconstrained = FALSE))
    return(both$gam)
  }
  family <- eval(parse(text = job$family))
  gam(formula, data = data, knots = knots, weights = prior, family = family, method = job$method,
      drop.unused.levels = FALSE, control = tight)
}

describe <- function(job) {
  fit <- if (is.null(job$model)) from_formula(job) else from_matrices(job)
  predicted <- predict(fit, type = "response", se.fit = TRUE)
  answer <- list(fitted = as.numeric(predicted$fit)[job$rows],
                 se = as.numeric(predicted$se.fit)[job$rows],
                 sd = sd(predicted$fit), edf = sum(fit$edf), scale = fit$sig2)
  answer$rho <- fit$rho
  if (!is.null(fit$family$getTheta)) answer$theta <- fit$family$getTheta(TRUE)
  if (is.null(fit$rho)) answer$loglik <- as.numeric(logLik(fit))
  if (is.null(job$model)) answer$smooths <- unname(summary(fit, re.test = FALSE)$s.table)
  answer
}

exact_test <- function(model) {
  data <- data.frame(y = model$y, all = factor(rep(1, length(model$y))))
  data$X <- model$X
  data$Z <- as_blocks(model$Z)[[1]]
  fit <- lme(y ~ 0 + X, random = list(all = pdIdent(~ 0 + Z)), data = data,
             control = lmeControl(tolerance = 1e-10, msTol = 1e-12))
  test <- exactRLRT(fit, nsim = 200000, seed = 1)
  list(statistic = unname(test$statistic), pvalue = test$p.value)
}

versions <- lapply(c(mgcv = "mgcv", nlme = "nlme", RLRsim = "RLRsim"),
                   function(name) as.character(packageVersion(name)))
answers <- list(versions = versions, fits = lapply(jobs$fits, describe),
                tests = lapply(jobs$tests, exact_test))
write_json(answers, paths[2], auto_unbox = TRUE, digits = I(9), pretty = TRUE)
