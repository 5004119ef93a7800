# The usual analyses of a marker and an event, side by side. The hazard has the marker's current value.
extends: recovery-value.yaml

simulation:
  aims: >-
    To see how far the simple analyses and the current-value joint model miss the marker's log hazard ratio, as its
    errors grow, its visits thin out, and a measurement's error comes to depend on the event.
  seed: 2027
  replicates: 1000
  scenarios:
    half-yearly: null
    trial: {visits: {every: 0.5, until: 6, jitter: 0.1}}
  vary:
    truth.sigma: [0.3, 1]
    visits.every: [0.5, 2]
  cases:
    constant: null
    independent: {tau: 0}
    dependent: {tau: -0.3}

candidates:
  Right: null
  RJM: null
  Value: {family: independence}
  Copula: {family: gaussian}
  LOCF: {method: locf}
  Two-stage: {method: two-stage}
