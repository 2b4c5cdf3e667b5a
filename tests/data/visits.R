# Writes visits.csv, studies.csv and visits.json: simulated data, with the results of mmrm, emmeans and metafor.
library(mmrm)
library(emmeans)
set.seed(1)
n <- 90
visits <- paste0("V", 1:4)
trial <- expand.grid(visit = visits, id = sprintf("P%02d", 1:n))
trial$arm <- factor(c("high", "low", "placebo")[as.integer(trial$id) %% 3 + 1])
trial$base <- round(rnorm(n), 3)[trial$id]
covariance <- outer(1:4, 1:4, function(a, b) sqrt(a * b) * 0.6^abs(a - b))
noise <- t(chol(covariance)) %*% matrix(rnorm(4 * n), 4)
trial$y <- round(10 + 0.5 * trial$base + 0.3 * as.integer(trial$visit) * (3 - as.integer(trial$arm)) + c(noise), 3)
trial <- trial[as.integer(trial$visit) <= sample(2:4, n, TRUE, c(1, 1, 4))[trial$id] & runif(4 * n) > 0.05, ]
write.csv(trial, "visits.csv", row.names = FALSE, quote = FALSE)

fit <- mmrm(y ~ base + arm * visit + us(visit | id), trial, control = mmrm_control(optimizer = "nlminb"))
means <- emmeans(fit, ~ arm | visit)
against <- contrast(means, "trt.vs.ctrl", ref = 3)

studies <- data.frame(dose = round(runif(14), 3), se = round(runif(14, 0.1, 0.5), 3))
studies$effect <- round(0.2 + 0.5 * studies$dose + rnorm(14, 0, 0.35) + rnorm(14, 0, studies$se), 3)
write.csv(studies, "studies.csv", row.names = FALSE)
meta <- metafor::rma(effect, sei = se, mods = ~dose, data = studies, control = list(threshold = 1e-10))

jsonlite::write_json(list(
  llf = as.numeric(logLik(fit)),
  covariance = unname(VarCorr(fit)),
  means = as.data.frame(means)[c("emmean", "SE", "df")],
  contrasts = as.data.frame(summary(against, adjust = "mvt"))[c("estimate", "SE", "df", "p.value")],
  heterogeneity = list(tau2 = meta$tau2, I2 = meta$I2, H2 = meta$H2, Q = meta$QE, pvalue = meta$QEp),
  predicted = as.data.frame(predict(meta, newmods = c(0.1, 0.9)))[c("pred", "se", "pi.lb", "pi.ub")]
), "visits.json", digits = 6, auto_unbox = TRUE, dataframe = "columns")
