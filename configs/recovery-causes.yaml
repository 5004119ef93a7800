# Does a model with two competing causes recover its parameters, and what do the two usual shortcuts do to them? Pooled
# takes both causes for one event, and Censored takes a transplant for censoring. The causes differ in their hazard,
# association and tau. Of 300 subjects, about 105 die and 80 have a transplant.
model:
  longitudinal: y ~ time + score + treated + time:treated
  random: ~ time
  survival: ~ score + treated
  association: value
  hazard: {form: weibull}

simulation:
  seed: 2026
  replicates: 500
  subjects: 300
  covariates:
    score: {normal: [0, 1]}
    treated: {bernoulli: 0.5}
  truth:
    longitudinal: {Intercept: 0.5, time: 0.2, score: 0.4, treated: 0, "time:treated": -0.15}
    D: [[1, 0.05], [0.05, 0.09]]
    sigma: 0.6
    causes:
      death: {survival: {score: 0.3, treated: -0.4}, gamma: 0.8, hazard: {rate: 0.02, shape: 1.5}}
      transplant: {survival: {score: -0.4, treated: 0.2}, gamma: 0.3, hazard: {rate: 0.06, shape: 0.9}}
  censoring: {rate: 0.04, end: 7}
  scenarios:
    half-yearly: {visits: {every: 0.5, until: 6.5, jitter: 0.1}}
  cases:
    constant: {tau: -0.3, causes: {transplant: {tau: -0.5}}}
  copulas:
    gaussian: {family: gaussian}

candidates:
  Right: {family: gaussian}
  RJM: {family: independence}
  Pooled: {family: gaussian, events: [death, transplant]}
  Censored: {family: gaussian, events: [death]}
