# nlme's answers for an exponential correlation with a nugget. Run it from the project's root.
library(nlme)
houses <- read.csv("data/baltimore_houses.csv")
houses$precision <- 1 + houses$ac
answer <- function(method, weights = NULL) {
  fit <- gls(log(price) ~ log(sqft) + age + nbath, houses, method = method, weights = weights,
             correlation = corExp(c(10, 0.5), ~ x + y, nugget = TRUE),
             control = glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500))
  errors <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), range = errors[[1]],
       nugget = errors[[2]], scale = fit$sigma^2, llf = as.numeric(logLik(fit)))
}
answers <- list(reml = answer("REML"), ml = answer("ML"),
                weighted = answer("REML", varFixed(~ I(1 / precision))),
                nlme = as.character(packageVersion("nlme")))
writeLines(jsonlite::toJSON(answers, auto_unbox = TRUE, digits = NA, pretty = TRUE),
           "tests/correlation/reference/gls.json")
