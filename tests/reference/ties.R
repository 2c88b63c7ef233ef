# Writes ties.json: log-rank tests and censoring weights from R's survival package.
# Run it from this folder.
library(survival)
pbc <- read.csv("../../survaft/datasets/pbc.csv")
pbc <- transform(pbc, event = status == 2, score = round(9.5 - 0.7 * log(bili) - 0.02 * age))
times <- c(500, 1000, 1700, 3000)
out <- list(survival = format(packageVersion("survival")))
for (step in c(1, 500)) {
  d <- transform(pbc, time = step * ceiling(time / step))
  chisq <- function(formula, rho = 0) survdiff(formula, d, rho = rho)$chisq
  d$triple <- (seq_len(nrow(d)) - 1) %/% 3
  # Redistribution to the right: each row's weight among those whose state is known at a time.
  known <- rttright(Surv(time, event) ~ 1, d, times = times + 0.5)
  alive <- outer(d$time, times, ">")
  auc <- sapply(seq_along(times), function(k) {
    cases <- !alive[, k] & d$event
    below <- sapply(d$score[cases], function(s) mean((d$score[alive[, k]] > s) + (d$score[alive[, k]] == s) / 2))
    weighted.mean(below, known[cases, k])
  })
  out[[paste("step", step)]] <- list(
    logrank = chisq(Surv(time, event) ~ sex),
    prentice = chisq(Surv(time, event) ~ sex, 1),
    three_levels = chisq(Surv(time, event) ~ edema),
    strata = chisq(Surv(time, event) ~ sex + strata(edema)),
    small_strata = chisq(Surv(time, event) ~ sex + strata(triple)),
    uno = concordance(Surv(time, event) ~ score, d, timewt = "n/G2")$concordance,
    brier = colMeans(known * (alive - exp(-outer(exp(-d$score), times)))^2),
    auc = auc
  )
}
jsonlite::write_json(out, "ties.json", auto_unbox = TRUE, digits = NA)
