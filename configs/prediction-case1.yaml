# The paper's first prediction study: what does a wrong copula cost in AUC and prediction error?
extends: parts/all.yaml

simulation:
  scenarios: [visits11]
  cases: [case1]

candidates: [GJM-4, T4JM-4, RJM]

prediction: {landmarks: [1], window: 1, replicates: 100, parameters: mean}
