# sdmTMB's fit to the first rows of a simulated survey, and its predictions for the rest. See defaults.py.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
is_old <- seq_len(nrow(rows)) <= as.integer(arguments[2])
old <- rows[is_old, ]
seconds <- system.time({
  mesh <- sdmTMB::make_mesh(old, c("x", "y"), cutoff = 0.06)
  fit <- sdmTMB::sdmTMB(
    count ~ z + factor(year), old, mesh,
    time = "year", spatiotemporal = "ar1", share_range = FALSE, family = poisson()
  )
})[["elapsed"]]
set.seed(1)
draws <- predict(fit, rows[!is_old, ], nsim = 400)
estimate <- predict(fit, rows[!is_old, ])$est
cat(jsonlite::toJSON(list(seconds = seconds, estimate = estimate, se = apply(draws, 1, sd)), auto_unbox = TRUE))
