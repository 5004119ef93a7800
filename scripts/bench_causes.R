# Fits two competing causes with one of R's packages, under its defaults. Prints its estimates and CPU seconds as CSV.
# Usage: Rscript bench_causes.R PACKAGE DATA.csv RANDOM, where RANDOM is a formula such as "~ time"
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({library(survival); library(arguments[1], character.only = TRUE)})
visits <- read.csv(arguments[2])
subjects <- visits[!duplicated(visits$id), c("id", "x", "end", "status")]
random <- as.formula(paste(arguments[3], "| id"))
QUICK <- 10  # seconds

rows <- function(parameter, estimate, se = NA) data.frame(parameter, estimate = unname(estimate), se = unname(se))
MARKER <- c("long.Intercept", "long.time", "long.x")
of_causes <- function(name) paste0(c("a.", "b."), name)

# jmcs runs lme and coxph for its start, and computes the standard errors.
fast_jm <- function(opt) {
  fit <- jmcs(visits[c("id", "time", "y", "x")], subjects, y ~ time + x, random, Surv(end, status) ~ x, opt = opt)
  stopifnot(isTRUE(fit$convergence == 1))
  with(fit, rbind(
    rows(MARKER, beta, sebeta), rows("sigma", sqrt(sigma), sesigma / (2 * sqrt(sigma))),
    rows(of_causes("surv.x"), c(gamma1, gamma2), c(segamma1, segamma2)),
    rows(of_causes("gamma"), c(nu1[1], nu2[1]), c(senu1[1], senu2[1])),
    if (length(nu1) > 1) rows(of_causes("(random slope)"), c(nu1[2], nu2[2]), c(senu1[2], senu2[2]))
  ))
}

jm <- function(opt) {
  long <- crLong(subjects, "status", 0, "cause")
  marker <- do.call(lme, list(y ~ time + x, visits, random, control = list(opt = opt)))
  event <- coxph(Surv(end, status2) ~ x:cause + strata(cause), long, x = TRUE)
  fit <- jointModel(marker, event, "time", method = "spline-PH-aGH", CompRisk = TRUE,
    interFact = list(value = ~ 0 + cause, data = long))
  stopifnot(fit$convergence == 0)
  se <- sqrt(diag(vcov(fit)))  # of the marker's coefficients, log sigma, and then the causes' coefficients
  with(fit$coefficients, rbind(
    rows(MARKER, betas, se[1:3]), rows("sigma", sigma, sigma * se[4]),
    rows(c(of_causes("surv.x"), of_causes("gamma.value")), c(gammas, alpha), se[5:8]), rows("loglik", fit$logLik)
  ))
}

timed <- function(opt) {
  fit <- switch(arguments[1], FastJM = fast_jm, JM = jm)
  seconds <- sum(system.time(capture.output(table <- fit(opt)))[1:2])
  cbind(table, seconds, opt)
}

# On large data lme's default optimiser can stop with "false convergence". That attempt is not counted.
result <- tryCatch(timed("nlminb"), error = function(e) if (grepl("nlminb", e$message)) timed("optim") else stop(e))
# The first call also loads code, which matters in a quick fit.
if (result$seconds[1] < QUICK) result <- timed(result$opt[1])
write.csv(result, row.names = FALSE)
