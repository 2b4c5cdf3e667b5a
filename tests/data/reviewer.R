# R's own answers on trial.csv, which is simulated. In this folder: Rscript reviewer.R
suppressMessages(for (name in c("lmerTest", "glmmTMB", "emmeans", "splines")) library(name, character.only = TRUE))
d <- read.csv("trial.csv", stringsAsFactors = TRUE)
d$misses <- 6 - d$hits
sums <- list(a = "contr.sum", b = "contr.sum")
plain <- function(table, columns) unname(as.matrix(as.data.frame(table)[columns]))
slopes <- lmer(level ~ a * b + x + (x | g), d, control = lmerControl(optimizer = "bobyqa"))
crossed <- lmer(level ~ a + x + (1 | g) + (1 | h), d)
counts <- glmmTMB(count ~ a * b + x + (1 | g), d, poisson)
events <- glmmTMB(event ~ a + x + (1 | g), d, binomial)
linear <- lm(level ~ a * b + a * x, d, contrasts = sums)
rates <- glm(count ~ a + x + offset(log(w)), poisson, d)
masses <- glm(mass ~ a + x, Gamma("log"), d, control = list(epsilon = 1e-12))
zeros <- glmmTMB(sparse ~ a + x + (1 | g), d, poisson, ziformula = ~a)
shares <- list(
  slopes = slopes, counts = counts, events = events,
  negative = glmmTMB(sparse ~ a + x + (1 | g), d, nbinom2),
  gamma = glmmTMB(mass ~ a + x + (1 | g), d, Gamma("log")),
  trials = glmmTMB(cbind(hits, misses) ~ x + (1 | g), d, binomial("probit"))
)
compared <- function(means) {
  table <- as.data.frame(summary(pairs(means), infer = TRUE))
  plain(table, c(2, 3, 5, 6, ncol(table)))
}
formulas <- c(
  "ns(x, 3)", "ns(x, knots = c(-0.5, 0.5), Boundary.knots = c(-1, 1))", "poly(x, 3)", "ordered(a) * x",
  "cut(x, 3)", "cut(x, c(-Inf, 0, 1, Inf), right = FALSE)", "relevel(a, ref = 'c') + pmin(x, 0.5)",
  "interaction(a, b)", "ifelse(a %in% c('a', 'b') & !(x > 0), x, 0)", "I(hits %% 2L) + I(hits %/% 2) + log(w, base = 2)"
)
found <- list(
  lm_2 = plain(car::Anova(linear, type = 2), c("Df", "F value"))[1:5, ],
  lm_3 = plain(car::Anova(linear, type = 3), c("Df", "F value"))[2:6, ],
  counts_2 = plain(car::Anova(counts, type = 2), c("Df", "Chisq")),
  counts_3 = plain(car::Anova(update(counts, contrasts = sums), type = 3), c("Df", "Chisq"))[-1, ],
  drop_counts = plain(drop1(counts, test = "Chisq"), c("AIC", "LRT", "Pr(>Chi)"))[-1, ],
  drop_masses = plain(drop1(masses, test = "F"), "Deviance"),
  kr_tests = plain(anova(slopes, type = 3, ddf = "Kenward-Roger"), c("DenDF", "F value", "Pr(>F)")),
  kr_slopes = plain(coef(summary(slopes, ddf = "Kenward-Roger")), c("Std. Error", "df")),
  kr_crossed = plain(coef(summary(crossed, ddf = "Kenward-Roger")), c("Std. Error", "df")),
  kr_pairs = compared(emmeans(slopes, "a", lmer.df = "kenward-roger")),
  ratios = compared(emmeans(counts, "a", type = "response")),
  odds_ratios = compared(emmeans(events, "a", type = "response")),
  risk_ratios = compared(regrid(emmeans(events, "a"), "log") |> update(predict.type = "response")),
  differences = compared(regrid(emmeans(events, "a"))),
  geometric = compared(emmeans(lm(log(mass) ~ a + x, d), "a", type = "response")),
  whole_differences = compared(emmeans(zeros, "a", component = "response")),
  profile_crossed = unname(confint(crossed, parm = "beta_", quiet = TRUE)),
  profile_rates = unname(confint(rates)),
  robust = lapply(list(linear = lm(level ~ a + x, d, weights = w), rates = rates, masses = masses), function(m) unname(sandwich::vcovCL(m, ~g))),
  shares = lapply(shares, function(m) unname(c(unlist(performance::r2_nakagawa(m))[2:1], unlist(performance::icc(m))[c(1, 3)]))),
  formulas = sapply(formulas, function(text) unname(coef(lm(paste("level ~", text), d))), simplify = FALSE)
)
jsonlite::write_json(found, "reviewer.json", digits = I(8))
