model:
  longitudinal: y ~ time + arm
  survival: ~ dose
  hazard: {form: weibull, strata: arm}
  association: [value, slope]

simulation:
  seed: 1
  replicates: 2
  subjects: 120
  covariates:
    arm: {categorical: {control: 0.5, treated: 0.5}}
    dose: {bernoulli: 0.5, changes: 0.3}
  truth:
    longitudinal: {Intercept: 0, time: 0.1, 'arm[T.treated]': -0.5}
    survival: {dose: -0.5}
    D: [[1, 0], [0, 0.1]]
    sigma: 0.5
    gamma: {value: 0.5, slope: 1}
    hazard:
      strata: arm
      levels:
        control: {rate: 0.1, shape: 1.5}
        treated: {rate: 0.2, shape: 1}
  censoring: {rate: 0.02, end: 6}
  entry: {uniform: [0, 0.5], late: 0.3}
  scenarios:
    yearly: {visits: {every: 1, until: 5, jitter: 0.2}}
  cases:
    constant: {tau: -0.3}
  copulas:
    turned: {family: clayton, rotation: 270}

candidates:
  Turned: {family: clayton, rotation: 270, tau: {basis: 1}}
  Smooth:
    family: gaussian
    tau: {basis: 1}
    hazard: {form: spline, knots: quantile, basis: 6, penalty: auto}
    association: [area]
    truncation: conditional
