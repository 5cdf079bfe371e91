# Makes hurdle.json: responses with many zeros, and the hurdle models that glmmTMB fits to them.
# Run from this folder: Rscript hurdle.R
library(glmmTMB)
set.seed(1)

n <- 300
d <- data.frame(z = round(rnorm(n), 3), u = round(rnorm(n), 3), area = round(runif(n, 0.5, 2), 2),
                site = rep(1:20, each = n / 20))
mu <- d$area * exp(0.8 + 0.5 * d$z)
present <- runif(n) < plogis(0.3 + 0.8 * d$u)
above_zero <- function(p, q, ...) q(runif(n, p(0, ...), 1), ...)
d$weight <- present * signif(rgamma(n, 2, 2 / mu), 4)
d$count <- present * above_zero(ppois, qpois, lambda = mu)
d$clumped <- present * above_zero(pnbinom, qnbinom, mu = mu, size = 1.5)
d$by_site <- present * above_zero(ppois, qpois, lambda = mu * exp(rnorm(20, sd = 0.6))[d$site])

case <- function(response, family) {
  formula <- as.formula(paste(response, "~ z + offset(log(area))"))
  m <- glmmTMB(formula, d, ziformula = ~u, family = family)
  # glmmTMB models the chance of a zero, so its signs are the opposite of ours.
  list(presence = -unname(fixef(m)$zi), presence_se = unname(sqrt(diag(vcov(m)$zi))),
       amount = unname(fixef(m)$cond), amount_se = unname(sqrt(diag(vcov(m)$cond))),
       sigma = sigma(m), llf = c(logLik(m)))
}
mixed <- glmmTMB(by_site ~ z + offset(log(area)) + (1 | site), d[present, ],
                 family = truncated_poisson, REML = TRUE)
cases <- list(
  gamma = case("weight", ziGamma("log")),
  truncated_poisson = case("count", truncated_poisson),
  truncated_negative_binomial = case("clumped", truncated_nbinom2),
  by_site = list(amount = unname(fixef(mixed)$cond), llf = c(logLik(mixed)),
                 site_sd = sqrt(c(VarCorr(mixed)$cond$site))))
jsonlite::write_json(list(glmmTMB = as.character(packageVersion("glmmTMB")), data = d, cases = cases),
                     "hurdle.json", dataframe = "columns", auto_unbox = TRUE, digits = 8)
