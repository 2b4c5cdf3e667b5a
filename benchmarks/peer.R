# Times one call on the CSV that is given, as `d`, after a warm-up; prints the time and the results as JSON.
arguments <- commandArgs(TRUE)
call <- str2lang(arguments[2])
packages <- c(glmmTMB = "glmmTMB", lmer = "lme4", gam = "mgcv", bam = "mgcv", mmrm = "mmrm")
package <- packages[[intersect(all.names(call), names(packages))[1]]]
suppressMessages(library(package, character.only = TRUE))
whole <- read.csv(arguments[1], stringsAsFactors = TRUE)
run <- function(d) {
  fit <- eval(call)
  if (package == "lme4") capture.output(print(summary(fit), correlation = FALSE))
  fit
}
invisible(suppressWarnings(run(head(whole, 2000))))
seconds <- sapply(seq_len(as.integer(arguments[3])), function(i) system.time(fit <<- run(whole))[["elapsed"]])
estimates <- switch(package,
  glmmTMB = c(fixef(fit)$cond, fixef(fit)$zi, exp(2 * getME(fit, "theta"))),
  lme4 = c(fixef(fit), sigma(fit)^2),
  mmrm = coef(fit),
  mgcv = summary(fit, re.test = FALSE)$edf
)
llf <- if (package == "glmmTMB") -fit$fit$objective else as.numeric(logLik(fit))
link <- if (package == "mgcv") head(fit$linear.predictors, 2000) else numeric()
results <- list(seconds = median(seconds), llf = llf, estimates = unname(estimates), link = unname(link))
cat(jsonlite::toJSON(results, auto_unbox = TRUE))
