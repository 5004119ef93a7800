data: {file: ../origin-roundoff/d.csv, time: age, end: age_end, origin: age0}
model: {longitudinal: y ~ age, survival: ~ 1}
candidates:
  RJM: {family: independence}
