# Run by make_after.py: Rscript after.R jobs.json after.json
suppressMessages({library(mgcv); library(jsonlite)})
paths <- commandArgs(TRUE)

answer <- function(job) {
  data <- as.data.frame(job$data, stringsAsFactors = TRUE)
  options <- job$options
  options$family <- if (options$family == "gamma") Gamma("log") else options$family
  if (!is.null(options$weights)) options$weights <- data[[options$weights]]
  model <- do.call(gam, c(list(as.formula(job$formula), data = data), options))
  rows <- job$rows[c(TRUE, FALSE)]
  new <- data[rows, ]
  X <- predict(model, new, type = "lpmatrix")
  terms <- predict(model, new, type = "terms", se.fit = TRUE)
  without <- predict(model, new, exclude = job$exclude, se.fit = TRUE)
  list(size = ncol(X), Xb = as.vector(X %*% coef(model)), XVX = unname(X %*% model$Vp %*% t(X)),
       labels = I(colnames(terms$fit)), terms = unname(terms$fit), term_se = unname(terms$se.fit),
       without = as.vector(without$fit), without_se = as.vector(without$se.fit),
       deviance = deviance(model), explained = summary(model)$dev.expl, r2 = summary(model)$r.sq,
       resid_deviance = unname(residuals(model)[rows]), df_resid = df.residual(model),
       resid_pearson = unname(residuals(model, "pearson")[rows]), aic = AIC(model),
       extra_edf = sum(model$edf2) - sum(model$edf))
}

answers <- lapply(read_json(paths[1], simplifyVector = TRUE), answer)
lines <- sprintf('"%s": %s', names(answers), sapply(answers, toJSON, digits = I(7), auto_unbox = TRUE))
version <- sprintf('"version": "mgcv %s"', packageVersion("mgcv"))
writeLines(c("{", paste(c(version, lines), collapse = ",\n"), "}"), paths[2])
