data:
  file: visits.csv
  levels: {arm: [control, treated]}

model:
  longitudinal: y ~ bs(time, df=4) + arm
  survival: ~ arm
  hazard: {form: spline, knots: quantile, basis: 6, penalty: auto}

candidates:
  GJM: {family: gaussian, tau: {basis: 2}}
  Smooth: {family: t, df: 6, tau: {basis: 6, penalty: auto}}
  Failing: {family: independence, hazard: {cuts: [3, 5.9999]}}

prediction:
  landmarks: [1, 3]
  window: 2
  validation: [apparent, {folds: 3}]
  bootstrap: 0
