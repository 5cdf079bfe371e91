# Makes car1.json: panels with uneven times, and what nlme's corCAR1 finds in them.
# Run from this folder: Rscript car1.R
library(nlme)
set.seed(1)

N <- 15; T <- 12
case <- function(times, phi) {
  d <- data.frame(id = rep(1:N, each = T), t = round(c(sapply(1:N, times)), 4))
  d$z <- round(rep(rnorm(N), each = T) + rnorm(N * T, sd = 0.5), 3)
  e <- sapply(split(d$t, d$id), function(t) t(chol(phi^abs(outer(t, t, "-")))) %*% rnorm(T))
  d$v <- round(0.5 * d$z + c(e), 3)
  m <- gls(v ~ z, d, correlation = corCAR1(phi, form = ~ t | id),
           control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  list(data = d, phi = unname(coef(m$modelStruct$corStruct, unconstrained = FALSE)),
       params = unname(coef(m)), bse = unname(sqrt(diag(vcov(m)))), scale = m$sigma^2,
       llf = c(logLik(m)))
}
cases <- list(
  staggered = case(function(i) 60 * (1:T) + i, 0.7^(1 / 60)),
  visits = case(function(i) cumsum(0.01 + rexp(T, 1 / 30)), 0.98),
  jittered = case(function(i) 1:T + runif(T, -0.4, 0.4), 0.5),
  # Correlated within a burst of readings, and not at all over the usual gap.
  bursts = case(function(i) cumsum(ifelse(runif(T) < 0.3, 0.05, 5) * runif(T, 0.1, 2)), 0.01))
jsonlite::write_json(list(nlme = as.character(packageVersion("nlme")), cases = cases), "car1.json",
                     dataframe = "columns", auto_unbox = TRUE, digits = 10)
