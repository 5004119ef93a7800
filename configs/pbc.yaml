# The paper's analysis of the Mayo Clinic PBC data (Murtaugh et al. 1994, from R's survival package).
data:
  file: ../copjm/templates/pbc.csv
  id: id
  time: time
  end: years
  status: status
  events: [dead, transplant]
  levels:
    drug: [placebo, D-penicillamine]
    sex: [male, female]

model:
  longitudinal: log(bili) ~ bs(time, df=5) + drug + sex + age
  random: ~ time
  survival: ~ drug + sex + age
  hazard: {pieces: 7}

candidates:
  PRJM: {family: independence}
  PGJM: {family: gaussian, tau: {basis: 7, knots: quantile, prior_sd: none}}
  PT18JM: {family: t, df: 18, tau: {basis: 7, knots: quantile, prior_sd: none}}

prediction:
  landmarks: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
  window: 1
  validation: [apparent, leave-one-out]
  method: first-order
  next_visit: never
  weights: model
