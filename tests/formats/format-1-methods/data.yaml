extends: study.yaml
simulation: null
data: {file: visits.csv}  # replicate 1 of study.yaml with t errors, to four decimals
