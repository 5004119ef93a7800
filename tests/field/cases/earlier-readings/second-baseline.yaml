data:
  file: ../adam-screening/adlb.csv
  subjects: ../adam-screening/adtte.csv
  id: USUBJID
  time: ADY
  end: AVAL
  status: CNSR
  events: [0]
  negative_times: baseline
model: {longitudinal: log(AVAL) ~ ADY, survival: ~ 1}
candidates:
  RJM: {family: independence}
