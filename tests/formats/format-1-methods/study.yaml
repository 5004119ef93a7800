model: {longitudinal: y ~ time + arm, survival: ~ arm, association: value}
simulation:
  aims: To keep a folder of other methods, wrong truths and varied factors.
  seed: 1
  replicates: 3
  subjects: 80
  covariates:
    arm: {bernoulli: 0.5}
  truth:
    longitudinal: {Intercept: 0, time: 0.1, arm: -0.5}
    survival: {arm: -0.5}
    D: [[1, 0], [0, 0.1]]
    sigma: 0.5
    gamma: 0.5
    hazard: 0.15
  censoring: {rate: 0.02, end: 5}
  scenarios:
    yearly: {visits: {every: 1, until: 4, jitter: 0.2, missed: 0.1, recall: {above: 1.5, after: 0.4}}}
  vary:
    truth.errors: [{t: 5}, {skew: 1, serial: 0.3}]
  cases:
    constant: {tau: -0.3}
  copulas:
    gaussian: {family: gaussian}
candidates:
  Smooth: {family: gaussian, tau: {basis: 2}}
  Stages: {method: two-stage}
  Mine: {method: mean}
