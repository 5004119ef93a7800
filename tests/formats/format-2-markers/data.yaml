# configs/pbc-markers.yaml and a smooth tau(t), for the first 80 patients of the Mayo Clinic PBC data
# (Murtaugh et al. 1994, from R's survival package).
data: {file: visits.csv, end: years, events: [dead, transplant]}
model:
  longitudinal:
    bili: log(bili) ~ time + age
    albumin: albumin ~ time + age
  survival: ~ age
  association: value
  hazard: {form: weibull}
candidates:
  RJM: {family: independence}
  GJM-bili: {family: gaussian, markers: [bili]}
  GJM: {family: gaussian}
  Smooth: {family: gaussian, tau: {basis: 5, penalty: 2}}
