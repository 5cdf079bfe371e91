# Makes terms.json: a panel with an effect that changes by sub-period and with shared readings,
# and what mgcv finds in it. Run from this folder: Rscript terms.R
library(mgcv)
set.seed(1)

sites <- 6; plots <- 3; T <- 25; K <- 5
d <- expand.grid(t = 1:T, plot = 1:plots, site = 1:sites)
n <- nrow(d); cell <- (d$site - 1) * T + d$t; unit <- (d$site - 1) * plots + d$plot
x <- matrix(round(runif(sites * T * K), 3), ncol = K)
d$z <- round(rnorm(n), 3)
e <- c(replicate(sites * plots, arima.sim(list(ar = 0.5), T)))
d$y <- round(rowSums(3 * sin(4 * x) * sin(col(x) / 1.5))[cell] + d$z + rnorm(sites * T)[cell] +
             rnorm(sites * plots)[unit] + d$z * rnorm(sites * plots, sd = 0.4)[unit] + e, 3)
X <- x[cell, ]; M <- col(X) + 0
knots <- list(X = quantile(unique(c(x)), seq(0, 1, length.out = 6), names = FALSE), M = 1:K)
frame <- c(d, list(X = X, M = M, cell = factor(cell), unit = factor(unit)))
random <- "z + s(cell, bs = 're') + s(unit, bs = 're') + s(unit, z, bs = 're')"

# bam takes rho as given, so its REML score is searched over rho.
best <- function(term, data = frame, ...) {
  formula <- as.formula(paste("y ~", term, "+", random))
  at <- function(rho) bam(formula, data = data, rho = rho, AR.start = d$t == 1, method = "REML", ...)
  rho <- optimize(function(r) at(r)$gcv.ubre, c(0.2, 0.7), tol = 1e-5)$minimum
  b <- at(rho)
  list(model = b, found = list(
    rho = rho, scale = b$sig2, edf = sum(b$edf), z = unname(coef(b)["z"]),
    se = sqrt(vcov(b)["z", "z"]), fitted = unname(c(predict(b)))))
}

# 1. The summation convention for s(), with random effects.
curve <- best("s(X, bs = 'cr', k = 6)", knots = knots["X"])$found

# 2. mgcv's own te(). It weighs the other margin by its values at the knots.
own <- best("te(X, M, bs = 'cr', k = c(6, 5))", knots = knots)$found

# 3. The same product, with the other margin weighed over its distinct values, as stvcm does.
# The margin of X is centred, since sums say nothing about a function of M alone.
a <- smoothCon(s(X, bs = "cr", k = 6), list(X = unique(c(x))), knots, absorb.cons = TRUE,
               n = length(unique(c(x))))[[1]]
m <- smoothCon(s(M, bs = "cr", k = K), list(M = 1:K + 0), knots, n = K)[[1]]
basis <- function(x, k) tensor.prod.model.matrix(list(
  PredictMat(a, data.frame(X = x)), PredictMat(m, data.frame(M = rep(k, length(x))))))
B <- Reduce(`+`, lapply(1:K, function(k) basis(X[, k], k)))
S <- list(a$S[[1]] %x% crossprod(m$X), crossprod(a$X) %x% m$S[[1]])
same <- best("B", c(frame, list(B = B)), paraPen = list(B = S))
grid <- c(0.1, 0.5, 0.9)
b <- coef(same$model)[paste0("B", 1:ncol(B))]
same$found$effect <- c(sapply(1:K, function(k) basis(grid, k) %*% b - mean(basis(x[, k], k) %*% b)))

jsonlite::write_json(
  list(mgcv = as.character(packageVersion("mgcv")), low = d, x = x, grid = grid, curve = curve,
       own = own, same = same$found),
  "terms.json", dataframe = "columns", auto_unbox = TRUE, digits = 6)
