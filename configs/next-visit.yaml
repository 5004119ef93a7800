# Predictions over a window that spans six visits, allowing for the end of the last visit's copula.
extends: parts/all.yaml

simulation:
  replicates: 100
  scenarios: [visits21]
  cases: [case1]
  copulas: [gaussian]

candidates: [GJM-4, RJM]

prediction: {landmarks: [1], window: 3, method: exact, weights: ipcw, next_visit: expected, replicates: 100}
