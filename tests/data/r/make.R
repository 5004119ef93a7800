# Writes the reference values in this folder. Run it here: Rscript make.R
library(splines)
set.seed(1)
n <- 120
d <- data.frame(
  time = round(runif(n, 0, 4), 3), x = round(runif(n), 3), y = round(rnorm(n), 3),
  f = sample(c("a", "b", "c"), n, TRUE), g = sample(c("u", "v"), n, TRUE), l = runif(n) < 0.5
)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)

# The rank and the residual sum of squares identify the space that a model matrix spans.
formulas <- readLines("formulas.txt")
spaces <- t(sapply(formulas, function(text) {
  fit <- lm(as.formula(paste("y ~", text)), d)
  c(rank = fit$rank, rss = sum(resid(fit)^2))
}))
write.csv(data.frame(formula = formulas, spaces), "spaces.csv", row.names = FALSE)

long <- function(formula, at, what, values) {
  data.frame(formula, what, at = at[row(values)], column = c(col(values)), value = signif(c(values), 11))
}

rows <- 1:6
columns <- c("l:time", "l + l:time", "0 + l", "I(x > 0.5):time", "x %in% f", "time + (x - 1)", "x:time + f:x")
write.csv(do.call(rbind, lapply(columns, function(text) {
  long(text, rows, "row", model.matrix(as.formula(paste("~", text)), d)[rows, , drop = FALSE])
})), "columns.csv", row.names = FALSE)

at <- c(0.2, 1.7, 3.5, 6, 12)
splines <- c(
  "ns(time, df=2)", "ns(time, df=3, Boundary.knots=c(1, 3))", "bs(time, df=4)",
  "bs(time, knots=c(2), degree=1, Boundary.knots=c(1, 3))", "bs(time, df=3, degree=2, Boundary.knots=c(0.5, 3))",
  "ns(log1p(time), df=2)"
)
write.csv(do.call(rbind, lapply(splines, function(text) suppressWarnings({
  learnt <- terms(model.frame(as.formula(paste("~", text)), d))  # as predict() evaluates it on new rows
  value <- function(time) model.matrix(learnt, data.frame(time))[, -1, drop = FALSE]
  area <- Vectorize(function(to, k) integrate(function(t) value(t)[, k], 0, to, rel.tol = 1e-10)$value)
  rbind(
    long(text, at, "value", value(at)),
    long(text, at, "slope", (value(at + 1e-5) - value(at - 1e-5)) / 2e-5),
    long(text, at, "area", outer(at, seq_len(ncol(value(at))), area))
  )
}))), "splines.csv", row.names = FALSE)
