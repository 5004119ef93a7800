# The copula fits of the paper's whole study under the default, prior_sd: auto. The data sets are the same.
extends: full-grid.yaml

candidates:
  GJM-4: {tau: {basis: 4, range: [0, 10.2]}}
  T4JM-4: {tau: {basis: 4, range: [0, 10.2]}}
  GJM-6: {tau: {basis: 6, range: [0, 10.2]}}
  T4JM-6: {tau: {basis: 6, range: [0, 10.2]}}
  RJM: null
