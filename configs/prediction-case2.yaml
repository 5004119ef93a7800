# The paper's second prediction study: what does too stiff a tau(t) cost? Tau is near 0 at time 2, and negative at 6.
extends: parts/all.yaml

simulation:
  scenarios:
    visits6: null
    # With no jitter each window runs from one visit to the next, which is where the prediction formula is right.
    visits11-punctual: {visits: {every: 1, until: 10}}
  cases: [case2]
  copulas: [gaussian]

candidates: [GJM-4, GJM-6, GJM-8, RJM]

prediction:
  landmarks: [2, 6]
  window: 1
  replicates: 100
  parameters: mean
  method: first-order
  next_visit: never
  weights: model
