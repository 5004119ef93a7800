# A small simulation study: what goes wrong when a joint model ignores the dependence between a measurement's error
# and the event that follows it? Run it with: copjm run study.yaml

# The two sub-models, as formulas over y (the marker), time and the covariates below.
model:
  longitudinal: y ~ time + treated + age
  random: ~ time               # a random intercept and slope, which both sub-models share
  survival: ~ treated + age
  # hazard: {form: spline}     # in place of the true hazard's form; or {pieces: 5}, {cuts: [2, 5]} or {form: weibull}
  # association: value         # the marker's current value in the hazard, not its random part; or [value, slope]

simulation:
  seed: 2024
  replicates: 20               # data sets in each cell; raise it and run again, and only the new ones are fitted
  subjects: 200

  covariates:                  # also {uniform: [low, high]} and {categorical: {a: 0.2, b: 0.8}}
    treated: {bernoulli: 0.5}
    age: {normal: [0, 1]}      # [mean, sd]; with changes: 0.3, a covariate is drawn afresh at 30% of visits

  truth:                       # the parameters from which the data are drawn
    longitudinal: {Intercept: 10, time: -0.5, treated: 1, age: -0.5}
    survival: {treated: -0.7, age: 0.4}   # log hazard ratios
    D: [[2, -0.1], [-0.1, 0.2]]           # the covariance of the random intercept and slope
    sigma: 2                   # the SD of the measurement error
    # errors: {t: 4}           # errors that the models do not assume; or {skew: 1} or {serial: 0.5}
    gamma: -0.5                # the random effects' coefficient in the log hazard; or {value: -0.5, slope: 1}
    hazard: 0.1                # the baseline hazard; or {cuts: [5], rates: [0.1, 0.2]}, or {rate: 0.05, shape: 1.5}

  censoring: {rate: 0.02, end: 11}   # exponential dropout, and the end of the study
  # entry: {uniform: [0, 3], late: 0.5}   # half of the subjects enter late

  # Each scenario, case and copula together make one cell of the study.
  scenarios:                   # visit schedules; a scenario may also change subjects, entry, censoring or truth
    yearly: {visits: {every: 1, until: 10, jitter: 0.2}}
  cases:                       # the true Kendall's tau over time
    constant: {tau: 0.5}
    # fading: {eta: [1.5, 0], range: [0, 10.2]}   # a B-spline r(t), where tau(t) = tanh(r(t) / 2)
  copulas:                     # independence, gaussian, t (with df), clayton (with a rotation) or frank
    gaussian: {family: gaussian}
    # t4: {family: t, df: 4}
  # vary: {subjects: [100, 200], truth.gamma: [0, -0.5]}   # values to cross with every scenario

# The models that are fitted to every data set.
candidates:
  # basis: 1 is a constant tau, 2 a linear r(t), and 4 or more a cubic spline.
  GJM: {family: gaussian, tau: {basis: 2, range: [0, 10.2]}}
  RJM: {family: independence}  # the regular joint model
  # LOCF: {method: locf}       # a Cox model on the last observed marker; or two-stage, or mixed

# To assess dynamic predictions on fresh data sets too:
# prediction: {landmarks: [2, 5], window: 1, replicates: 20}
