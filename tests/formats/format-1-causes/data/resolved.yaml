data:
  file: visits.csv
  causes: {death: [death], relapse: [relapse]}

model:
  longitudinal: y ~ time + arm
  survival: ~ arm
  hazard: {pieces: 2, knots: quantile}
  association: [value]
  causes:
    relapse: {survival: ~ 1, hazard: {form: weibull}}

candidates:
  Smooth:
    family: gaussian
    tau: {basis: 5, penalty: auto}
    causes: {relapse: {family: frank, tau: {basis: 1}}}

prediction:
  landmarks: [1]
  window: 1.5
  next_visit: expected
  weights: ipcw
  validation: [{folds: 2}]
  bootstrap: 50
