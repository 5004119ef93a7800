# The copula fits of the paper's whole study, with a weak prior on tau's coefficients. The data sets are the same.
extends: full-grid.yaml

candidates:
  GJM-4: {tau: {basis: 4, range: [0, 10.2], prior_sd: 5}}
  T4JM-4: {tau: {basis: 4, range: [0, 10.2], prior_sd: 5}}
  GJM-6: {tau: {basis: 6, range: [0, 10.2], prior_sd: 5}}
  T4JM-6: {tau: {basis: 6, range: [0, 10.2], prior_sd: 5}}
  RJM: null
