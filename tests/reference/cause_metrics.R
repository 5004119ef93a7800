# Writes cause_metrics.csv and cause_calibration.csv from cause_predictions.csv. Run it in this folder.
suppressMessages({library(riskRegression); library(prodlim); library(survival)})
LANDMARK <- 0.25
WINDOW <- 1.5
GROUPS <- 3
subjects <- read.csv("cause_predictions.csv")
metrics <- calibration <- NULL
for (times in c("end", "tied_end")) for (cause in 1:2) {
  set <- data.frame(time = subjects[[times]] - LANDMARK, event = subjects$cause, risk = subjects[[paste0("risk", cause)]])
  set <- set[set$time > 0, ]
  score <- Score(list(set$risk), Hist(time, event) ~ 1, set, times = WINDOW, cause = cause, null.model = FALSE, se.fit = FALSE)
  metrics <- rbind(metrics, data.frame(times, cause, auc = score$AUC$score$AUC, brier = score$Brier$score$Brier))
  groups <- ((rank(-set$risk, ties.method = "min") - 1) * GROUPS) %/% nrow(set) + 1
  for (group in seq_len(GROUPS)) {
    curve <- summary(survfit(Surv(time, factor(event, 0:3)) ~ 1, set[groups == group, ]), times = WINDOW)
    calibration <- rbind(calibration, data.frame(times, cause, group, incidence = curve$pstate[cause + 1], se = curve$std.err[cause + 1]))
  }
}
write.csv(metrics, "cause_metrics.csv", row.names = FALSE, quote = FALSE)
write.csv(calibration, "cause_calibration.csv", row.names = FALSE, quote = FALSE)
