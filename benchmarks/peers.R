# Times one R peer on a frame written by harness.py: Rscript peers.R TASK FOLDER

penaft <- function(time, event, x, ...) {
  loadNamespace("penAFT")
  seconds <- system.time(fit <- penAFT::penAFT(x, log(time), event, ...))[["elapsed"]]
  list(seconds = seconds, alphas = fit$lambda)
}

arguments <- commandArgs(trailingOnly = TRUE)
input <- jsonlite::fromJSON(file.path(arguments[2], "in.json"))
path <- file.path(arguments[2], "data")
data <- matrix(readBin(path, "double", file.size(path) / 8), nrow = input$rows)
columns <- list(data[, 1], data[, 2], data[, -(1:2), drop = FALSE])
result <- do.call(arguments[1], c(columns, input$options))
jsonlite::write_json(result, file.path(arguments[2], "out.json"), digits = NA, auto_unbox = TRUE)
