# The size of the tests of tau(t) = 0: how often do they reject when marker and event are independent?
extends: [parts/model.yaml, parts/candidates.yaml]

simulation:
  replicates: 2000
  scenarios:
    visits21: {visits: &visits21 {every: 0.5, until: 10, jitter: 0.2}}
    visits21-n1000: {visits: *visits21, subjects: 1000}
  cases:
    tau0: {tau: 0}
  copulas:
    independence: {family: independence}

candidates: [RJM, GJM-1, GJM-4, Frank-4, T4JM-4, GJM-4-prior]
