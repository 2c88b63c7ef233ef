# Writes pbc_gehan.json: the exact Gehan estimate on PBC, as a median regression on pairs.
library(survival)
d <- subset(pbc, !is.na(protime))
x <- with(d, cbind(age, edema, log(bili), log(albumin), log(protime)))
y <- log(d$time)
pair <- expand.grid(i = which(d$status == 2), j = seq_along(y))
dx <- x[pair$j, ] - x[pair$i, ]
dy <- y[pair$j] - y[pair$i]
# (e)_+ is (|e| + e) / 2, and one far-off row supplies the linear part.
fit <- quantreg::rq.fit(rbind(dx, colSums(dx)), c(dy, 1e7), method = "br")
loss <- sum(pmax(dy - dx %*% coef(fit), 0)) / length(y)^2
jsonlite::write_json(
  list(coef = unname(coef(fit)), loss = loss), "pbc_gehan.json", digits = NA, auto_unbox = TRUE
)
