data:
  file: visits.csv
  end: years
  events: [dead, transplant]

model:
  longitudinal:
    bili: {formula: log(bili) ~ time + age}
    albumin: {formula: albumin ~ time + age}
  survival: ~ age
  hazard: {form: weibull}
  association: [value]

candidates:
  RJM: {family: independence}
  GJM-bili: {family: gaussian, tau: {basis: 1}, markers: [bili]}
  GJM: {family: gaussian, tau: {basis: 1}}
  Smooth: {family: gaussian, tau: {basis: 5, penalty: 2}}
