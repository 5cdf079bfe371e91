# Run by make_gam.py: Rscript gam.R jobs.json gam.json
suppressMessages({library(mgcv); library(jsonlite)})
paths <- commandArgs(TRUE)

# mgcv's own "fs" smooth, whose two null-space columns are then made a constant and a slope.
smooth.construct.turned.smooth.spec <- function(object, data, knots) {
  class(object) <- "fs.smooth.spec"
  smooth <- smooth.construct(object, data, knots)
  null <- ncol(smooth$P) - 1:0
  level <- as.integer(data[[smooth$fterm]])
  columns <- sapply(null, function(j) smooth$X[cbind(seq_along(level), (level - 1) * max(null) + j)])
  turn <- qr.solve(columns, cbind(1, scale(data[[setdiff(smooth$term, smooth$fterm)]])))
  smooth$P[, null] <- smooth$P[, null] %*% turn
  smooth$X <- Predict.matrix(smooth, data)
  smooth
}

answer <- function(job) {
  job$formula <- sub('bs="fs", k=6', 'bs="turned", k=6', job$formula)
  data <- as.data.frame(job$data, stringsAsFactors = TRUE)
  if (!is.null(data$order)) data$order <- ordered(data$order)
  options <- job$options
  options$family <- eval(str2lang(options$family))
  if (!is.null(options$weights)) options$weights <- data[[options$weights]]
  model <- do.call(gam, c(list(as.formula(job$formula), data = data), options))
  predicted <- predict(model, data[job$rows, ], type = "response", se.fit = TRUE)
  table <- summary(model)$s.table
  list(mean = as.vector(predicted$fit), se = as.vector(predicted$se.fit), sd = sd(model$y),
       edf = sum(model$edf), scale = model$sig2, score = unname(model$gcv.ubre),
       sp = I(unname(model$sp)),
       params = I(unname(summary(model)$p.coeff)), terms = I(rownames(table)),
       term_edf = I(unname(table[, "edf"])), pvalues = I(unname(table[, "p-value"])))
}

answers <- lapply(read_json(paths[1], simplifyVector = TRUE), answer)
lines <- sprintf('"%s": %s', names(answers), sapply(answers, toJSON, digits = I(8), auto_unbox = TRUE))
version <- sprintf('"version": "mgcv %s"', packageVersion("mgcv"))
writeLines(c("{", paste(c(version, lines), collapse = ",\n"), "}"), paths[2])
