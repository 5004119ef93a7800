data:
  file: visits.csv

model:
  longitudinal: y ~ time + arm
  survival: ~ arm
  association: [value]

candidates:
  Smooth: {family: gaussian, tau: {basis: 2}}
  Stages: {method: two-stage}
  Mine: {method: mean}
