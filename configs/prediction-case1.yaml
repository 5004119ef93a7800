# The paper's first prediction study: what does a wrong copula cost in AUC and prediction error?
extends: parts/all.yaml

simulation:
  scenarios:
    visits6: null
    # With no jitter each window runs from one visit to the next, which is where the prediction formula is right.
    visits11-punctual: {visits: {every: 1, until: 10}}
  cases: [case1]

candidates: [GJM-4, T4JM-4, RJM]

prediction:
  landmarks: [1]
  window: 1
  replicates: 100
  parameters: mean
  method: first-order
  next_visit: never
  weights: model
