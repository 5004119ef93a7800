# The JM half of compare_jm.py. Fits one model twice, and writes its data, estimates and predictions to a folder.
# Usage: Rscript compare_jm.R MODEL FOLDER PBC.csv
suppressMessages(library(JM))
arguments <- commandArgs(trailingOnly = TRUE)
PREDICTED_SUBJECTS <- 10
DRAWS <- 2000

study <- function(visits, id, time, landmark, horizons) {
  visits$id <- visits[[id]]
  subjects <- visits[!duplicated(visits$id), ]
  list(visits = visits, subjects = subjects, time = time, landmark = landmark, horizons = horizons)
}

# No horizon lies on a cut of a piecewise hazard, where survfitJM miscounts the pieces.
trial <- study(aids, "patient", "obstime", 7, c(11, 16))
mayo <- study(transform(pbc2, first_hepatomegaly = pbc2.id$hepatomegaly[id]), "id", "year", 5, c(7, 10))
shipped <- study(transform(read.csv(arguments[3]),
  drug = factor(drug, c("placebo", "D-penicillamine")), event = status != "alive"
), "id", "time", 5, c(7, 10))

start_stop <- function() {
  visits <- transform(pbc2, last = !duplicated(id, fromLast = TRUE))
  visits <- transform(visits, start = year, stop = ifelse(last, years, c(year[-1], NA)), died = status2 * last)
  list(visits = visits, subjects = visits, time = "year")
}

# pbc2 has no late entry, so every other patient with a second visit enters at it.
late_entry <- function() {
  late <- as.integer(pbc2$id) %% 2 == 0 & !duplicated(pbc2$id) & duplicated(pbc2$id, fromLast = TRUE)
  study(transform(pbc2[!late, ], entry = ave(year, id, FUN = min)), "id", "year", NULL, NULL)
}

# A row for each patient and cause. With a number for the drug, `treated:cause` is one coefficient for each cause.
competing <- function() {
  visits <- transform(pbc2, treated = as.numeric(drug != "placebo"))
  list(visits = visits, subjects = crLong(visits[!duplicated(visits$id), ], "status", "alive", "cause"), time = "year")
}

# The tight fit has `nodes` for each random effect, and `points` in time. Without them, it keeps JM's rule for time.
model <- function(data, marker, random, event, method, ..., nodes = 15, points = if (method == "weibull-PH-aGH") 24,
                  simulate = FALSE) {
  list(data = data, marker = marker, random = random, event = event, method = method, more = list(...), nodes = nodes,
    points = points, simulate = simulate)
}

slope <- function(fixed, indFixed) list(fixed = fixed, indFixed = indFixed, random = ~1, indRandom = 2)

