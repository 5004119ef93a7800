data:
  file: ../adam-months/adlb.csv
  subjects: ../adam-months/adtte.csv
  id: USUBJID
  time: ADY
  end: AVAL
  status: CNSR
  events: [0]
  recorded_in: {time: days, end: months}
  unit: months
  visits_after_end: drop
model: {longitudinal: log(AVAL) ~ ADY, survival: ~ 1}
candidates:
  RJM: {family: independence}
