model:
  longitudinal: y ~ time + arm
  survival: ~ arm
  hazard: {cuts: [3]}

simulation:
  seed: 1
  replicates: 3
  subjects: 80
  covariates:
    arm: {categorical: {control: 0.5, treated: 0.5}}
  truth:
    longitudinal: {Intercept: 10, time: -0.5, 'arm[T.treated]': 1}
    survival: {'arm[T.treated]': -0.7}
    D: [[2, -0.1], [-0.1, 0.2]]
    sigma: 1
    gamma: -0.5
    hazard: {rates: [0.15]}
  censoring: {rate: 0.02, end: 6}
  scenarios:
    yearly: {visits: {every: 1, until: 5, jitter: 0.2}}
  cases:
    fading: {eta: [1, 0], range: [0, 5.2]}
  copulas:
    gaussian: {family: gaussian}

candidates:
  RJM: {family: independence}
  GJM: {family: gaussian, tau: {basis: 2, range: [0, 5.2]}}
  Smooth: {family: t, df: 6, tau: {basis: 6, range: [0, 5.2], penalty: auto}}
  Failing: {family: independence, hazard: {cuts: [3, 5.9999]}}

prediction:
  landmarks: [1, 3]
  window: 2
  replicates: 3
