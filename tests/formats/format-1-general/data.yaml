extends: study.yaml
simulation: null
data: {file: visits.csv, entry: entry, time_varying: [dose]}  # replicate 1 of study.yaml, to four decimals