# A piecewise hazard has 7 cuts, the one number for which survfitJM finds the right posterior mode.
models <- list(
  "aids-intercept" = model(trial, sqrt(CD4) ~ obstime + obstime:drug, ~ 1 | id, Surv(Time, death) ~ drug,
    "weibull-PH-aGH", simulate = TRUE),
  "aids-spline" = model(trial, sqrt(CD4) ~ obstime * drug - drug, ~ 1 | id, Surv(Time, death) ~ drug, "spline-PH-aGH",
    points = 48),
  "aids-piecewise" = model(trial, CD4 ~ obstime + obstime:drug, ~ obstime | id, Surv(Time, death) ~ drug,
    "piecewise-PH-aGH", knots = seq(2.5, 17.5, by = 2.5)),
  "aids-both" = model(trial, sqrt(CD4) ~ obstime * drug, ~ obstime | id, Surv(Time, death) ~ drug, "spline-PH-aGH",
    parameterization = "both", derivForm = slope(~drug, c(2, 4)), points = 48),
  "pbc2-weibull" = model(mayo, log(serBilir) ~ drug * year, ~ year | id, Surv(years, status2) ~ drug, "weibull-PH-aGH",
    simulate = TRUE),
  "pbc2-slope" = model(mayo, log(serBilir) ~ drug * year, ~ year | id, Surv(years, status2) ~ drug, "weibull-PH-aGH",
    parameterization = "slope", derivForm = slope(~drug, 3:4), nodes = 31),
  "pbc2-area" = model(mayo, log(serBilir) ~ year, ~ year | id, Surv(years, status2) ~ drug, "weibull-PH-aGH",
    parameterization = "slope", derivForm = list(
      fixed = ~ 0 + year + I(year^2 / 2), indFixed = 1:2, random = ~ 0 + year + I(year^2 / 2), indRandom = 1:2
    )),
  "pbc2-quadratic" = model(mayo, log(serBilir) ~ drug * (year + I(year^2)), ~ year | id, Surv(years, status2) ~ drug,
    "weibull-PH-aGH", parameterization = "both", derivForm = slope(~ I(2 * year) * drug, 3:6)),
  "pbc2-ns" = model(mayo, log(serBilir) ~ drug * ns(year, knots = c(1, 4), Boundary.knots = c(0, 15)), ~ year | id,
    Surv(years, status2) ~ drug, "weibull-PH-aGH"),
  "pbc2-strata" = model(mayo, log(serBilir) ~ drug * year - drug, ~ year | id,
    Surv(years, status2) ~ drug + strata(first_hepatomegaly), "spline-PH-aGH", knots = 5),
  "pbc2-start-stop" = model(start_stop(), log(serBilir) ~ year, ~ year | id,
    Surv(start, stop, died) ~ drug + albumin + cluster(id), "spline-PH-aGH", knots = 5),
  "pbc2-entry" = model(late_entry(), log(serBilir) ~ year, ~ year | id,
    Surv(entry, years, status2) ~ drug + cluster(id), "spline-PH-aGH", knots = 5),
  # One knot, since JM's five leave a function of the transplants' spline with no event.
  "pbc2-causes" = model(competing(), log(serBilir) ~ drug * year, ~ year | id,
    Surv(years, status2) ~ (treated + age):cause + strata(cause), "spline-PH-aGH", knots = 5, CompRisk = TRUE,
    interFact = list(value = ~ 0 + cause)),
  "pbc2-causes-both" = model(competing(), log(serBilir) ~ drug * year, ~ year | id,
    Surv(years, status2) ~ (treated + age):cause + strata(cause), "spline-PH-aGH", knots = 5, CompRisk = TRUE,
    interFact = list(value = ~ 0 + cause, slope = ~ 0 + cause), parameterization = "both", derivForm = slope(~drug, 3:4)),
  "pbc-weibull" = model(shipped, log(bili) ~ time + drug, ~ time | id, Surv(years, event) ~ drug + age,
    "weibull-PH-aGH"),
  "pbc-both" = model(shipped, log(bili) ~ time + drug, ~ time | id, Surv(years, event) ~ drug + age, "spline-PH-aGH",
    parameterization = "both", derivForm = slope(~1, 2), knots = c(3, 6)),
  "pbc-piecewise" = model(shipped, log(bili) ~ time + drug, ~ time | id, Surv(years, event) ~ drug + age,
    "piecewise-PH-aGH", knots = c(1, 2, 3, 4, 6, 8, 11))
)

# JM's estimates, on the scale and in the order of its Hessian.
unconstrained <- function(fit) with(fit$coefficients, {
  root <- chol(D)
  diag(root) <- log(diag(root))
  blocks <- fit$coefficients[intersect(c("gammas", "alpha", "Dalpha", "gammas.bs"), names(fit$coefficients))]
  positive <- lapply(fit$coefficients[intersect(c("sigma.t", "xi"), names(fit$coefficients))], log)
  variances <- if (length(D) == 1) log(c(D)) else root[upper.tri(root, TRUE)]
  c(list(betas = betas, sigma = log(sigma)), blocks, positive, list(D = variances))
})

# JM's spline starts at its first quadrature point, and copjm's at 0. The two bases span the same functions.
spline_from_zero <- function(coefficients, knots) {
  times <- seq(min(knots), max(knots), length.out = 100)
  ours <- splineDesign(replace(knots, 1:4, 0), times)
  c(qr.solve(ours, splineDesign(knots, times) %*% matrix(coefficients, ncol(ours))))
}

