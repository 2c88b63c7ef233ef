# Rscript pool.R writes pool.json: mice's pooling of the estimates in its own "given".
set.seed(1)
given <- list(estimate = matrix(rnorm(10, c(0.3, -1), c(0.1, 0.02)), 5, byrow = TRUE),
              variance = matrix(runif(10, 0.01, 0.02), 5))
pooled <- lapply(c(small = 20, large = Inf), function(df) lapply(1:2, function(j) {
  each <- mice::pool.scalar(given$estimate[, j], given$variance[, j], n = df + 1, k = 1)
  c(each$qbar, sqrt(each$t), each$df, each$fmi)
}))
jsonlite::write_json(c(given, pooled), "pool.json", digits = NA)
