# Times R's models on one data set. Each line printed is a name and its median CPU seconds.
# Usage: Rscript bench_peers.R paper DATA.csv, or Rscript bench_peers.R pbc pbc.csv MODEL KNOT...
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[2], stringsAsFactors = TRUE)

installed <- function(...) all(vapply(c(...), function(name) {
  suppressMessages(suppressWarnings(require(name, character.only = TRUE, quietly = TRUE)))
}, TRUE))

report <- function(name, fit, repeats) {
  seconds <- replicate(repeats + 1, sum(system.time(capture.output(fit()))[1:2]))
  cat(name, "\t", median(seconds[-1]), "\n", sep = "")  # the first call warms up
}

paper <- function() {
  subjects <- visits[!duplicated(visits$id), c("id", "x1", "x2", "cat", "end", "status")]
  separately <- function() list(
    marker = lme(y ~ time + x1 + x2 + cat, random = ~ time | id, data = visits),
    event = coxph(Surv(end, status) ~ x1 + x2 + cat, data = subjects, x = TRUE)
  )

  if (installed("nlme", "survival")) report("lme + coxph", separately, 9)
  if (installed("JM")) report("JM", function() {
    start <- separately()
    jointModel(start$marker, start$event, timeVar = "time", method = "piecewise-PH-aGH")
  }, 3)
  if (installed("FastJM", "survival")) report("FastJM", function() {
    suppressMessages(jmcs(visits[c("id", "time", "y", "x1", "x2", "cat")], subjects,
      long.formula = y ~ time + x1 + x2 + cat, random = ~ time | id, surv.formula = Surv(end, status) ~ x1 + x2 + cat
    ))
  }, 3)
}

# As in paper(), JM's time includes the two fits that it starts from.
pbc <- function() {
  subjects <- visits[!duplicated(visits$id), ]
  joint <- function(...) function() {
    marker <- lme(log(bili) ~ time + drug + age, random = ~ time | id, data = visits)
    event <- coxph(Surv(years, status != "alive") ~ drug + age, data = subjects, x = TRUE)
    jointModel(marker, event, timeVar = "time", ...)
  }
  if (installed("JM")) report(arguments[3], switch(arguments[3],
    "Value, Weibull" = joint(),
    "Value and slope, spline" = joint(
      method = "spline-PH-aGH", knots = as.numeric(arguments[-(1:3)]), parameterization = "both",
      derivForm = list(fixed = ~ 1, indFixed = 2, random = ~ 1, indRandom = 2)
    )
  ), 1)
}

invisible(switch(arguments[1], paper = paper(), pbc = pbc()))
