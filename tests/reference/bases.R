# Rscript bases.R writes bases.json: R's spline and polynomial bases at new values.
library(splines)
x <- survival::lung$age[1:60]
new <- c(20, 44, 57.5, 63, 81, 100)
terms <- c("ns(x)", "ns(x, df=2)", "ns(x, df=4)", "ns(x, df=3, intercept=TRUE)", "poly(x, 1)",
           "poly(x, 4)", "bs(x, df=5)")
bases <- lapply(setNames(nm = terms), function(term) {
  matrix(suppressWarnings(predict(eval(parse(text = term)), new)), length(new))
})
bases[["ns(x, knots=[55, 65], Boundary_knots=[50, 75])"]] <-
  matrix(ns(new, knots = c(55, 65), Boundary.knots = c(50, 75)), length(new))
jsonlite::write_json(list(x = x, new = new, bases = bases), "bases.json", digits = NA)
