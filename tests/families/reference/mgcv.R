# Simulates rows.csv and writes mgcv's fits of it to mgcv.json. Usage, in this folder: Rscript mgcv.R
suppressMessages({ library(mgcv); library(jsonlite) })
set.seed(1)
n <- 240
d <- data.frame(x = runif(n), z = rnorm(n), g = sample(20, n, TRUE), w = sample(4, n, TRUE))
f <- with(d, 0.8 * sin(5 * x) + 0.3 * z + rnorm(20, sd = 0.4)[g])
d$count <- rnbinom(n, mu = 3 * exp(f), size = 3)
d$amount <- 50 * rTweedie(exp(f), p = 1.4, phi = 1.3)
d$positive <- rgamma(n, 8, scale = (3 + f) / 8)
d$share <- rbeta(n, 8 * plogis(f), 8 * plogis(-f))
d$hits <- rbinom(n, 10, d$share)
d$rate <- d$hits / 10
d$heavy <- 5 + f + 0.3 * rt(n, 4)
d$wild <- f + 0.3 * rt(n, 1.5)
write.csv(transform(signif(d, 5), g = letters[g]), "rows.csv", row.names = FALSE, quote = FALSE)
d <- transform(read.csv("rows.csv"), g = factor(g))

# The response, the family, and whether to fit by ML, with weights, gamma and sp as well.
cases <- list(
  list("count", "quasipoisson", TRUE), list("cbind(hits, 10 - hits)", "quasibinomial", TRUE),
  list("amount", "tw", TRUE), list("share", "betar", TRUE), list("heavy", "scat", TRUE),
  list("amount", "Tweedie(1.5)", TRUE), list("rate", "quasibinomial(link=cloglog)"),
  list("amount", "tw(theta=1.3)"), list("amount", "tw(a=1.5, b=1.8)"),
  list("share", 'betar(link="probit")'), list("share", "betar(theta=6)"),
  list("rate", "betar(eps=0.01)"), list("wild", "scat"), list("heavy", "scat(min.df=7)"),
  list("heavy", "scat(link=log)"), list("heavy", "scat(theta=c(5, 0.3))"),
  list("positive", "Gamma"), list("positive", "Gamma(link=identity)"),
  list("positive", "inverse.gaussian"), list("positive", "gaussian(link=log)"),
  list("positive", "quasi"), list("positive", "quasi(link=log, variance=mu^2)"),
  list("positive", 'quasi(log, "mu^3")'), list("count", "quasi(link=sqrt, variance=mu)"),
  list("count", "nb"), list("count", "nb(theta=2)"), list("count", "negbin(2)"),
  list("cbind(hits, 10 - hits)", 'binomial("cauchit")')
)

describe <- function(response, family, method = "REML", weighted = FALSE, gamma = 1, sp = NULL) {
  # ML depends on how a spline is split into fixed and random parts, so it gets none.
  smooth <- if (method == "ML") "x" else 's(x, bs="cr", k=8)'
  formula <- paste(response, "~ z +", smooth, '+ s(g, bs="re")')
  d$prior <- if (weighted) d$w else 1
  fit <- gam(as.formula(formula), eval(parse(text = family)), d,
             weights = prior, method = method, gamma = gamma, sp = sp,
             control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9)))
  predicted <- predict(fit, d[1:6, ], type = "response", se.fit = TRUE)
  theta <- if (inherits(fit$family, "extended.family")) I(fit$family$getTheta(TRUE))
  list(formula = formula, family = family, method = method,
       weighted = weighted, gamma = gamma, sp = sp,
       fitted = c(predicted$fit), se = c(predicted$se.fit), sd = sd(fit$y),
       edf = sum(fit$edf), scale = fit$sig2, theta = theta, deviance = fit$deviance,
       unit_deviance = residuals(fit)[1:6]^2, score = unname(fit$gcv.ubre))
}

answers <- unlist(recursive = FALSE, lapply(cases, function(case) {
  more <- if (length(case) == 2) list() else list(
    list("ML"), list(weighted = TRUE), list(gamma = 1.4), list(sp = c(300, -1)))
  lapply(c(list(list()), more), function(options) do.call(describe, c(case[1:2], options)))
}))
lines <- sapply(answers, toJSON, auto_unbox = TRUE, digits = I(7), null = "null")
cat(sprintf('{"mgcv": "%s", "fits": [\n%s\n]}\n', packageVersion("mgcv"),
            paste(lines, collapse = ",\n")), file = "mgcv.json")
