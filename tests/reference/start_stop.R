# Writes start_stop.json, from R's survival, KMsurv and aftgee. Run it from this folder.
library(survival)
data(channing, package = "KMsurv")
channing <- subset(channing, age > ageentry, c(ageentry, age, death, gender))
set.seed(1)
untied <- transform(heart, transplant = as.numeric(transplant) - 1, stretch = 1 + id / 1e4)
untied <- transform(untied, start = start * stretch, stop = stop * stretch)
stopifnot(!anyDuplicated(untied$stop[untied$event == 1]))
formula <- Surv(start, stop, event) ~ age + surgery + transplant
cox_z <- function(...) unname(summary(coxph(...))$coefficients[, "z"])
recurrent <- with(cgd, data.frame(id, tstart, tstop, status, treat = 1 * (treat != "placebo")))
id <- rep(1:60, each = 3)
pairs <- data.frame(id, x1 = round(rnorm(180), 2), x2 = rbinom(180, 1, 0.5))
time <- with(pairs, exp(2 + x1 + x2 + 0.9 * rnorm(60)[id] + 0.44 * rnorm(180)))
limit <- runif(180, 0, 120)
pairs <- transform(pairs, time = signif(pmin(time, limit), 5), status = 1 * (time <= limit))
gee <- function(formula, data, corstr) {
  unname(aftgee::aftgee(formula, data, id = id, corstr = corstr, B = 0)$coef.res)
}
kinds <- c(exchangeable = "exchangeable", ar1 = "ar1")
late <- survfit(Surv(ageentry, age, death) ~ 1, channing, start.time = 800.5)
out <- list(
  survival = format(packageVersion("survival")), aftgee = format(packageVersion("aftgee")),
  score_test = coxph(formula, untied)$score,
  heart_z = cox_z(formula, heart),
  heart_concordance = concordance(Surv(start, stop, event) ~ I(round(age)), heart)$concordance,
  channing = channing, channing_z = cox_z(Surv(ageentry, age, death) ~ gender, channing),
  channing_survival = summary(late, times = c(900, 1000, 1100))$surv,
  cgd = recurrent,
  cgd_counts = summary(survfit(Surv(tstart, tstop, status) ~ 1, recurrent, id = id), times = c(100, 300))$cumhaz,
  kidney = kidney[c("id", "time", "status", "age", "sex")],
  kidney_gee = lapply(kinds, gee, formula = Surv(time, status) ~ age + sex, data = kidney),
  triples = pairs,
  triples_gee = lapply(kinds, gee, formula = Surv(time, status) ~ x1 + x2, data = pairs)
)
jsonlite::write_json(out, "start_stop.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
