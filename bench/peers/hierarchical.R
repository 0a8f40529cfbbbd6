# Rscript hierarchical.R MODEL.stan COMPILED.rds FOLDER: reads FOLDER/request.json, and writes FOLDER/answer.json.
arguments <- commandArgs(trailingOnly = TRUE)
request <- jsonlite::fromJSON(file.path(arguments[3], "request.json"))
suppressMessages(library(rstan))
# Debian's BH package is empty, and leaves the headers to the system's Boost.
if (!dir.exists(rstan_options("boost_lib"))) rstan_options(boost_lib = "/usr/include")

# A model read back in the process that compiled it loses its library, so that process uses the one it has.
if (file.exists(arguments[2])) {
  compiled <- readRDS(arguments[2])
} else {
  seconds <- system.time(model <- stan_model(arguments[1]))[["elapsed"]]
  compiled <- list(model = model, seconds = seconds)
  saveRDS(compiled, arguments[2])
}

data <- request$data
data$offset_sd <- as.array(data$offset_sd)
kept <- c("mean_level", "mean_slope", "mean_seasonal", "mu", "precision", "sds", "noise_sds")
# Stan's generator takes a seed of 0 for 1.
fit <- sampling(compiled$model, data = data, pars = kept, chains = request$chains, cores = request$chains,
                warmup = request$warmup, iter = request$warmup + request$draws, seed = request$seed + 1, init_r = 0.5,
                refresh = 0, save_warmup = FALSE, control = list(adapt_delta = request$target_accept))

seconds <- apply(get_elapsed_time(fit), 2, max)
answer <- list(draws = lapply(setNames(kept, kept), function(name) as.array(fit, pars = name)),
               divergences = get_num_divergent(fit), sampling_seconds = seconds[["sample"]],
               startup_seconds = compiled$seconds + seconds[["warmup"]])
jsonlite::write_json(answer, file.path(arguments[3], "answer.json"), digits = NA, auto_unbox = TRUE)
