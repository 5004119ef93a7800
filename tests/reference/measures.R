# Rewrites measures.csv from measure_estimates.csv, with rsimsum. Run it in this folder.
estimates <- read.csv("measure_estimates.csv")
measures <- lapply(split(estimates, estimates$parameter), function(own) {
  found <- rsimsum::simsum(own, "estimate", true = own$true[1], se = "se", methodvar = "candidate", ref = "First")
  cbind(parameter = own$parameter[1], found$summ)
})
write.csv(do.call(rbind, measures), "measures.csv", row.names = FALSE, na = "")
