# Times R's models on one data set. Each line printed is a name and its median CPU seconds.
# Usage: Rscript bench_peers.R DATA.csv
visits <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
subjects <- visits[!duplicated(visits$id), c("id", "x1", "x2", "cat", "end", "status")]

installed <- function(...) all(vapply(c(...), function(name) {
  suppressMessages(suppressWarnings(require(name, character.only = TRUE, quietly = TRUE)))
}, TRUE))

report <- function(name, fit, repeats) {
  seconds <- replicate(repeats + 1, sum(system.time(capture.output(fit()))[1:2]))
  cat(name, "\t", median(seconds[-1]), "\n", sep = "")  # the first call warms up
}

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
