data: {file: visits.csv, levels: {arm: [control, treated]}}  # replicate 1 of study.yaml, to four decimals
model:
  longitudinal: y ~ bs(time, df=4) + arm
  survival: ~ arm
candidates:
  GJM: {family: gaussian, tau: {basis: 2}}
  Smooth: {family: t, df: 6, tau: {basis: 6, penalty: auto}}
  Failing: {family: independence, hazard: {cuts: [3, 5.9999]}}  # its last piece has no event
prediction: {landmarks: [1, 3], window: 2, validation: [apparent, {folds: 3}], bootstrap: 0}
