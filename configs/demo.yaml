# One cell of the paper's Table 1 with 50 replicates: ignoring the copula biases gamma.
extends: parts/all.yaml

simulation:
  replicates: 50
  scenarios: [visits21]
  cases: [case1]
  copulas: [gaussian]

candidates: [GJM-4, RJM]
