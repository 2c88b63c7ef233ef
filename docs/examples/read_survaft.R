# Linear predictors from a saved fit, in R with jsonlite:
#   Rscript read_survaft.R fit.survaft new.csv
# It knows columns, operators, factors, and the functions in the two lists below.

read_survaft <- function(path) {
  folder <- tempfile()
  unzip(path, exdir = folder)
  document <- jsonlite::read_json(file.path(folder, "results.json"))
  c(document, folder = folder)
}

read_array <- function(saved, name) {  # of doubles, with one or two axes
  file <- file(file.path(saved$folder, name), "rb")
  on.exit(close(file))
  readBin(file, "raw", 8)
  header <- readChar(file, readBin(file, "integer", size = 2, endian = "little"))
  stopifnot(grepl("<f8", header))
  shape <- as.integer(strsplit(sub(".*\\((.*)\\).*", "\\1", header), ",")[[1]])
  values <- readBin(file, "double", prod(shape), endian = "little")
  if (length(shape) == 2) matrix(values, shape[1], byrow = TRUE) else values
}

evaluate <- function(tree, saved, new) {
  each <- function(trees) lapply(trees, evaluate, saved, new)
  if (!is.null(tree[["column"]])) return(new[[tree[["column"]]]])
  if (!is.null(tree[["value"]])) return(tree[["value"]])
  if (!is.null(tree[["operator"]])) {
    known <- c("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=", "&", "|")
    names(known) <- known
    return(do.call(c(known, "**" = "^", "~" = "!")[[tree$operator]], each(tree$of)))
  }
  learnt <- function(name) read_array(saved, tree$call$learnt[[name]]$array)
  known <- list(
    I = identity, C = identity, log = log, log2 = log2, log10 = log10, exp = exp, sqrt = sqrt,
    center = function(x) x - learnt("sum") / tree$call$learnt$count,
    bs = function(x, ...) {
      splines::splineDesign(learnt("knots"), x, tree$call$learnt$degree + 1)[, -1]
    }
  )
  name <- tree$call[["function"]]
  if (!isTRUE(name %in% names(known)) || !all(names(tree$options) %in% c("df", "knots", "degree"))) {
    stop("This term is not known here")
  }
  do.call(known[[name]], each(tree$arguments))
}

predict_survaft <- function(saved, new) {
  design <- saved$model$data$schema$design
  point <- saved$results$estimate$point
  coef <- read_array(saved, point$coef)
  total <- rep(if (is.null(point$intercept)) 0 else point$intercept, nrow(new))
  for (name in names(design$plain)) total <- total + new[[name]] * coef[design$plain[[name]] + 1]
  for (product in design$products) {
    block <- matrix(1, nrow(new))
    for (part in product$of) {
      factor <- design$factors[[part$factor]]
      values <- evaluate(factor$expression$tree, saved, new)
      if (!is.null(part$contrast)) {
        values <- read_array(saved, part$contrast)[match(values, unlist(factor$levels)), ]
      }
      values <- matrix(values, nrow(new))
      block <- do.call(cbind, lapply(seq_len(ncol(values)), function(j) block * values[, j]))
    }
    total <- total + drop(block %*% coef[product$start + seq_len(ncol(block))])
  }
  total
}

if (sys.nframe() == 0) {
  paths <- commandArgs(trailingOnly = TRUE)
  writeLines(format(predict_survaft(read_survaft(paths[1]), read.csv(paths[2])), digits = 17))
}
