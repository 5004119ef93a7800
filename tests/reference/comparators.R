# Rewrites comparators.csv, with nlme and survival. Run it in this folder.
library(nlme)
library(survival)

pbc <- transform(read.csv("../../copjm/templates/pbc.csv"), y = log(bili), entry = 0)
late <- subset(merge(pbc[names(pbc) != "entry"], read.csv("pbc_entry.csv")), time >= entry)
late <- late[order(late$id, late$time), ]
tied <- transform(pbc, years = ceiling(2 * years) / 2)

rows <- function(case, parameter, estimate, se, sandwich, loglik) {
  data.frame(case, parameter, estimate, se, sandwich, loglik = as.numeric(loglik), row.names = NULL)
}
terms_of <- function(prefix, names) {
  paste0(prefix, sub("drugplacebo", "drug[T.placebo]", sub("(Intercept)", "Intercept", names, fixed = TRUE)))
}

mixed_model <- function(data, fixed, random) {
  control <- lmeControl(msTol = 1e-14, tolerance = 1e-12, niterEM = 300, msMaxIter = 500)
  do.call(lme, list(fixed, data, random, method = "ML", control = control))
}

mixed <- function(case, fixed, random) {
  fit <- mixed_model(pbc, fixed, random)
  D <- getVarCov(fit)
  free <- which(upper.tri(D) & D != 0, arr.ind = TRUE)
  free <- rbind(cbind(seq_len(nrow(D)), seq_len(nrow(D))), free[order(free[, 1]), , drop = FALSE])
  rbind(
    rows(case, terms_of("long.", names(fixef(fit))), fixef(fit), sqrt(diag(vcov(fit))), NA, logLik(fit)),
    rows(case, c(paste0("D", free[, 1], free[, 2]), "sigma"), c(D[free], fit$sigma), NA, NA, logLik(fit))
  )
}

episodes <- function(data, events) {
  subjects <- data[!duplicated(data$id), c("id", "entry", "years", "status", "drug", "age", "sex")]
  found <- tmerge(subjects, subjects, id = id, tstart = entry, tstop = years)
  found <- tmerge(found, transform(subjects, struck = status %in% events), id = id, event = event(years, struck))
  tmerge(found, data, id = id, marker = tdc(time, y), visit = tdc(time, time), albumin = tdc(time, albumin))
}

cox <- function(case, table, formula, prefix = "") {
  fit <- coxph(formula, table, cluster = id, eps = 1e-12, toler.chol = 1e-14, timefix = FALSE)
  names <- sub("surv.marker", "gamma.value", terms_of("surv.", names(coef(fit))))
  rows(case, paste0(prefix, names), coef(fit), sqrt(diag(fit$naive.var)), sqrt(diag(fit$var)), fit$loglik[2])
}

# The follow-up is cut at every event time, and each part gets the fitted marker at its end.
with_fitted_marker <- function(data, fixed) {
  fit <- mixed_model(data, fixed, ~ time | id)
  D <- unclass(getVarCov(fit))
  table <- episodes(data, either)
  table <- survSplit(Surv(tstart, tstop, event) ~ ., table, cut = unique(table$tstop[table$event == 1]))
  residual <- data$y - predict(fit, level = 0)
  effects <- t(sapply(seq_len(nrow(data)), function(k) {
    so_far <- data$id == data$id[k] & data$time <= data$time[k]
    z <- cbind(1, data$time[so_far])
    D %*% t(z) %*% solve(z %*% D %*% t(z) + diag(fit$sigma^2, nrow(z)), residual[so_far])
  }))
  b <- effects[match(paste(table$id, table$visit), paste(data$id, data$time)), ]
  b[is.na(b)] <- 0
  transform(table, marker = c(predict(fit, transform(table, time = tstop), level = 0)) + b[, 1] + b[, 2] * tstop)
}

either <- c("dead", "transplant")
usual <- Surv(tstart, tstop, event) ~ drug + age + marker
varying <- Surv(tstart, tstop, event) ~ age + albumin + marker + strata(sex)
write.csv(
  rbind(
    mixed("mixed", y ~ time + drug + age, ~ time | id),
    mixed("mixed-intercept", y ~ time + drug + age, ~ 1 | id),
    mixed("mixed-diagonal", y ~ time + drug + age, list(id = pdDiag(~time))),
    mixed("mixed-quadratic", y ~ time + drug + age, ~ time + I(time^2) | id),
    cox("locf", episodes(pbc, either), usual),
    cox("locf-tied", episodes(tied, either), usual),
    cox("locf-late", episodes(late, either), usual),
    cox("locf-varying", episodes(tied, either), varying),
    cox("locf-causes", episodes(pbc, "dead"), usual, "death."),
    cox("locf-causes", episodes(pbc, "transplant"), usual, "transplant."),
    cox("two-stage", with_fitted_marker(pbc, y ~ time + drug + age), usual),
    cox("two-stage-late", with_fitted_marker(late, y ~ time + drug + age), usual),
    cox("two-stage-varying", with_fitted_marker(tied, y ~ time * drug + age), varying)
  ),
  "comparators.csv",
  row.names = FALSE, na = ""
)
