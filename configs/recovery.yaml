# Does each family recover its own parameters in a design unlike the paper's? It has continuous covariates, an
# interaction with time, irregular visits that start late, a hazard in three pieces and a positive gamma.
# About half of the subjects have an event.
model:
  longitudinal: y ~ time + score + dose + treated + time:treated
  random: ~ time
  survival: ~ score + dose + treated
  hazard: {cuts: [2, 4]}

simulation:
  seed: 2024
  replicates: 300
  subjects: 300
  covariates:
    score: {normal: [1, 1.5]}
    dose: {uniform: [0, 2]}
    treated: {bernoulli: 0.4}
  truth:
    longitudinal: {Intercept: 3, time: 0.4, score: 0.5, dose: -0.6, treated: 0.3, "time:treated": -0.25}
    survival: {score: 0.3, dose: -0.4, treated: -0.5}
    D: [[1, 0.08], [0.08, 0.09]]
    sigma: 0.7
    gamma: 0.6
    hazard: {cuts: [2, 4], rates: [0.09, 0.14, 0.2]}
  censoring: {rate: 0.04, end: 7}
  scenarios:
    irregular: {visits: {at: [0.3, 0.6, 1, 1.5, 2.5, 3, 4.2, 5, 6], jitter: 0.1}}
  cases:
    positive: {tau: 0.4}
    mild: {tau: -0.1}
    negative: {tau: -0.3}
    linear: {eta: [1, -0.5], range: [0, 6.1]}
  copulas:
    independence: {family: independence}
    gaussian: {family: gaussian}
    t6.5: {family: t, df: 6.5}
    clayton: {family: clayton}
    frank: {family: frank}

candidates:
  RJM: {family: independence}
  GJM-2: {family: gaussian, tau: &linear {basis: 2, range: [0, 6.1]}}
  T6.5JM-2: {family: t, df: 6.5, tau: *linear}
  Clayton-2: {family: clayton, tau: *linear}
  Frank-2: {family: frank, tau: *linear}
