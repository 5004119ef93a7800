model:
  longitudinal: y ~ time + arm
  survival: ~ arm
  association: value
  hazard: {pieces: 2, knots: quantile}
  causes: {relapse: {survival: ~ 1, hazard: {form: weibull}}}
simulation:
  seed: 1
  replicates: 2
  subjects: 120
  covariates:
    arm: {bernoulli: 0.5}
  truth:
    longitudinal: {Intercept: 0, time: 0.1, arm: -0.5}
    D: [[1, 0], [0, 0.1]]
    sigma: 0.5
    causes:
      death: {survival: {arm: -0.5}, gamma: 0.5, hazard: 0.12}
      relapse: {gamma: -0.3, hazard: {rate: 0.1, shape: 1.2}}
  censoring: {rate: 0.02, end: 5}
  scenarios:
    yearly: {visits: {every: 1, until: 4, jitter: 0.2}}
  cases:
    constant: {tau: -0.3, causes: {relapse: {tau: 0.2}}}
  copulas:
    mixed: {family: gaussian, causes: {relapse: {family: frank}}}
candidates:
  Smooth: {family: gaussian, tau: {basis: 5, penalty: auto}, causes: {relapse: {family: frank, tau: {basis: 1}}}}
  Censored: {family: gaussian, events: [death]}
prediction: {landmarks: [1], window: 1.5, next_visit: expected}
