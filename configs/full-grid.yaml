# The paper's whole study: 3 scenarios x 3 cases x 4 copulas x 500 replicates x 3 candidates = 54,000 fits.
extends: [parts/model.yaml, parts/scenarios.yaml, parts/cases.yaml, parts/copulas.yaml]

candidates:
  GJM-4: {family: gaussian, tau: {basis: 4, range: [0, 10.2], prior_sd: none}, cases: [case1, case3]}
  T4JM-4: {family: t, df: 4, tau: {basis: 4, range: [0, 10.2], prior_sd: none}, cases: [case1, case3]}
  GJM-6: {family: gaussian, tau: {basis: 6, range: [0, 10.2], prior_sd: none}, cases: [case2]}
  T4JM-6: {family: t, df: 4, tau: {basis: 6, range: [0, 10.2], prior_sd: none}, cases: [case2]}
  RJM: {family: independence}
