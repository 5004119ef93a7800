extends: study.yaml
simulation: null
data: {file: visits.csv, causes: {death: [death], relapse: [relapse]}}  # replicate 1 of study.yaml, to four decimals
candidates: {Censored: null}
prediction: {validation: [{folds: 2}], bootstrap: 50}
