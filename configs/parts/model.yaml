# The sub-models, covariates, true parameters and censoring of the paper's simulation studies (section 3).
model:
  longitudinal: y ~ time + x1 + x2 + cat
  random: ~ time
  survival: ~ x1 + x2 + cat
  hazard: {pieces: 1}

simulation:
  seed: 2024
  replicates: 500
  subjects: 200
  covariates:
    x1: {bernoulli: 0.5}
    x2: {bernoulli: 0.5}
    cat: {categorical: {x5: 0.2, x3: 0.3, x4: 0.5}}
  truth:
    longitudinal: {Intercept: 10, time: -0.5, x1: 1, x2: 0.5, "cat[T.x3]": 0.5, "cat[T.x4]": 1}
    survival: {x1: -2, x2: -1, "cat[T.x3]": -1.5, "cat[T.x4]": -2}
    D: [[2, -0.1], [-0.1, 0.2]]
    sigma: 2
    gamma: -0.5
    hazard: 1
  censoring: {rate: 0.011, end: 11}
