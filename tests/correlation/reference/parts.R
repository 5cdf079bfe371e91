# Each part and kernel of the error model, as nlme and glmmTMB fit it. The data are simulated here.
# Run from this folder: Rscript parts.R
library(nlme); library(glmmTMB); library(jsonlite)
set.seed(1)
draw <- function(V) drop(t(chol(V + 1e-9 * diag(nrow(V)))) %*% rnorm(nrow(V)))
points <- function(n) data.frame(x = round(runif(n, 0, 100), 2), y = round(runif(n, 0, 100), 2))
apart <- function(d) as.matrix(dist(d[c("x", "y")]))
with_response <- function(d, V) {
  d$z <- round(rnorm(nrow(d)), 3)
  d$v <- round(d$z / 2 + draw(V), 4)
  d$pos <- numFactor(d$x, d$y); d$one <- factor(1); d$time <- factor(d$t); d$place <- factor(d$pos)
  d
}
tmb <- function(formula, d, ...) glmmTMB(formula, d, REML = TRUE, ...)
theta <- function(m) unname(getME(m, "theta"))
case <- function(d, m, correlation) {
  is_gls <- inherits(m, "gls")
  list(
    data = as.list(d[c("x", "y", "t", "z", "v")]),
    params = unname(if (is_gls) coef(m) else fixef(m)$cond),
    llf = as.numeric(logLik(m)),
    correlation = correlation
  )
}
from_gls <- function(m) {
  p <- coef(m$modelStruct$corStruct, unconstrained = FALSE)
  list(range = p[[1]], sd = m$sigma * sqrt(1 - p[[2]]), noise = m$sigma * sqrt(p[[2]]))
}
cases <- list()

d <- data.frame(x = 0, y = 0, t = sort(sample(260, 200)))
d <- with_response(d, 0.9^abs(outer(d$t, d$t, "-")) + 0.6 * diag(200))
m <- gls(v ~ z, d, corExp(c(5, 0.3), form = ~t, nugget = TRUE)); g <- from_gls(m)
cases[["series with noise"]] <- case(d, m, list(rho = exp(-1 / g$range), common_sd = g$sd, noise_sd = g$noise))

d <- cbind(points(30)[rep(1:30, each = 10), ], t = 1:10)
d <- with_response(d, (apart(d) == 0) * 0.8^abs(outer(d$t, d$t, "-")) + 0.5 * diag(300))
m <- tmb(v ~ z + ar1(time + 0 | place), d); p <- theta(m)
cases[["panel with noise"]] <- case(d, m, list(
  passing_own_sd = exp(p[1]), rho = p[2] / sqrt(1 + p[2]^2), noise_sd = sigma(m)))

d <- cbind(points(150), t = sample(40, 150, TRUE))
d <- with_response(d, exp(-apart(d) / 20) + 0.7 * outer(d$t, d$t, "==") + 0.3 * diag(150))
m <- tmb(v ~ z + exp(pos + 0 | one) + (1 | time), d, start = list(theta = c(0, 3, 0))); p <- theta(m)
cases[["a shock for each date"]] <- case(d, m, list(
  lasting_field_sd = exp(p[1]), lasting_range = exp(p[2]), date_sd = exp(p[3]), noise_sd = sigma(m)))

d <- cbind(points(40)[rep(1:40, each = 8), ], t = 1:8); same <- outer(d$t, d$t, "==")
d <- with_response(d, exp(-apart(d) / 25) + same * exp(-apart(d) / 15) + 0.2 * diag(320))
m <- tmb(v ~ z + exp(pos + 0 | one) + exp(pos + 0 | time), d, start = list(theta = c(0, 3, 0, 3)))
p <- exp(theta(m))
cases[["yearly fields"]] <- case(d, m, list(
  lasting_field_sd = p[1], lasting_range = p[2], passing_field_sd = p[3], passing_range = p[4], noise_sd = sigma(m)))

d <- cbind(points(45)[rep(1:45, each = 40), ], t = 1:40); same <- outer(d$t, d$t, "==")
d <- with_response(d, same * (exp(-apart(d) / 6) + 2 * exp(-apart(d) / 60) + 2) + 0.1 * diag(1800)); d$again <- d$time
m <- tmb(v ~ z + exp(pos + 0 | time) + exp(pos + 0 | again) + (1 | time), d, start = list(theta = c(0, 2, 0, 4, 0)))
p <- exp(theta(m))
cases[["a broad field"]] <- case(d, m, list(
  passing_field_sd = p[1], passing_range = p[2], broad_field_sd = p[3], broad_range = p[4],
  common_sd = p[5], noise_sd = sigma(m)))

for (nu in c(1, 1.5, 2.5)) {
  matern <- function(u) ifelse(u == 0, 1, u^nu * besselK(u, nu) / (2^(nu - 1) * gamma(nu)))
  d <- cbind(points(100), t = 0)
  d <- with_response(d, matern(apart(d) / 10) + 0.1 * diag(100))
  m <- tmb(v ~ z + mat(pos + 0 | one), d, start = list(theta = c(0, 2, log(nu))), map = list(theta = factor(c(1, 2, NA))))
  p <- exp(theta(m))
  reach <- uniroot(function(u) matern(u) - exp(-1), c(0.1, 10), tol = 1e-12)$root
  cases[[paste("smoothness", nu)]] <- case(d, m, list(lasting_field_sd = p[1], lasting_range = p[2] * reach, noise_sd = sigma(m)))
}

# nlme has no anisotropy, so its likelihood is maximised over turned and stretched coordinates.
turned <- function(d, p) transform(d,
  x = (x * cos(p[2]) + y * sin(p[2])) * exp(-p[1] / 2), y = (y * cos(p[2]) - x * sin(p[2])) * exp(p[1] / 2))
d <- cbind(points(150), t = 0)
d <- with_response(d, exp(-apart(turned(d, c(log(4), 2))) / 15) + 0.2 * diag(150))
at <- function(p) gls(v ~ z, turned(d, p), corExp(c(15, 0.2), form = ~ x + y, nugget = TRUE))
p <- optim(c(1, 2), function(p) -logLik(at(p)), control = list(reltol = 1e-11))$par
m <- at(p); g <- from_gls(m)
cases[["anisotropy"]] <- case(d, m, list(lasting_field_sd = g$sd, lasting_range = g$range, noise_sd = g$noise,
  anisotropy_ratio = exp(p[1]), anisotropy_direction = p[2] * 180 / pi))

versions <- sapply(c("nlme", "glmmTMB"), function(name) as.character(packageVersion(name)))
write_json(list(versions = as.list(versions), cases = cases), "parts.json", auto_unbox = TRUE, digits = 10)