# The same estimates as copjm defines them, by block.
natural <- function(theta, fit) {
  root <- diag(ncol(fit$x$Z))
  root[upper.tri(root, TRUE)] <- theta$D
  diag(root) <- exp(diag(root))
  weibull <- !is.null(theta$sigma.t)
  by_cause <- function(values) c(t(matrix(values, fit$x$nRisks)))  # JM has them by term
  list(
    long = theta$betas, sigma = exp(theta$sigma),
    D = if (length(root) == 1) exp(theta$D) else crossprod(root)[lower.tri(root, TRUE)],
    surv = if (weibull) theta[["gammas"]][-1] else by_cause(theta[["gammas"]]),
    gamma = by_cause(c(theta$alpha, theta$Dalpha)),
    baseline = if (weibull) exp(c(theta[["gammas"]][1], theta$sigma.t))
      else if (!is.null(theta$xi)) exp(theta$xi) else spline_from_zero(theta$gammas.bs, fit$control$knots[[1]])
  )
}

estimates <- function(fit) {
  skeleton <- unconstrained(fit)
  theta <- unlist(skeleton)
  at <- function(theta) unlist(natural(relist(theta, skeleton), fit))
  jacobian <- apply(diag(1e-6, length(theta)), 2, function(step) (at(theta + step) - at(theta - step)) / 2e-6)
  blocks <- natural(skeleton, fit)
  data.frame(
    block = rep(names(blocks), lengths(blocks)), estimate = at(theta),
    se = sqrt(diag(jacobian %*% vcov(fit) %*% t(jacobian))), loglik = fit$logLik
  )
}

predictions <- function(fit, data, simulate) {
  at_risk <- head(data$subjects$id[exp(fit$y$logT) > data$landmark], PREDICTED_SUBJECTS)
  seen <- data$visits[data$visits$id %in% at_risk & data$visits[[data$time]] <= data$landmark, ]
  set.seed(1)
  found <- survfitJM(fit, seen, simulate = simulate, M = DRAWS, survTimes = data$horizons,
    last.time = rep(data$landmark, length(at_risk)))
  data.frame(id = rep(at_risk, each = length(data$horizons)), landmark = data$landmark, do.call(rbind, found$summaries))
}

# JM integrates over time with 7 or 15 points, too few where a Weibull hazard is infinite at 0 or a spline turns
# sharply. This lets GKk ask for more: Gauss-Legendre points, from the Jacobi matrix, in the square root of time.
own_rule <- JM:::gaussKronrod
assignInNamespace("gaussKronrod", ns = "JM", function(k) {
  if (k <= 15) return(own_rule(k))
  jacobi <- matrix(0, k, k)
  jacobi[row(jacobi) == col(jacobi) + 1] <- 1 / sqrt(4 - 1 / seq_len(k - 1)^2)
  rule <- eigen(jacobi, symmetric = TRUE)
  root <- (rule$values + 1) / 2
  list(sk = 2 * root^2 - 1, wk = 4 * root * rule$vectors[1, ]^2)
})

keep <- function(table, name) write.csv(table, file.path(arguments[2], paste0(name, ".csv")), row.names = FALSE)

chosen <- models[[arguments[1]]]
data <- chosen$data
marker <- do.call(lme, list(chosen$marker, data$visits, chosen$random))
event <- do.call(coxph, list(chosen$event, data$subjects, x = TRUE, model = TRUE))
joint <- function(...) do.call(jointModel, c(list(marker, event, data$time, method = chosen$method, ...), chosen$more))

default <- joint()
# More nodes, and steps on the scale of the standard errors. It starts from JM's own estimates, never from copjm's.
start <- default$coefficients
start$D <- drop(start$D)  # JM takes one variance as a number
tight <- joint(init = start, iter.EM = 0, GHk = chosen$nodes, parscale = sqrt(abs(diag(vcov(default)))),
  GKk = c(chosen$points, default$control$GKk)[1])

keep(data$visits, "visits")
keep(data.frame(knot = if (is.list(tight$control$knots)) head(tight$control$knots[[1]][-(1:4)], -4) else
  as.numeric(tight$control$knots)), "knots")
keep(estimates(default), "default")
if (!is.null(data$landmark)) keep(predictions(tight, data, FALSE), "first-order")
if (chosen$simulate) keep(predictions(tight, data, TRUE), "simulated")
keep(estimates(tight), "tight")
