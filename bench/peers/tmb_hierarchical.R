# Rscript tmb_hierarchical.R MODEL.cpp BUILD FOLDER: reads FOLDER/request.json, and writes FOLDER/answer.json.
arguments <- commandArgs(trailingOnly = TRUE)
request <- jsonlite::fromJSON(file.path(arguments[3], "request.json"))
suppressMessages(library(TMB))

setwd(arguments[2])
if (!file.exists("seconds.rds")) {
  file.copy(arguments[1], "model.cpp", overwrite = TRUE)
  seconds <- system.time(compile("model.cpp", "-O2 -g0", framework = "TMBad", safebounds = FALSE, openmp = FALSE))
  saveRDS(seconds[["elapsed"]], "seconds.rds")
}
dyn.load(dynlib("model"))

# JSON loses the shape of an empty matrix, and TMB takes no integers for parameters.
start <- lapply(request$start, function(values) if (length(values)) values + 0 else matrix(0, 0, 0))
states <- c("mean_walks", "dispersion_sums", "slopes", "season", "noise")
seconds <- system.time({
  model <- MakeADFun(request$data, start, random = states[lengths(start[states]) > 0], DLL = "model", silent = TRUE)
  mode <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model, mode$par, getReportCovariance = FALSE)
})

answer <- list(estimates = as.list(report, "Estimate", report = TRUE), seconds = seconds[["elapsed"]],
               compilation_seconds = readRDS("seconds.rds"), converged = mode$convergence == 0 && report$pdHess)
jsonlite::write_json(answer, file.path(arguments[3], "answer.json"), digits = NA, auto_unbox = TRUE)
