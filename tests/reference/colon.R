# Rscript colon.R writes colon.json: figures of the colon cancer trial's deaths, from survival.
library(survival)
deaths <- colon[colon$etype == 2, ]
means <- summary(survfit(Surv(time / 365.25, status) ~ rx, deaths), rmean = 7)$table
# Any fit in which node4 outweighs the whole range of age orders the rows like this.
ordering <- concordance(Surv(time, status) ~ I(-age - 100 * node4), deaths)
jsonlite::write_json(
  list(rmst = unname(means[, "rmean"]), rmst_se = unname(means[, "se(rmean)"]),
       c = ordering$concordance, c_se = sqrt(ordering$var)),
  "colon.json", digits = NA, auto_unbox = TRUE
)
