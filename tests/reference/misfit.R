# Writes the real data of tests/fitting/test_misfit.py, with what R finds in them: Rscript misfit.R
#
# The data sets are those of Therneau's survival package. udca1 is the trial of Lindor and others
# (1994), nwtco the National Wilms Tumor Study (Breslow and Chatterjee, 1999), and colon the trial
# of Moertel and others (1990).
library(survival)

udca <- subset(udca1, futime > 0, c(futime, status, trt, stage))
wilms <- nwtco[c("edrel", "rel", "histol", "stage", "age")]
recurrence <- subset(colon, etype == 1 & rx != "Lev", c(time, status, rx))
recurrence$rx <- as.character(recurrence$rx)

weibull <- survreg(Surv(futime, status) ~ trt + stage, udca)
curves <- summary(survfit(Surv(time / 365.25, status) ~ rx, recurrence), times = 5)
found <- list(
  udca = udca,
  udca_error = sqrt(vcov(weibull)["trt", "trt"]),
  wilms = wilms,
  wilms_coef = unname(coef(survreg(Surv(edrel, rel) ~ factor(stage) + histol + age, wilms))[-1]),
  recurrence = recurrence,
  recurrence_difference = curves$surv[1] - curves$surv[2],
  pbc_scale = survreg(Surv(time, status == 2) ~ age + log(bili), pbc, dist = "lognormal")$scale
)
jsonlite::write_json(found, "misfit.json", dataframe = "columns", digits = NA, auto_unbox = TRUE)
