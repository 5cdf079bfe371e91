# Makes summation.json: two panels, and what mgcv and nlme find in them.
# Run from this folder: Rscript summation.R
library(mgcv)
library(nlme)
set.seed(1)

N <- 12; T <- 30; K <- 6; n <- N * T
d <- data.frame(unit = rep(1:N, each = T), t = rep(1:T, N),
                z = round(rnorm(n), 3), w = rpois(n, 5))
X <- matrix(round(runif(n * K), 3), n)
e <- c(replicate(N, arima.sim(list(ar = 0.6), T)))
grid <- seq(0.02, 0.98, length.out = 13)
f <- function(x) 1 + sin(5 * x)
knots_of <- function(x) list(X = quantile(unique(x), seq(0, 1, length.out = 10), names = FALSE))

# 1. Equal periods: bam's summation convention, with rho chosen by its REML score.
d$y <- round(rowSums(f(X)) + 2 * d$z - 0.5 * d$w + e, 3)
at_rho <- function(rho) bam(y ~ z + w + s(X, bs = "cr", k = 10), data = c(d, list(X = X)),
                            knots = knots_of(c(X)), rho = rho, AR.start = d$t == 1, method = "REML")
rho <- optimize(function(r) at_rho(r)$gcv.ubre, c(0, 0.95), tol = 1e-6)$minimum
b <- at_rho(rho)
smooth <- b$smooth[[1]]
one_reading <- function(x) PredictMat(smooth, list(X = x), n = length(x))
columns <- smooth$first.para:smooth$last.para
equal <- list(
  low = d, x = X, rho = rho, scale = b$sig2, edf = sum(b$edf),
  params = unname(coef(b)[2:3]), bse = unname(sqrt(diag(b$Vp))[2:3]),
  fitted = c(predict(b)), grid = grid, curve = c(one_reading(grid) %*% coef(b)[columns]))

# 2. Periods of 3 to 6 readings, and gaps: mgcv's summed basis as a mixed model in nlme.
count <- sample(3:K, n, replace = TRUE)
L <- 1 * (col(X) <= count)
d$y <- round(rowSums(L * f(X)) + 2 * d$z - 0.5 * d$w + e, 3)
keep <- sort(sample(n, 300))
d <- cbind(d, count)[keep, ]; X <- X[keep, ]; L <- L[keep, ]
sm <- smoothCon(s(X, by = L, bs = "cr", k = 10), list(X = X, L = L), knots_of(X[L == 1]),
                n = nrow(d))[[1]]
parts <- smooth2random(sm, "", type = 2)
frame <- cbind(d, all = 1)
frame$Xf <- parts$Xf; frame$Xr <- parts$rand[[1]]
m <- lme(y ~ z + w + Xf, frame, random = list(all = pdIdent(~ Xr - 1)),
         correlation = corAR1(0.5, form = ~ t | all / unit), method = "REML")
unequal <- list(
  low = d, x = X, rho = unname(coef(m$modelStruct$corStruct, unconstrained = FALSE)),
  scale = m$sigma^2, params = unname(fixef(m)[2:3]), bse = unname(sqrt(diag(vcov(m)))[2:3]),
  fitted = unname(c(fitted(m))))

versions <- sapply(c("mgcv", "nlme"), function(p) as.character(packageVersion(p)), simplify = FALSE)
jsonlite::write_json(list(versions = versions, equal = equal, unequal = unequal), "summation.json",
                     dataframe = "columns", auto_unbox = TRUE, digits = 7)
