# With six visits, few events inform tau(t). Maximum likelihood, a penalty, a prior and both, on a constant and a wavy
# truth.
extends: [parts/model.yaml, parts/scenarios.yaml, parts/cases.yaml, parts/copulas.yaml]

simulation:
  scenarios: [visits6]
  cases: [case1, case2]
  copulas: [gaussian]

candidates:
  GJM-6: {family: gaussian, tau: {basis: 6, range: [0, 10.2], prior_sd: none}}
  GJM-6-prior: {family: gaussian, tau: {basis: 6, range: [0, 10.2], prior_sd: 5}}
  GJM-6P: {family: gaussian, tau: {basis: 6, range: [0, 10.2], penalty: auto, prior_sd: none}}
  GJM-12P: {family: gaussian, tau: {basis: 12, range: [0, 10.2], penalty: auto, prior_sd: none}}
  GJM-6P-prior: {family: gaussian, tau: {basis: 6, range: [0, 10.2], penalty: auto, prior_sd: 5}}
  GJM-12P-prior: {family: gaussian, tau: {basis: 12, range: [0, 10.2], penalty: auto, prior_sd: 5}}
