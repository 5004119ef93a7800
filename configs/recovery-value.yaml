# Does the standard joint model, with a copula, recover its parameters? The hazard has the marker's current value and a
# Weibull baseline. About half of the subjects have an event. The other recovery-*.yaml each change a part of this.
model:
  longitudinal: y ~ time + score + treated + time:treated
  random: ~ time
  survival: ~ score + treated
  association: value
  hazard: {form: weibull}

simulation:
  seed: 2025
  replicates: 500
  subjects: 300
  covariates:
    score: {normal: [0, 1]}
    treated: {bernoulli: 0.5}
  truth:
    longitudinal: {Intercept: 0.5, time: 0.2, score: 0.4, treated: 0, "time:treated": -0.15}
    survival: {score: 0.3, treated: -0.4}
    D: [[1, 0.05], [0.05, 0.09]]
    sigma: 0.6
    gamma: 0.8
    hazard: {rate: 0.03, shape: 1.5}
  censoring: {rate: 0.04, end: 7}
  scenarios:
    half-yearly: {visits: {every: 0.5, until: 6.5, jitter: 0.1}}
  cases:
    constant: {tau: -0.3}
  copulas:
    gaussian: {family: gaussian}

candidates:
  Right: {family: gaussian}
  RJM: {family: independence}
