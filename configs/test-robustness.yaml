# Is the test of tau(t) = 0 fooled by a wrong model? No data set here has a copula, so every rejection is false.
# Each scenario but the first breaks one assumption of the candidates GJM-1 and GJM-4.
model:
  longitudinal: y ~ time + score + treated + time:treated
  random: ~ time
  survival: ~ score + treated
  association: value
  hazard: {form: weibull}

simulation:
  aims: To find which faults of a joint model make its test of tau(t) = 0 reject where there is no copula.
  seed: 2028
  replicates: 1000
  subjects: 300
  covariates:
    score: {normal: [0, 1]}
    treated: {bernoulli: 0.5}
  truth:
    longitudinal: {Intercept: 0.5, time: 0.2, score: 0.4, treated: 0, "time:treated": -0.15}
    survival: {score: 0.3, treated: -0.4}
    D: [[1, 0.05], [0.05, 0.09]]
    sigma: 0.6
    gamma: {value: 0.8}
    hazard: {rate: 0.03, shape: 1.5}
  censoring: {rate: 0.04, end: 7}
  scenarios:
    right: {visits: &visits {every: 0.5, until: 6.5, jitter: 0.1}}
    t-errors: {visits: *visits, truth: {errors: {t: 4}}}
    skewed-errors: {visits: *visits, truth: {errors: {skew: 1}}}
    serial-errors: {visits: *visits, truth: {errors: {serial: 0.5}}}
    missed-visits: {visits: {<<: *visits, missed: 0.3}}
    recall-visits: {visits: {<<: *visits, recall: {above: 2, after: 0.15}}}
    humped-hazard: {visits: *visits, truth: {hazard: {cuts: [1, 3], rates: [0.02, 0.16, 0.04]}}}
    slope-left-out: {visits: *visits, truth: {gamma: {value: 0.6, slope: 2.5}}}
    area-left-out: {visits: *visits, truth: {gamma: {value: 0.2, area: 0.3}}}
  vary:
    subjects: [300, 900]
  cases:
    tau0: {tau: 0}
  copulas:
    independence: {family: independence}

candidates:
  GJM-1: {family: gaussian}
  GJM-4: {family: gaussian, tau: {basis: 4, range: [0, 6.6]}}
  With-slope: {family: gaussian, association: [value, slope]}
  Intercept-only: {family: gaussian, random: ~ 1}  # wrong in every scenario: it has no random slope
