# The paper's Table 3: do AIC and BIC find the six basis functions of case 2?
extends: parts/all.yaml

simulation:
  scenarios: [visits21]
  cases: [case2]
  copulas: [gaussian]

candidates: [GJM-4, GJM-5, GJM-6, GJM-7, GJM-8]
