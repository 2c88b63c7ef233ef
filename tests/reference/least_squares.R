# Writes least_squares.json: Buckley-James on PBC by two packages, and Kaplan-Meier jumps and a
# weighted elastic net on PBC with its times rounded up to years.
library(survival)
d <- subset(pbc, !is.na(protime))
formula <- Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)
years <- ceiling(d$time / 365.25)
curve <- survfit(Surv(years, d$status == 2) ~ 1)
jumps <- -diff(c(1, curve$surv))
w <- ifelse(d$status == 2, (jumps / pmax(curve$n.event, 1))[match(years, curve$time)], 0)
# glmnet rescales the response, which changes its ridge term, unless the variance is already 1.
y <- log(years)
spread <- sqrt(weighted.mean((y - weighted.mean(y, w))^2, w))
x <- model.matrix(formula, d)[, -1]
net <- glmnet::glmnet(x, y / spread, weights = w, alpha = 0.5, lambda = 0.05, standardize = FALSE,
                      thresh = 1e-20)
jsonlite::write_json(list(
  rms = unname(coef(rms::bj(formula, d, link = "log"))),
  aftgee = unname(coef(aftgee::aftgee(formula, data = d, B = 0))),
  years = curve$time, jumps = jumps, spread = spread, glmnet = as.numeric(coef(net))
), "least_squares.json", digits = NA, auto_unbox = TRUE)
