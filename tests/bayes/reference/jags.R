# Models 1 and 4 in JAGS, with the default priors of fit_bayes. Called by bayes_jags.run_jags.
# Arguments: a JSON file of data and settings, and a CSV file for the draws.
suppressMessages(library(rjags))
files <- commandArgs(TRUE)
job <- jsonlite::fromJSON(files[1])
if (job$glm) load.module("glm", quiet = TRUE)

shared <- "
  for (j in 1:N) {
    log_risk[j] <- inprod(x[j, ], alpha) + b[area[j]] + gamma[time[j]]
    log(mu[j]) <- log(E[j]) + log_risk[j]
    y[j] ~ dpois(mu[j])
  }
  tau_alpha[1] ~ dgamma(2, 50)
  for (k in 2:p) { tau_alpha[k] ~ dgamma(2, 0.5) }
  for (k in 1:p) { alpha[k] ~ dnorm(0, tau_alpha[k]) }
  gamma[1] ~ dnorm(0, tau_time)
  for (t in 2:T) { gamma[t] ~ dnorm(gamma[t - 1], tau_time) }
  tau_time ~ dgamma(1, 0.005)
  tau_space ~ dgamma(1, 0.05)
"
noise <- "
  for (i in 1:n) { v[i] ~ dnorm(0, tau_noise); b[i] <- u[i] + v[i] }
  tau_noise ~ dgamma(1, 0.05)
"
# JAGS has no CAR distribution. "matrix" and "eigen" are the two usual ways to write one.
# "marginal" mixes far better. Each area's level takes in its mean covariates and has a flat prior;
# observed zeros then give it its true one, that of u + v, whose variance is diagonal in Q's basis.
# The fixed effects get their prior likewise, and are sampled along nearly independent directions.
own <- switch(job$form,
  matrix = paste(noise, "u ~ dmnorm(zero, tau_space * Q)"),
  eigen = paste(noise, "for (i in 1:n) { z[i] ~ dnorm(0, tau_space); u[i] <- inprod(B[i, ], z) }"),
  marginal = "
    for (i in 1:n) {
      level[i] ~ dunif(-20, 20)
      b[i] <- level[i] - inprod(means[i, ], alpha)
      zero[i] ~ dnorm(inprod(U[, i], level) - inprod(turned[i, ], alpha),
                      1 / (1 / (tau_space * lambda[i]) + 1 / tau_noise))
    }
    tau_noise ~ dgamma(1, 0.05)
    for (k in 1:p) { w[k] ~ dunif(-1000, 1000) }
    alpha <- A %*% w
  ",
  dirichlet = "
    for (i in 1:n) { label[i] ~ dcat(weight); b[i] <- atom[label[i]] }
    for (s in 1:15) { atom[s] ~ dnorm(0, tau_space) }
    left[1] <- 1
    for (s in 1:14) {  # V ~ Beta(1, M), written so that V = 1 does no harm
      e[s] ~ dexp(M)
      left[s + 1] <- left[s] * exp(-e[s])
      weight[s] <- left[s] - left[s + 1]
    }
    weight[15] <- left[15]
    M ~ dunif(0, 10)
  "
)
data <- job$data
spectrum <- eigen(job$Q, symmetric = TRUE)
if (job$form == "matrix") data <- c(data, list(Q = job$Q, zero = rep(0, data$n)))
if (job$form == "eigen") data$B <- spectrum$vectors %*% diag(1 / sqrt(spectrum$values))
watch <- c("alpha", "b", "gamma", "tau_time", "tau_space",
           if (job$form == "dirichlet") "M" else "tau_noise")
start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = job$seed, alpha = rep(0, data$p),
              tau_alpha = rep(1, data$p), tau_time = 100, tau_space = 10)
if (job$form == "marginal") {
  means <- rowsum(data$x, data$area) / data$T
  data$x <- data$x - means[data$area, ]
  data <- c(data, list(means = means, U = spectrum$vectors, lambda = spectrum$values,
                       turned = t(spectrum$vectors) %*% means, zero = rep(0, data$n)))
  shared <- sub("b[area[j]]", "level[area[j]]", shared, fixed = TRUE)
  shared <- sub("alpha[k] ~ dnorm(0,", "origin[k] ~ dnorm(alpha[k],", shared, fixed = TRUE)
  data$A <- solve(chol(crossprod(data$x * sqrt(data$y)) + 10 * crossprod(means)))
  data$origin <- rep(0, data$p)
  start <- modifyList(start, list(alpha = NULL, w = rep(0, data$p), level = rep(0, data$n)))
}

clock <- system.time({
  model <- jags.model(textConnection(paste("model {", shared, own, "}")), data, start,
                      n.adapt = job$tune %/% 2, quiet = TRUE)
  update(model, job$tune %/% 2, progress.bar = "none")
  draws <- coda.samples(model, watch, job$draws, progress.bar = "none")[[1]]
})
write.csv(draws, files[2], row.names = FALSE)
cat(jsonlite::toJSON(list(seconds = clock[["elapsed"]], cpu = clock[["user.self"]],
                          version = as.character(jags.version())), auto_unbox = TRUE), "\n")
