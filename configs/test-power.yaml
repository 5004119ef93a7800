# The power of the tests of tau(t) = 0, against weak constant dependence and against one that changes sign.
extends: parts/all.yaml

simulation:
  scenarios: [visits21]
  cases:
    case1: null
    case3: null
    tau0.05: {tau: 0.05}
    tau0.1: {tau: 0.1}
    tau0.2: {tau: 0.2}
  copulas: [gaussian]

candidates: [RJM, GJM-1, GJM-4]
