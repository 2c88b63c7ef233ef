# Writes intervals.json: log-normal fits of R's survreg. Run it from this folder.
library(survival)
bcdeter <- read.csv("../../survaft/datasets/bcdeter.csv")
bcdeter <- transform(bcdeter, lower = ifelse(lower == 0, NA, lower), z = seq_along(treat) %% 7)
fit <- function(formula, ...) {
  found <- survreg(formula, bcdeter, dist = "lognormal", control = list(rel.tolerance = 1e-13), ...)
  list(coef = unname(coef(found)[-1]), se = unname(sqrt(diag(vcov(found)))[2:3]),
       llf = found$loglik[2], aic = AIC(found), null = found$loglik[1],
       quantiles = unname(predict(found, data.frame(treat = 2, z = 3), "quantile", p = c(0.2, 0.5))))
}
formula <- Surv(lower, upper, type = "interval2") ~ treat + z
jsonlite::write_json(list(
  survival = format(packageVersion("survival")), plain = fit(formula),
  offset = fit(update(formula, ~ . + offset(z^2 / 50)))$coef,
  lung = lung[c("time", "status", "sex")]
), "intervals.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
