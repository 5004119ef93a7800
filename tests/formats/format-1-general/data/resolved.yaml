data:
  file: visits.csv
  entry: entry
  time_varying: [dose]

model:
  longitudinal: y ~ time + arm
  survival: ~ dose
  hazard: {form: weibull, strata: arm}
  association: [value, slope]

candidates:
  Turned: {family: clayton, rotation: 270, tau: {basis: 1}}
  Smooth:
    family: gaussian
    tau: {basis: 1}
    hazard: {form: spline, knots: quantile, basis: 6, penalty: auto}
    association: [area]
    truncation: conditional
