# Is a data set's default baseline hazard right? The data resemble PBC's, with a Weibull hazard and no copula.
model:
  longitudinal: y ~ time + treated + age
  survival: ~ treated + age
  association: value

simulation:
  aims: To check the test of tau(t) = 0 and the fixed effects under the baseline hazard that a data set gets by default.
  seed: 2031
  replicates: 1000
  subjects: 312
  covariates:
    treated: {bernoulli: 0.5}
    age: {normal: [0, 1]}
  truth:
    longitudinal: {Intercept: 0.5, time: 0.18, treated: -0.1, age: 0}
    survival: {treated: 0, age: 0.4}
    D: [[1, 0.07], [0.07, 0.03]]
    sigma: 0.35
    gamma: 1.2
    hazard: {rate: 0.02, shape: 1}
  censoring: {rate: 0.06, end: 14}
  scenarios:
    shape0.7: {visits: &visits {every: 1, until: 13, jitter: 0.1}, truth: {hazard: {rate: 0.04, shape: 0.7}}}
    shape1.3: {visits: *visits, truth: {hazard: {rate: 0.012, shape: 1.3}}}
    shape2: {visits: *visits, truth: {hazard: {rate: 0.003, shape: 2}}}
  cases:
    tau0: {tau: 0}
  copulas:
    independence: {family: independence}

candidates:
  Spline: {family: gaussian, hazard: &default {form: spline, penalty: auto}}  # a data set's default
  Spline-random: {family: gaussian, hazard: *default, association: random}
  Weibull: {family: gaussian}  # a study's default, the form of the truth
  Constant-random: {family: gaussian, hazard: {pieces: 1}, association: random}
