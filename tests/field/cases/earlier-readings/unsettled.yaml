data: {file: d.csv, status: cens, unit: years, missing_covariates: drop-subjects}
model: {longitudinal: log(bili) ~ time, survival: ~ age}
candidates:
  RJM: {family: independence}
