data:
  file: ../adam-locf/adlb.csv
  subjects: ../adam-locf/adtte.csv
  id: USUBJID
  time: ADY
  end: AVAL
  status: CNSR
  events: [0]
model: {longitudinal: log(AVAL) ~ ADY, survival: ~ 1}
candidates:
  RJM: {family: independence}
