# Times one R peer on a frame written by harness.py: Rscript peers.R TASK FOLDER

penaft <- function(time, event, x, ...) {
  loadNamespace("penAFT")
  seconds <- system.time(fit <- penAFT::penAFT(x, log(time), event, ...))[["elapsed"]]
  list(seconds = seconds, alphas = fit$lambda)
}

aftgee_perturbation <- function(time, event, x) {
  suppressMessages(library(aftgee))
  seconds <- system.time(aftsrr(survival::Surv(time, event) ~ x, se = "MB", B = 200))[["elapsed"]]
  list(seconds = seconds)
}

wilms <- function(...) {
  with(survival::nwtco, list(
    time = edrel, event = rel, histol2 = 1 * (histol == 2), age = age / 12,
    stage2 = 1 * (stage == 2), stage3 = 1 * (stage == 3), stage4 = 1 * (stage == 4)
  ))
}

arguments <- commandArgs(trailingOnly = TRUE)
input <- jsonlite::fromJSON(file.path(arguments[2], "in.json"))
path <- file.path(arguments[2], "data")
data <- matrix(readBin(path, "double", file.size(path) / 8), nrow = input$rows)
columns <- list(data[, 1], data[, 2], data[, -(1:2), drop = FALSE])
result <- do.call(arguments[1], c(columns, input$options))
jsonlite::write_json(result, file.path(arguments[2], "out.json"), digits = NA, auto_unbox = TRUE)
